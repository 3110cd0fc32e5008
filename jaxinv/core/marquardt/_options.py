"""The keywords of `solve`: checked, made arrays, and turned into a problem for the loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxinv.core import _checks, _flat
from jaxinv.core._flat import Bounds, Vector
from jaxinv.core.marquardt import _model
from jaxinv.core.marquardt._damping import LiDamping
from jaxinv.core.marquardt._problem import Problem, default_tolerance


class Functions(NamedTuple):
    residual: Partial
    constraints: Partial | None
    preconditioner: Partial | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `solve` as arrays, with `bounds` and `scale` flattened."""

    bounds: Bounds | None
    scale: Vector | None
    noise: Array | None
    tolerance: Array
    max_steps: Array
    cg_steps: Array
    penalty: Array | None
    damping: Array
    damping_factor: Array
    gradient_tolerance: Array | None
    max_cost: Array | None
    method: str = dataclasses.field(metadata={"static": True})
    schedule: str = dataclasses.field(metadata={"static": True})


def checked(
    like: Any,
    residual: Any,
    *,
    constraints: Any,
    preconditioner: Any,
    bounds: Any,
    scale: Any,
    method: str,
    schedule: str,
    max_steps: ArrayLike,
    cg_steps: ArrayLike,
    **numbers: Any,
) -> tuple[Functions, Options]:
    _checks.one_of("method", method, ("dense", "cg"))
    _checks.one_of("schedule", schedule, ("trust", "li"))
    if method == "cg" and (constraints is not None or schedule == "li"):
        raise ValueError("constraints and schedule='li' need method='dense'; 'cg' takes bounds.")
    if preconditioner is not None and (method != "cg" or scale is not None):
        raise ValueError("preconditioner needs method='cg', and takes the place of scale.")
    if numbers["penalty"] is not None and constraints is None:
        raise ValueError("penalty needs constraints.")

    dtype = _flat.real_dtype(like)
    if numbers["tolerance"] is None:
        numbers["tolerance"] = default_tolerance(dtype)
    for name, value in numbers.items():
        if value is not None:
            numbers[name] = _checks.as_real(
                name, value, dtype, ndim=None if name == "penalty" else 0
            )
            check = _checks.positive if name in ("penalty", "damping") else _checks.non_negative
            check(name, numbers[name])
    _checks.require("damping_factor", numbers["damping_factor"], lambda x: x > 1, "above 1")
    if scale is not None:
        scale = _flat.spread("scale", scale, like, 1.0)
        _checks.positive("scale", scale)

    functions = Functions(
        _flat.as_argument("residual", residual),
        None if constraints is None else _flat.as_argument("constraints", constraints),
        None if preconditioner is None else _flat.as_argument("preconditioner", preconditioner),
    )
    return functions, Options(
        bounds=_flat.as_bounds(bounds, like),
        scale=scale,
        max_steps=_flat.as_limit("max_steps", max_steps),
        cg_steps=_flat.as_limit("cg_steps", cg_steps, least=1),
        method=method,
        schedule=schedule,
        **numbers,
    )


def is_physical(options: Options) -> Bool[Array, ""]:
    """The checks of `checked`, for values that were traced."""
    holds = [options.tolerance >= 0, options.damping > 0, options.damping_factor > 1]
    holds += [(value > 0).all() for value in (options.scale, options.penalty) if value is not None]
    if options.noise is not None:
        holds.append(options.noise >= 0)
    if options.bounds is not None:
        holds.append((options.bounds[0] <= options.bounds[1]).all())
    return jnp.stack(holds).all()


def as_problem(hoisted: Functions, options: Options, like: Vector) -> Problem:
    """What the loop searches. It carries no derivative."""
    (residual, constraints, preconditioner), options = jax.lax.stop_gradient((hoisted, options))
    problem = _model.build(
        Partial(_linearise, residual) if options.method == "dense" else residual,
        like,
        method=options.method,
        bounds=options.bounds,
        scale=options.scale,
        tolerance=options.tolerance,
        max_steps=options.max_steps,
        preconditioner=preconditioner,
        cg_steps=options.cg_steps,
    )
    if options.schedule == "li":
        scale = jnp.ones_like(like) if options.scale is None else options.scale
        rule = LiDamping(options.damping, options.damping_factor)
        problem = problem._replace(rule=rule, scale=scale)
    return problem._replace(
        constraints=constraints,
        fixed_penalty=options.penalty,
        gradient_tolerance=options.gradient_tolerance,
    )


def _linearise(residual: Partial, x: Vector) -> tuple[Array, Array, None]:
    return *_flat.with_jacobian(residual, x), None
