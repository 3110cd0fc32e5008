"""One damped Gauss-Newton step: minimise ‖r + J·step‖ within a trust region and the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _cg, _linalg
from jaxinv.core._flat import Vector
from jaxinv.core._implicit import rank_tolerance
from jaxinv.core.marquardt._problem import Options, Point, Problem, nonzero

_NEWTON_STEPS = 6  # on the damping; the radius need only be met roughly
_PASSES = 4
_CG_TOLERANCE = 1e-3  # each outer step then gains about three digits


class Step(NamedTuple):
    trial: Vector
    length: Float[Array, ""]  # in the norm of the trust region
    change: Float[Array, ""]  # how much the residual can still change: small only at the end
    predicted: Float[Array, ""]  # the fall in cost, if the residual were linear


class _Model(NamedTuple):
    """The linearised problem. The rows of a penalty count only while they are negative."""

    values: Array
    one_sided: np.ndarray
    apply: Callable[[Vector], Array]
    # (free unknowns, rows that count, residual to cancel)
    # -> (step, its length, ‖J·step‖ without a trust region or an upper limit of it)
    solve: Callable[[Array, Array, Array], tuple[Vector, Array, Array]]


class _Pass(NamedTuple):
    trial: Vector
    length: Array
    undamped: Array
    pinned: Bool[Array, " n"]
    counted: Array
    again: Array
    passes: Array


def propose(
    problem: Problem,
    options: Options,
    point: Point,
    walls: Float[Array, "k n+1"] | None,
    scaling: Vector,
    radius: Array,
) -> Step:
    """The next trial point. `walls` are the penalty's rows of [J r], active or not.

    Under Li's schedule, and for a fit's own model, `radius` is the reciprocal of the damping.
    """
    if problem.own_step is not None:
        step, fall = problem.own_step((point.x, 1 / radius))
        return Step(point.x + step, radius, jnp.sqrt(jnp.abs(fall)), fall)
    if options.method == "dense":
        model = _dense(point, walls, scaling, radius, options.schedule)
    else:
        model = _matrix_free(problem, point, scaling, radius, options.cg_steps)
    counted = ~model.one_sided | (model.values < 0)
    if options.bounds is None and (walls is None or options.schedule == "li"):
        step, length, undamped = model.solve(jnp.ones(point.x.shape, bool), counted, model.values)
        trial = point.x + step
    else:
        trial, length, undamped, *_ = _within_limits(model, point, options, counted)
        step = trial - point.x
        if problem.preconditioner is None:
            length = jnp.linalg.norm(scaling * step)

    values, change = model.values, model.apply(step)
    if walls is not None:
        values = jnp.where(counted, values, 0)
        change = jnp.where(model.one_sided, jnp.minimum(model.values + change, 0) - values, change)
    # A damped step along a flat valley changes little, yet is not the end unless it is short too.
    left = jnp.minimum(undamped, jnp.linalg.norm(point.columns * step))
    predicted = -jnp.sum(change * (2 * values + change))
    return Step(trial, length, jnp.maximum(jnp.linalg.norm(change), left), predicted)


def blocked(point: Point, options: Options) -> Bool[Array, " n"]:
    """The unknowns that lie on a bound and are pushed against it."""
    if options.bounds is None:
        return jnp.zeros(point.x.shape, bool)
    lower, upper = options.bounds
    return jnp.where(point.gradient > 0, point.x <= lower, point.x >= upper)


def _within_limits(model: _Model, point: Point, options: Options, counted: Array) -> _Pass:
    """Hold each bound or constraint that the step crosses, and solve again.

    Merely clipping or shortening the step would leave the valley that it follows.
    """
    lower, upper = options.bounds or (-jnp.inf, jnp.inf)

    def solve_again(last: _Pass) -> _Pass:
        base = jnp.where(last.pinned, last.trial, point.x)
        target = model.values + model.apply(base - point.x)
        step, length, undamped = model.solve(~last.pinned, last.counted, target)
        wanted = jnp.where(last.pinned, base, base + step)
        crossed = (wanted < lower) | (wanted > upper)
        trial = jnp.clip(wanted, lower, upper)
        counted = last.counted
        if model.one_sided.any():
            counted |= model.values + model.apply(trial - point.x) < 0
        return _Pass(
            trial=trial,
            length=jnp.maximum(last.length, length),
            undamped=undamped,
            pinned=last.pinned | crossed,
            counted=counted,
            again=crossed.any() | (counted != last.counted).any(),
            passes=last.passes + 1,
        )

    zero, pinned = jnp.zeros_like(point.cost), blocked(point, options)
    first = _Pass(point.x, zero, zero, pinned, counted, jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(lambda last: last.again & (last.passes < _PASSES), solve_again, first)


def _dense(
    point: Point, walls: Array | None, scaling: Vector, radius: Array, schedule: str
) -> _Model:
    system = point.factor if walls is None else jnp.concatenate([point.factor, walls])
    jacobian, values = system[:, :-1], system[:, -1]

    def solve(free: Array, counted: Array, target: Array) -> tuple[Vector, Array, Array]:
        scaled = jnp.where(free[None], jacobian / scaling[None], 0)
        columns = point.columns / scaling
        if walls is not None:
            scaled, target = jnp.where(counted[:, None], scaled, 0), jnp.where(counted, target, 0)
            columns = jnp.maximum(columns, jnp.linalg.norm(scaled, axis=0))
        left, singular, right = _linalg.svd(scaled)
        # A direction is dropped if rounding in the columns that it combines could explain it.
        rounding = jnp.linalg.norm(right * columns[None], axis=1)
        eps = jnp.finfo(singular.dtype).eps
        kept = singular > jnp.maximum(rank_tolerance(scaling) * rounding, eps**2 * singular[0])
        seen = jnp.where(kept, jnp.sum(left * target[:, None], axis=0), 0)
        top = nonzero(singular[0])
        singular = jnp.where(kept, singular / top, 1)
        pull = singular * seen / top
        damping = 1 / (radius * top**2) if schedule == "li" else _damping(singular, pull / radius)
        components = pull / (singular**2 + damping)
        step = -jnp.sum(right * components[:, None], axis=0) / scaling
        return step, jnp.linalg.norm(components), jnp.linalg.norm(seen)

    one_sided = np.arange(len(system)) >= len(point.factor)
    return _Model(values, one_sided, lambda step: jnp.sum(jacobian * step[None], axis=1), solve)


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

    def solve(free: Array, _: Array, target: Array) -> tuple[Vector, Array, Array]:
        solution = _cg.solve(
            lambda vector: jnp.where(free, transpose(apply(vector))[0], 0),
            jnp.where(free, -transpose(target)[0], 0),
            tolerance=_CG_TOLERANCE,
            max_steps=max_steps,
            preconditioner=lambda vector: jnp.where(free, precondition(vector), 0),
            radius=radius,
        )
        undamped = jnp.where(solution.length < 0.9 * radius, 0, jnp.linalg.norm(target))
        return solution.x, solution.length, undamped

    return _Model(values, np.zeros(values.shape, bool), apply, solve)
