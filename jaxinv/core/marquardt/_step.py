"""One step on a linear model of the residual, within the bounds and the constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxinv.core._flat import Bounds, Vector
from jaxinv.core.marquardt._problem import Point, Step, blocked

_MOST_PASSES = 4  # of the active-set method; the next step takes up what is left


class LinearModel(NamedTuple):
    """r + J·step. The rows of a penalty are one-sided: they count only while they are negative."""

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
    held: Bool[Array, " n"]
    counted: Array
    again: Array
    passes: Array


def take(
    model: LinearModel,
    point: Point,
    bounds: Bounds | None,
    scaling: Vector | None,
    *,
    active_set: bool,
) -> Step:
    """The next trial point. `scaling` is None if only `model.solve` can measure a step."""
    counted = ~model.one_sided | (model.values < 0)
    if active_set:
        trial, length, undamped, *_ = _by_active_set(model, point, bounds, counted)
        step = trial - point.x
        if scaling is not None:
            length = jnp.linalg.norm(scaling * step)
    else:
        step, length, undamped = model.solve(jnp.ones(point.x.shape, bool), counted, model.values)
        trial = point.x + step

    values, change = model.values, model.apply(step)
    if model.one_sided.any():
        values = jnp.where(counted, values, 0)
        change = jnp.where(model.one_sided, jnp.minimum(model.values + change, 0) - values, change)
    # A damped step along a flat valley changes little, yet is not the end unless it is short too.
    left = jnp.minimum(undamped, jnp.linalg.norm(point.columns * step))
    predicted = -jnp.sum(change * (2 * values + change))
    return Step(trial, length, jnp.maximum(jnp.linalg.norm(change), left), predicted)


def _by_active_set(
    model: LinearModel, point: Point, bounds: Bounds | None, counted: Array
) -> _Pass:
    """Hold each bound or constraint that the step crosses, and solve again.

    Merely clipping or shortening the step would leave the valley that it follows.
    """
    lower, upper = bounds or (-jnp.inf, jnp.inf)

    def solve_again(last: _Pass) -> _Pass:
        base = jnp.where(last.held, last.trial, point.x)
        target = model.values + model.apply(base - point.x)
        step, length, undamped = model.solve(~last.held, last.counted, target)
        wanted = jnp.where(last.held, base, base + step)
        crossed = (wanted < lower) | (wanted > upper)
        trial = jnp.clip(wanted, lower, upper)
        counted = last.counted
        if model.one_sided.any():
            counted |= model.values + model.apply(trial - point.x) < 0
        return _Pass(
            trial=trial,
            length=jnp.maximum(last.length, length),
            undamped=undamped,
            held=last.held | crossed,
            counted=counted,
            again=crossed.any() | (counted != last.counted).any(),
            passes=last.passes + 1,
        )

    zero, held = jnp.zeros_like(point.cost), blocked(point, bounds)
    first = _Pass(point.x, zero, zero, held, counted, jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(
        lambda last: last.again & (last.passes < _MOST_PASSES), solve_again, first
    )
