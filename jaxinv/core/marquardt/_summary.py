"""From the end of a search to a `Result`: status, standard deviations and the derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from jaxinv.core import _covariance, _flat, _implicit
from jaxinv.core._covariance import Root, safe_sqrt
from jaxinv.core._deferred import with_derivative
from jaxinv.core._failure import first_failure
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt import _penalty
from jaxinv.core.marquardt._loop import State
from jaxinv.core.marquardt._options import Functions, Options, is_physical
from jaxinv.core.marquardt._problem import nonzero
from jaxinv.core.result import Result, Status

# A fixed penalty always leaves a violation. It counts once it is this large, relative to x.
_FIXED_PENALTY_SLACK = 1e-3


def summarise(hoisted: Functions, options: Options, end: State, like: Any) -> Result[Any]:
    """The result of a search. `hoisted`, the bounds and the noise carry the derivatives."""
    point, residual = end.point, hoisted.residual
    physical, feasible = is_physical(options), is_feasible(options, end)
    usable = physical & end.finite & feasible
    forces = None if end.penalty is None else _forces(hoisted, options, end)
    x = _implicit.least_squares(
        residual if forces is None else Partial(_penalty.with_active_rows, residual, forces),
        point.x,
        ok=usable,
        bounds=options.bounds,
        method=options.method,
        preconditioner=hoisted.preconditioner,
    )

    rows = jax.eval_shape(residual, point.x).size
    cost = jnp.where(end.finite, point.cost, jnp.inf)
    cost = with_derivative(cost, _cost, (residual, x), ok=usable)
    stats: dict[str, Any] = {"misfit": safe_sqrt(cost / rows), "cost": cost, "steps": end.steps}
    held = jnp.zeros(point.x.shape, bool)
    if options.bounds is not None:
        held = (point.x <= options.bounds[0]) | (point.x >= options.bounds[1])
        stats["at_bound"] = _flat.unflatten(held, like)
    if forces is not None:
        stats["multipliers"] = with_derivative(
            forces.multipliers, lambda pair: pair[0].at(pair[1]), (forces, x), ok=usable
        )

    std, determined = None, jnp.ones_like(held)
    if options.method == "dense":
        found, extremes = _covariance.decompose(point.matrix[:, :-1])
        root, condition = with_derivative(
            (found.root, found.condition), _root, (residual, x, found, extremes), ok=usable
        )
        covariance = _scaled(found._replace(root=root), cost, rows, options.noise)
        std = _flat.unflatten(safe_sqrt(jnp.diag(covariance)), like)
        stats |= {"covariance": covariance, "condition": condition, "rank": found.rank}
        determined = found.determined
        if options.bounds is not None or end.penalty is not None:
            active = [] if end.penalty is None else [_penalty.active_rows(point, end.penalty)]
            jacobian = jnp.where(held[None], 0, jnp.concatenate([point.matrix, *active])[:, :-1])
            determined = held | _covariance.decompose(jacobian)[0].determined

    too_costly = False if options.max_cost is None else cost > options.max_cost
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~end.finite, Status.NON_FINITE),
        (~feasible & end.done, Status.INFEASIBLE),
        (~end.converged, Status.NOT_CONVERGED),
        (too_costly, Status.POOR_FIT),
        (~determined.all(), Status.UNDETERMINED),
    )
    valid = determined & usable & end.converged & ~jnp.asarray(too_costly)
    return Result(_flat.unflatten(x, like), status, _flat.unflatten(valid, like), std, stats)


def is_feasible(options: Options, end: State) -> Bool[Array, ""]:
    point = end.point
    if end.penalty is None:
        return jnp.bool_(True)
    violation = -jnp.min(point.slack * _penalty.unit_weights(point, end.column_scale))
    size = jnp.linalg.norm(nonzero(end.column_scale) * point.x) + jnp.sqrt(point.cost)
    if options.penalty is not None:
        return violation <= _FIXED_PENALTY_SLACK * size
    slack = jnp.finfo(size.dtype).eps ** 0.5 + _penalty.EXACT * options.tolerance
    return violation <= slack * size


def _forces(hoisted: Functions, options: Options, end: State) -> _penalty.Forces:
    multipliers = _penalty.next_round(end.point, end.penalty).multipliers
    if options.penalty is None:
        # The derivative errs by 1/stiffness², and rounding by eps·stiffness.
        stiffness = float(jnp.finfo(multipliers.dtype).eps) ** (-1 / 3)
        weights = stiffness * _penalty.unit_weights(end.point, end.column_scale)
        slack, offset = end.point.slack, multipliers / weights
    else:
        weights, slack, offset = jnp.sqrt(options.penalty), *jnp.zeros((2, 1), multipliers.dtype)
    assert hoisted.constraints is not None
    weights = jnp.broadcast_to(weights, multipliers.shape)
    return _penalty.Forces(hoisted.constraints, multipliers, weights, slack, offset)


def _cost(args: tuple[Partial, Vector]) -> Array:
    residual, x = args
    return jnp.sum(residual(x) ** 2)


def _root(args: tuple[Partial, Vector, Root, Array]) -> tuple[Array, Array]:
    residual, x, found, extremes = args
    moving = _covariance.following(_flat.with_jacobian(residual, x)[1], found, extremes)
    return moving.root, moving.condition


def _scaled(found: Root, cost: Array, rows: int, noise: Array | None) -> Array:
    """The covariance. A variance is infinite if the data, or the lack of spare ones, give none."""
    known = found.determined
    if noise is None:
        spare = rows - found.rank
        known &= spare > 0
        variance = jnp.where(jnp.isfinite(cost), cost, 0) / jnp.maximum(spare, 1).astype(cost.dtype)
    else:
        variance = noise**2
    return jnp.where(jnp.diag(~known), jnp.inf, variance * (found.root @ found.root.T))
