"""From the end of a search to a `Result`: status, standard deviations and the derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.core import _flat, _implicit, _linalg
from jaxinv.core._failure import first_failure
from jaxinv.core.marquardt import _penalty
from jaxinv.core.marquardt._loop import State
from jaxinv.core.marquardt._problem import Options, Problem, nonzero
from jaxinv.core.result import Result, Status

# A fixed penalty always leaves a violation. It counts once it is this large, relative to x.
_FIXED_PENALTY_SLACK = 1e-3


class _Spread(NamedTuple):
    covariance: Float[Array, "n n"]  # the pseudo-inverse of JᵀJ
    determined: Bool[Array, " n"]
    rank: Array
    condition: Array


def summarise(problem: Problem, options: Options, end: State, like: Any) -> Result[Any]:
    """The result of a search. `problem` and `options.bounds` carry the derivatives."""
    bounds, options = options.bounds, jax.lax.stop_gradient(options)
    point = end.point
    rows = jax.eval_shape(problem.residual, point.x).size
    cost = jnp.where(end.finite, point.cost, jnp.inf)
    stats: dict[str, Any] = {"misfit": jnp.sqrt(cost / rows), "cost": cost, "steps": end.steps}
    held = jnp.zeros(point.x.shape, bool)
    if options.bounds is not None:
        held = (point.x <= options.bounds[0]) | (point.x >= options.bounds[1])
        stats["at_bound"] = _flat.unflatten(held, like)
    if end.penalty is not None:
        stats["multipliers"] = _penalty.next_round(point, end.penalty).multipliers

    std, determined = None, jnp.ones_like(held)
    if options.method == "dense":
        spread = _spread(point.factor[:, :-1])
        covariance = _covariance(spread, cost, rows, options.noise)
        std = _flat.unflatten(jnp.sqrt(jnp.diag(covariance)), like)
        stats |= {"covariance": covariance, "condition": spread.condition, "rank": spread.rank}
        determined = spread.determined
        if options.bounds is not None or end.penalty is not None:
            rows_held = [] if end.penalty is None else [_penalty.active_walls(point, end.penalty)]
            jacobian = jnp.concatenate([point.factor, *rows_held])[:, :-1]
            determined = held | _spread(jnp.where(held[None], 0, jacobian)).determined

    physical, feasible = _is_physical(options), is_feasible(options, end)
    too_costly = False if options.max_cost is None else cost > options.max_cost
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~end.finite, Status.NON_FINITE),
        (~feasible & end.done, Status.INFEASIBLE),
        (~end.converged, Status.NOT_CONVERGED),
        (too_costly, Status.POOR_FIT),
        (~determined.all(), Status.UNDETERMINED),
    )
    usable = physical & end.finite & feasible
    x = _implicit.least_squares(
        _stationary_residual(problem, options, end),
        point.x,
        ok=usable,
        bounds=bounds,
        method=options.method,
        preconditioner=problem.preconditioner,
    )
    valid = determined & usable & end.converged & ~jnp.asarray(too_costly)
    return Result(_flat.unflatten(x, like), status, _flat.unflatten(valid, like), std, stats)


def is_feasible(options: Options, end: State) -> Bool[Array, ""]:
    point = end.point
    if end.penalty is None:
        return jnp.bool_(True)
    violation = -jnp.min(point.slack * _penalty.unit_weights(point, end.stiffness))
    size = jnp.linalg.norm(nonzero(end.stiffness) * point.x) + jnp.sqrt(point.cost)
    if options.penalty is not None:
        return violation <= _FIXED_PENALTY_SLACK * size
    return violation <= (jnp.finfo(size.dtype).eps ** 0.5 + 10 * options.tolerance) * size


def _is_physical(options: Options) -> Bool[Array, ""]:
    """The checks of `solve`, for values that were traced."""
    holds = [options.tolerance >= 0, options.damping > 0, options.damping_factor > 1]
    holds += [(value > 0).all() for value in (options.scale, options.penalty) if value is not None]
    if options.noise is not None:
        holds.append(options.noise >= 0)
    if options.bounds is not None:
        holds.append((options.bounds[0] <= options.bounds[1]).all())
    return jnp.stack(holds).all()


def _stationary_residual(problem: Problem, options: Options, end: State) -> Any:
    if end.penalty is None:
        return problem.residual
    weights = end.penalty.weights
    if options.penalty is None:
        # The derivative errs by 1/stiffness², and rounding by eps·stiffness.
        stiffness = float(jnp.finfo(weights.dtype).eps) ** (-1 / 3)
        weights = stiffness * _penalty.unit_weights(end.point, end.stiffness)
    return _penalty.with_active_rows(
        problem.residual, problem.constraints, end.point, end.penalty, weights
    )


def _spread(jacobian: Float[Array, "m n"]) -> _Spread:
    rows, unknowns = jacobian.shape
    norms = nonzero(jnp.linalg.norm(jacobian, axis=0))
    padded = jnp.pad(jacobian / norms[None], ((0, max(unknowns - rows, 0)), (0, 0)))
    _, singular, directions = _linalg.svd(padded)
    kept = singular > _implicit.rank_tolerance(norms)
    root = jnp.where(kept[:, None], directions / singular[:, None], 0) / norms[None]
    unseen = jnp.sum(jnp.where(kept[:, None], 0, directions**2), axis=0)
    return _Spread(
        covariance=root.T @ root,
        determined=unseen < jnp.finfo(norms.dtype).eps ** 0.5,
        rank=jnp.sum(kept, dtype=jnp.int32),
        condition=nonzero(singular[0]) / singular[-1],
    )


def _covariance(spread: _Spread, cost: Array, rows: int, noise: Array | None) -> Array:
    """With infinite variances where the data, or the lack of spare data, give no limit."""
    known = spread.determined
    if noise is None:
        spare = rows - spread.rank
        known &= spare > 0
        variance = jnp.where(jnp.isfinite(cost), cost, 0) / jnp.maximum(spare, 1).astype(cost.dtype)
    else:
        variance = noise**2
    return jnp.where(jnp.diag(~known), jnp.inf, variance * spread.covariance)
