"""Finding the best model: from many starts, over layer counts, or over smoothings."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv import fitting
from jaxinv.core import _flat, _implicit
from jaxinv.core._failure import select
from jaxinv.electric.resistivity._problem import (
    uniform_earth,
    with_count,
    with_noise,
    with_smoothing,
)
from jaxinv.electric.resistivity._sounding import Readings
from jaxinv.fitting import _blunders
from jaxinv.fitting._end import End
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import attach
from jaxinv.fitting._terms import row_count
from jaxinv.fitting._trust import MARGIN

METHOD = "normal"
_TOLERANCES = {"float64": 1e-10, "float32": 1e-5}  # of the last step, as a share of the misfit
_MOST_PASSES = 6  # of the whole search, each without the blunders that the last one found

# The random starts. Only the winner is run to convergence.
_ROUGH_STEPS, _ROUGH_TOLERANCE = 30, 1e-2
_HASTE = 4  # a pass on mere suspicion takes only one start in so many
_GAP_SHAPE = 1.5  # of the gamma distribution of ln depth between interfaces; it shuns thin layers
_ABOVE = 1.5  # how far the interfaces reach above the least AB/2, in ln depth
_LAG = 1.0  # a layer shows at spacings of e times its depth
_THINNEST = 0.1  # of a layer's depth

_PLAUSIBLE = 3.0  # how far the logarithm of an unknown is expected to stray from the typical

# Occam's inversion (Constable, Parker and Constable 1987). Misfits are mean squares, in std.
_SMOOTHINGS = np.geomspace(10, 0.01, 13)  # times the rms of 1 / noise
_TARGET = 0.999  # just within the noise
_NEARLY_LEAST = 1.2  # times the least misfit, if that is more
_SMOOTH_STEPS = 200  # for each smoothing
_REFINEMENTS = 8  # by regula falsi, which then has about ten digits


class Found(NamedTuple):
    end: End
    score: Float[Array, ""]  # the deviance, with the price of any blunders and extra layers
    choice: Array  # the count of layers, or the smoothing
    roughest: Float[Array, "n"] | None = None  # x at the least smoothing


class _Passes(NamedTuple):
    done: Int[Array, ""]
    left_out: Bool[Array, "readings"]  # of the next pass
    on_suspicion: Bool[Array, ""]  # which then counts only if it does better
    untried: Bool[Array, "readings"]  # suspects
    going: Bool[Array, ""]
    best: Found


def despite_blunders(
    problem: fitting.Problem, readings: Readings, find: Callable[[Readings, Array], Found]
) -> Found:
    """Repeat `find(trusted readings, hasty)` until it has left out just the blunders that it finds.

    A blunder can lead a search into the wrong basin, or to too few layers or too much smoothing.
    There it may hide, so while the misfit is large, the spikes in the curve are left out on trial.
    That search may be hasty, since a thorough one follows if it does better.
    """
    none, no = jnp.zeros(readings.noise.shape, bool), jnp.bool_(False)
    if not problem.data[0].noise.robust:
        return find(readings, no)
    attempt = _flat.hoist(lambda pair: find(readings.without(pair[0]), pair[1]), (none, no))

    def again(state: _Passes) -> _Passes:
        found = attempt((state.left_out, state.on_suspicion))
        new = (found.end.outliers[0] != state.best.end.outliers[0]).any()
        taken = ~state.on_suspicion | (new & (found.score < state.best.score))
        best = select(taken, found, state.best)
        (outliers,) = best.end.outliers
        unsettled = taken & (state.on_suspicion | (outliers != state.left_out).any())
        misses = _mean_square(problem, readings, best.end) > MARGIN**2
        suspect = ~unsettled & misses & (state.untried & ~outliers).any()
        left_out, untried = outliers | (suspect & state.untried), state.untried & ~suspect
        return _Passes(state.done + 1, left_out, suspect, untried, unsettled | suspect, best)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (none, no)))
    first = _Passes(jnp.int32(0), none, no, readings.spikes(), ~no, blank)
    return jax.lax.while_loop(lambda s: s.going & (s.done < _MOST_PASSES), again, first).best


def _mean_square(problem: fitting.Problem, readings: Readings, end: End) -> Float[Array, ""]:
    """Of the rows at the `end` of a search, without its blunders."""
    kept = readings._replace(noise=problem.data[0].noise.std).without(end.outliers[0])
    rows = kept.rows(end.linearisation.responses[0])
    return rows @ rows / kept.present.sum()


def _deviance(problem: fitting.Problem, readings: Readings, end: End) -> Float[Array, ""]:
    # The stated noise is a floor; above it, the noise is estimated along with the model.
    mean, (outliers,) = _mean_square(problem, readings, end), end.outliers
    size = row_count(problem.data[0]).astype(mean.dtype)
    price = outliers.sum() * _blunders.threshold(len(outliers)) ** 2
    return size * (jnp.minimum(mean, 1) + jnp.log(jnp.maximum(mean, 1))) + price.astype(mean.dtype)


def _trial_or_final(
    problem: fitting.Problem,
    trusted: Readings,
    x: Float[Array, "n"],
    final: Bool[Array, ""],
    trial: tuple[ArrayLike, ArrayLike],
    max_steps: ArrayLike,
) -> End:
    """One search, so that a loop over trials that ends with the real one is compiled once.

    A trial fits the `trusted` readings alone, to the tolerance and within the steps in `trial`.
    """
    (data,) = problem.data
    noise = select(final, data.noise, trusted.noise_model(robust=data.noise.robust))
    tolerance, steps = select(final, (_TOLERANCES[x.dtype.name], max_steps), trial)
    return search(
        problem._with(data=(data._with(noise=noise),)),
        x,
        method=METHOD,
        tolerance=tolerance,
        max_steps=steps,
        blunders=final,
        suspects=(jnp.isfinite(noise.std) & ~trusted.present,),
    )


def best_of_starts(
    problem: fitting.Problem,
    trusted: Readings,
    hasty: Array,
    count: Array,
    starts: int,
    max_steps: ArrayLike,
) -> Found:
    """From `starts` models of `count` layers, drawn around the sounding curve."""
    draws = _draw(trusted, count, (problem.start.size + 1) // 2, starts)

    def improve(index: Array, best: End) -> End:
        final = index == starts
        x = jnp.where(final, best.x, draws[jnp.minimum(index, starts - 1)])
        end = _trial_or_final(
            problem, trusted, x, final, (_ROUGH_TOLERANCE, _ROUGH_STEPS), max_steps
        )
        return select(final | (end.cost < best.cost), end, best)

    blank, skipped = End.at(problem, problem.start, blank=True), starts * (_HASTE - 1) // _HASTE
    end = jax.lax.fori_loop(hasty * skipped, starts + 1, improve, blank)
    return Found(end, _deviance(problem, trusted, end), count)


def _draw(readings: Readings, count: Array, layers: int, starts: int) -> Float[Array, "starts n"]:
    rng, dtype = np.random.default_rng(0), readings.ab2.dtype
    gaps = jnp.asarray(rng.gamma(_GAP_SHAPE, size=(starts, layers)), dtype)
    scatter = jnp.asarray(rng.standard_normal(gaps.shape), dtype)

    # Cut the range of ln depth that the spacings see into one random piece for each layer.
    real = jnp.append(jnp.arange(layers - 1) < count - 1, True)
    gaps *= real[None]
    gaps /= gaps.sum(axis=1, keepdims=True)
    bottom = jnp.cumsum(gaps, axis=1)
    spacing, level = jnp.log(readings.ab2), jnp.log(readings.apparent)
    low, span = spacing.min() - _ABOVE, jnp.ptp(spacing) + _ABOVE
    depth = jnp.exp(low + span * bottom[:, :-1])
    thickness = jnp.maximum(jnp.diff(depth, prepend=0), _THINNEST * depth)

    shows_at = low + _LAG + span * (bottom - gaps / 2)
    spacing = jnp.where(readings.present, spacing, jnp.inf)
    nearest = jnp.argmin(jnp.abs(shows_at[..., None] - spacing[None, None]), axis=-1)
    logs = jnp.concatenate([jnp.log(thickness), level[nearest] + scatter], axis=1)
    x = logs - jnp.log(_flat.flatten(uniform_earth(readings, layers, smooth=False)))[None]
    # Padding begins at its optimum, to which only the vague prior would draw it, and slowly.
    return jnp.where(jnp.append(real[:-1], real)[None], x, 0)


def best_count(
    problem: fitting.Problem, trusted: Readings, hasty: Array, starts: int, max_steps: ArrayLike
) -> Found:
    """The layer count of least Bayesian information criterion, up to that of `problem`."""
    size = row_count(problem.data[0]).astype(trusted.ab2.dtype)

    def scored(count: Array) -> Found:
        found = best_of_starts(with_count(problem, count), trusted, hasty, count, starts, max_steps)
        # An extra layer that helps only by being absurdly thin or resistive pays for that too.
        oddity = jnp.sum((found.end.x / _PLAUSIBLE) ** 2)
        return found._replace(score=found.score + oddity + (2 * count - 1) * jnp.log(size))

    found = jax.lax.map(scored, jnp.arange(1, (problem.start.size + 3) // 2))
    return jax.tree.map(lambda each: each[jnp.argmin(found.score)], found)


class _Bracket(NamedTuple):
    """The smoothings, as logarithms, between which the misfit crosses its target."""

    fits: Float[Array, "2"]  # a smoothing, and ln(misfit / target) there
    misses: Float[Array, "2"]

    @property
    def root(self) -> Float[Array, ""]:
        (a, at_a), (b, at_b) = self
        return jnp.where(
            at_b > at_a, a - at_a * (b - a) / jnp.where(at_b > at_a, at_b - at_a, 1), a
        )

    def narrowed(self, point: Float[Array, "2"]) -> "_Bracket":
        """Anderson and Björck's rule: the end that stays is moved towards zero."""
        fits = point[1] <= 0
        replaced, kept = select(fits, tuple(self), self[::-1])
        factor = 1 - point[1] / jnp.where(replaced[1] == 0, 1, replaced[1])
        kept = kept.at[1].multiply(jnp.where(factor > 0, factor, 0.5))
        return _Bracket(*select(fits, (point, kept), (kept, point)))


def best_smoothing(
    problem: fitting.Problem, trusted: Readings, _: Array, max_steps: ArrayLike
) -> Found:
    """Occam's choice: the most smoothing that fits to the noise, or nearly as well as any does."""
    plain, logs = with_noise(problem, trusted), _log_smoothings(trusted)
    count = len(logs)

    def bracket(misfits: Float[Array, "count"]) -> _Bracket:
        points = jnp.stack([logs, jnp.log(misfits / _target(misfits[-1]))], axis=1)
        first = jnp.argmax(points[:, 1] <= 0)
        return _Bracket(points[first], points[jnp.maximum(first - 1, 0)])

    # One loop runs down the list, refines, and fits with the choice.
    def advance(index: Array, state: tuple) -> tuple:
        end, xs, misfits, ends = state
        listed, final = index < count, index == count + _REFINEMENTS
        x = jnp.where(index == count, xs[jnp.argmin(jnp.abs(logs - ends.root))], end.x)
        log = jnp.where(listed, logs[jnp.minimum(index, count - 1)], ends.root)
        # The last of the list sets the target, so it is converged too.
        tolerance = jnp.where(index < count - 1, _ROUGH_TOLERANCE**2, _TOLERANCES[x.dtype.name])
        smoothed = with_smoothing(problem, jnp.exp(log))
        end = _trial_or_final(smoothed, trusted, x, final, (tolerance, _SMOOTH_STEPS), max_steps)
        misfit = _misfit(plain, trusted.rows(end.linearisation.responses[0]))
        xs = xs.at[index].set(end.x, mode="drop")
        misfits = misfits.at[index].set(misfit, mode="drop")
        narrowed = ends.narrowed(jnp.stack([log, jnp.log(misfit / _target(misfits[-1]))]))
        return end, xs, misfits, select(listed, bracket(misfits), select(final, ends, narrowed))

    ones, blank = jnp.ones_like(logs), End.at(problem, problem.start, blank=True)
    first = (blank, jnp.outer(ones, problem.start), ones, bracket(ones))
    end, xs, _, ends = jax.lax.fori_loop(0, count + _REFINEMENTS + 1, advance, first)
    return Found(end, _deviance(problem, trusted, end), jnp.exp(ends.root), xs[-1])


def attach_smoothing(problem: fitting.Problem, trusted: Readings, found: Found) -> Float[Array, ""]:
    """The smoothing of `best_smoothing`, with the derivative that keeps the misfit on target."""
    plain, logs = with_noise(problem, trusted), _log_smoothings(trusted)

    def misfit(log: Array, x: Array) -> Float[Array, ""]:
        smoothed = with_smoothing(plain, jnp.exp(log))
        x = attach(smoothed, smoothed.residual, x, found.end.finite, METHOD, None)
        return _misfit(plain, plain.residual(x))

    def excess(log: Array) -> Float[Array, ""]:
        assert found.roughest is not None
        # Where the greatest smoothing fits, the choice stays there.
        off_target = misfit(log, found.end.x) - _target(misfit(logs[-1], found.roughest))
        return jnp.where(
            chosen >= logs[0] - jnp.finfo(log.dtype).eps ** 0.5, log - logs[0], off_target
        )

    chosen = jnp.log(found.choice)
    return jnp.exp(_implicit.root(_flat.hoist(excess, chosen), chosen, ok=found.end.finite))


def _log_smoothings(readings: Readings) -> Float[Array, "count"]:
    scale = jnp.sum(readings.precision**2) / readings.present.sum()
    return jnp.log(scale) / 2 + jnp.asarray(np.log(_SMOOTHINGS), scale.dtype)


def _misfit(problem: fitting.Problem, rows: Float[Array, "rows"]) -> Float[Array, ""]:
    (data,) = problem.data
    squares = jnp.sum(rows[: data.observed.size] ** 2) / row_count(data)
    return squares + jnp.finfo(rows.dtype).eps  # its logarithm is taken


def _target(least: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(_TARGET, _NEARLY_LEAST * least)
