"""One damped Gauss-Newton step: minimise ‖r + J·step‖ within a trust region and the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.core import _cg
from jaxinv.core._flat import Vector
from jaxinv.core._implicit import rank_tolerance
from jaxinv.core.marquardt._problem import Options, Point, Problem, nonzero

_NEWTON_STEPS = 6  # on the damping; the radius need only be met roughly
_BOUND_PASSES = 4
_CG_TOLERANCE = 1e-3  # each outer step then gains about three digits


class Step(NamedTuple):
    trial: Vector
    length: Float[Array, ""]  # in the norm of the trust region
    change: Float[Array, ""]  # ‖J·step‖
    predicted: Float[Array, ""]  # the fall in cost, if the residual were linear


class _Model(NamedTuple):
    """The linearised problem."""

    values: Array
    apply: Callable[[Vector], Array]
    # (free unknowns, residual to cancel) -> (step, its length)
    solve: Callable[[Array, Array], tuple[Vector, Array]]


def propose(
    problem: Problem, options: Options, point: Point, scaling: Vector, radius: Array
) -> Step:
    """The next trial point. Under Li's schedule `radius` is the reciprocal of the damping."""
    if options.method == "model":
        assert problem.preconditioner is not None
        step, fall = problem.preconditioner((point.x, 1 / radius))
        return Step(point.x + step, radius, jnp.sqrt(jnp.abs(fall)), fall)
    if options.method == "dense":
        model = _dense(point, scaling, radius, options.schedule)
    else:
        model = _matrix_free(problem, point, scaling, radius, options.cg_steps)
    if options.bounds is None:
        step, length = model.solve(jnp.ones(point.x.shape, bool), model.values)
        trial = point.x + step
    else:
        trial, length = _within_bounds(model, point, options)
        step = trial - point.x
        if problem.preconditioner is None:
            length = jnp.linalg.norm(scaling * step)
    change = model.apply(step)
    predicted = -jnp.sum(change * (2 * model.values + change))
    return Step(trial, length, jnp.linalg.norm(change), predicted)


def blocked(point: Point, options: Options) -> Bool[Array, " n"]:
    """The unknowns that lie on a bound and are pushed against it."""
    if options.bounds is None:
        return jnp.zeros(point.x.shape, bool)
    lower, upper = options.bounds
    return jnp.where(point.gradient > 0, point.x <= lower, point.x >= upper)


def _within_bounds(model: _Model, point: Point, options: Options) -> tuple[Vector, Array]:
    """Pin the unknowns that cross a bound and solve again; clipping alone leaves the valley."""
    assert options.bounds is not None
    lower, upper = options.bounds

    def solve_again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, longest, pinned, _, passes = state
        base = jnp.where(pinned, trial, point.x)
        step, length = model.solve(~pinned, model.values + model.apply(base - point.x))
        wanted = jnp.where(pinned, base, base + step)
        crossed = (wanted < lower) | (wanted > upper)
        trial = jnp.clip(wanted, lower, upper)
        return trial, jnp.maximum(longest, length), pinned | crossed, crossed.any(), passes + 1

    zero = jnp.zeros_like(point.cost)
    first = (point.x, zero, blocked(point, options), jnp.bool_(True), jnp.int32(0))
    end = jax.lax.while_loop(
        lambda state: state[3] & (state[4] < _BOUND_PASSES), solve_again, first
    )
    return end[0], end[1]


def _dense(point: Point, scaling: Vector, radius: Array, schedule: str) -> _Model:
    jacobian, values = point.factor[:, :-1], point.factor[:, -1]

    def solve(free: Array, target: Array) -> tuple[Vector, Array]:
        scaled = jnp.where(free[None], jacobian / scaling[None], 0)
        left, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
        # A direction is dropped if rounding in the columns that it combines could explain it.
        rounding = jnp.linalg.norm(right * (point.columns / scaling)[None], axis=1)
        eps = jnp.finfo(singular.dtype).eps
        kept = singular > jnp.maximum(rank_tolerance(scaling) * rounding, eps**2 * singular[0])
        top = nonzero(singular[0])
        singular = jnp.where(kept, singular / top, 1)
        pull = jnp.where(kept, singular * jnp.sum(left * target[:, None], axis=0) / top, 0)
        damping = 1 / (radius * top**2) if schedule == "li" else _damping(singular, pull / radius)
        components = pull / (singular**2 + damping)
        step = -jnp.sum(right * components[:, None], axis=0) / scaling
        return step, jnp.linalg.norm(components)

    return _Model(values, lambda step: jnp.sum(jacobian * step[None], axis=1), solve)


def _damping(singular: Array, pull: Array) -> Array:
    """The least μ ≥ 0 for which pull / (singular² + μ) is no longer than 1.

    The reciprocal of that length is concave in μ, so Newton's method rises to it from below.
    """

    def newton(_: int, damping: Array) -> Array:
        stiffness = singular**2 + damping
        squares = (pull / stiffness) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        rise = (length - 1) * length**2 / jnp.sum(squares / stiffness)
        return damping + jnp.where(length > 1, rise, 0)

    below = jnp.maximum(jnp.max(jnp.abs(pull) - singular**2), 0)
    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, below)


def _matrix_free(
    problem: Problem, point: Point, scaling: Vector, radius: Array, max_steps: Array
) -> _Model:
    values, apply = jax.linearize(problem.residual, point.x)
    transpose = jax.linear_transpose(apply, point.x)

    def precondition(vector: Vector) -> Vector:
        if problem.preconditioner is None:
            return vector / scaling**2
        return problem.preconditioner((point.x, vector))

    def solve(free: Array, target: Array) -> tuple[Vector, Array]:
        solution = _cg.solve(
            lambda vector: jnp.where(free, transpose(apply(vector))[0], 0),
            jnp.where(free, -transpose(target)[0], 0),
            tolerance=_CG_TOLERANCE,
            max_steps=max_steps,
            preconditioner=lambda vector: jnp.where(free, precondition(vector), 0),
            radius=radius,
        )
        return solution.x, solution.length

    return _Model(values, apply, solve)
