"""Minimisation by any optax optimiser, for problems too large for a Jacobian."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _arguments, _checks, _flat, _implicit, _sharding
from jaxinv.core._failure import first_failure, report, select
from jaxinv.core._flat import Vector
from jaxinv.core.result import Result, Status

__all__ = ["solve"]

_PATIENCE = 5  # steps without a lower cost, after which rounding may be blamed
_ROUNDINGS = 1000  # a generous count of the rounding errors in a cost


def solve(
    cost: Callable[[Any, Any], Float[Array, ""]],
    start: Any,
    args: Any = None,
    *,
    optimiser: optax.GradientTransformation | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 1000,
) -> Result[Any]:
    """Minimise the number `cost(x, args)` from its gradient alone.

    `value` is differentiated implicitly, by conjugate gradients on the Hessian, with respect to
    `args` and whatever `cost` closes over. That derivative is only as good as the convergence.
    For a sum of squares, `marquardt.solve` with `method="cg"` usually needs far fewer steps.

    The cost must be smooth at its minimum. A search that ends on a kink, as an L1 term has, is
    `NOT_CONVERGED`: round the kink, for instance as √(x² + ε²).

    Args:
        cost: Returns one real number.
        start: A pytree of real or complex arrays, whose dtype sets the precision. The optimiser
            sees a complex leaf as a real one with a last axis of two. Of a network, only the
            floating-point leaves are unknown.
        args: Any pytree, passed to `cost`.
        optimiser: Any optax optimiser; by default L-BFGS with a line search. Build it once, because
            each new one compiles again.
        tolerance: Stop when the gradient over the curvature met in the last step is less than this
            fraction of ‖x‖, or is lost in rounding. By default 1e-10, or 1e-5 in float32.
        max_steps: The most updates.

    Returns:
        `value` and `valid` shaped as `start`, and no `std`. Without convergence `value` is the
        point of least cost. `stats` has `cost`, `gradient` (its norm) and `steps`.
    """
    start, rebuild = _flat.model_unknowns("start", start)
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise ValueError("optimiser must be an optax optimiser, such as optax.adam(0.01).")
    dtype = _flat.real_dtype(start)
    if tolerance is None:
        tolerance = 1e-10 if dtype.itemsize == 8 else 1e-5
    tolerance = _checks.as_real("tolerance", tolerance, dtype, ndim=0)
    _checks.non_negative("tolerance", tolerance)
    max_steps = _flat.as_limit("max_steps", max_steps)
    function = Partial(_of_arrays, _flat.as_argument("cost", cost), rebuild, _arguments.pack(args))
    result = _solve(function, start, tolerance, max_steps, optimiser)
    return report(dataclasses.replace(result, value=rebuild(result.value)))


def _of_arrays(cost: Partial, rebuild: Partial, args: Partial, x: Any) -> Any:
    return cost(rebuild(x), args())


class _Point(NamedTuple):
    x: Vector
    cost: Array
    gradient: Vector


class _State(NamedTuple):
    trial: Any  # as the optimiser sees it
    memory: Any  # the optimiser's own state
    unit: Array  # the optimiser sees the cost in this unit
    last: _Point
    best: _Point
    stiffest: Array
    idle: Array  # steps since the cost last fell
    steps: Array
    converged: Array
    done: Array


@partial(_sharding.jit, static_argnames="optimiser")
def _solve(
    function: Any, start: Any, tolerance: Array, max_steps: Any, optimiser: Any
) -> Result[Any]:
    def scalar(x: Vector) -> Array:
        value = jnp.asarray(function(_flat.unflatten(x, start)))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(f"cost must return one real number, not {value.dtype}{value.shape}.")
        return value.astype(x.dtype)

    cost = _flat.hoist(scalar, _flat.flatten(start))
    frozen, origin, tolerance = jax.lax.stop_gradient((cost, start, tolerance))
    end = _search(frozen, origin, tolerance, max_steps, optimiser)
    converged = end.converged & _is_smooth(frozen, end.best, _flat.flatten(origin), tolerance)
    converged |= ~end.best.gradient.any()
    finite = jnp.isfinite(end.best.cost)
    status = first_failure(
        (~(tolerance >= 0), Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (~converged, Status.NOT_CONVERGED),
    )
    x = _implicit.minimum(cost, end.best.x, ok=finite)
    valid = _flat.unflatten(jnp.broadcast_to(status == Status.OK.value, x.shape), start)
    stats = {
        "cost": end.best.cost,
        "gradient": jnp.linalg.norm(end.best.gradient),
        "steps": end.steps,
    }
    return Result(_flat.unflatten(x, start), status, valid, None, stats)


def _is_smooth(cost: Partial, point: _Point, origin: Vector, tolerance: Array) -> Array:
    """Whether the gradient is small for the curvature uphill. Across a kink that seems infinite."""
    eps = float(jnp.finfo(origin.dtype).eps)
    slope = jnp.linalg.norm(point.gradient)
    reach = jnp.linalg.norm(point.x) + jnp.linalg.norm(origin)
    step = jnp.sqrt(jnp.maximum(tolerance, eps)) * jnp.where(reach > 0, reach, 1)
    uphill = jax.grad(cost)(point.x + step * (point.gradient / slope))
    ratio = slope / jnp.linalg.norm(uphill - point.gradient)  # of Newton's step to this one
    return ~((ratio > 1) & (slope * ratio * step > _ROUNDINGS * eps * jnp.abs(point.cost)))


def _search(cost: Any, start: Any, tolerance: Array, max_steps: Any, optimiser: Any) -> _State:
    # The first step of L-BFGS is the gradient itself, so it is given a gradient of length one.
    rescale = optimiser is None
    optimiser = optax.with_extra_args_support(optimiser or optax.lbfgs())
    origin = _flat.flatten(start)
    eps = float(jnp.finfo(origin.dtype).eps)

    def split(leaf: Array) -> Array:
        real = jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
        return real.astype(float)  # optax's line searches promote to the default float anyway

    def as_vector(tree: Any) -> Vector:
        def join(leaf: Array, like: Array) -> Array:
            return jnp.moveaxis(leaf, -1, 0) if jnp.iscomplexobj(like) else leaf

        return _flat.flatten(jax.tree.map(join, tree, start)).astype(origin.dtype)

    def advance(state: _State) -> _State:
        def objective(unit: Array, tree: Any) -> Array:
            return cost(as_vector(tree)).astype(float) / unit

        value, gradient = _evaluate(partial(objective, state.unit), state.trial, state.memory)
        unscaled = (value * state.unit).astype(origin.dtype)
        point = _Point(as_vector(state.trial), unscaled, as_vector(gradient) * state.unit)
        slope = jnp.linalg.norm(point.gradient)
        finite = jnp.isfinite(point.cost + slope + jnp.sum(point.x))
        first = state.steps < 0
        moved = jnp.linalg.norm(point.x - state.last.x)
        turned = jnp.linalg.norm(point.gradient - state.last.gradient)
        curvature = jnp.where((moved > 0) & ~first, turned / moved, 0)
        stiffest = jnp.maximum(state.stiffest, curvature)
        lower = finite & (point.cost < state.best.cost)
        idle = jnp.where(lower, 0, state.idle + 1)

        size = jnp.linalg.norm(point.x) + eps**0.5 * jnp.linalg.norm(origin)
        rounding = 10 * (jnp.sqrt(eps * jnp.abs(point.cost) * stiffest) + eps * stiffest * size)
        small = (slope <= tolerance * curvature * size) | (
            (idle >= _PATIENCE) & (slope <= rounding)
        )
        # A diverging optimiser also ends where the gradient is small: on a plateau.
        converged = finite & small & (point.cost <= state.best.cost + _margin(state, slope, size))

        unit = jnp.where(rescale & first & (slope > 0), slope, state.unit)
        value, gradient = jax.tree.map(
            lambda leaf: leaf * (state.unit / unit).astype(leaf.dtype), (value, gradient)
        )
        updates, memory = optimiser.update(
            gradient,
            state.memory,
            state.trial,
            value=value,
            grad=gradient,
            value_fn=partial(objective, unit),
        )
        best = select(lower | (converged & state.best.gradient.any()), point, state.best)
        trial = optax.apply_updates(state.trial, updates)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        steps, done = state.steps + 1, converged | ~finite
        moved_on = _State(trial, memory, unit, point, best, stiffest, idle, steps, converged, done)
        # A start with no gradient may be a saddle, so the search begins again beside it.
        stationary = first & lower & (slope == 0) & jnp.isinf(state.best.cost)
        return select(stationary, state._replace(trial=beside, best=point), moved_on)

    nudge = eps ** (1 / 3) * np.random.default_rng(0).standard_normal(origin.size)
    nudge = nudge.astype(origin.dtype) * jnp.where(origin == 0, 1, origin)
    beside = jax.tree.map(split, _flat.unflatten(origin + nudge, start))
    trial, zero, no = jax.tree.map(split, start), jnp.zeros((), origin.dtype), jnp.bool_(False)
    blank = _Point(
        jnp.where(jnp.isfinite(origin), origin, 0), zero + jnp.inf, jnp.zeros_like(origin)
    )
    memory = jax.tree.map(jnp.asarray, optimiser.init(trial))
    return jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < max_steps),
        advance,
        _State(trial, memory, zero + 1, blank, blank, zero, jnp.int32(0), jnp.int32(-1), no, no),
    )


def _margin(state: _State, slope: Array, size: Array) -> Array:
    """How far above the least cost met a converged point may lie."""
    eps = float(jnp.finfo(size.dtype).eps)
    return eps**0.5 * jnp.abs(state.best.cost) + slope * size


def _evaluate(objective: Callable[[Any], Array], x: Any, memory: Any) -> tuple[Array, Any]:
    """The cost and its gradient, which a line search may have stored."""
    if all(optax.tree.get(memory, key) is not None for key in ("value", "grad")):
        return optax.value_and_grad_from_state(objective)(x, state=memory)
    return jax.value_and_grad(objective)(x)
