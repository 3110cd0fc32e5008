"""Continuation in angle, for a fit that has ended in a local minimum.

Near grazing and beyond a critical angle the response has branch points and resonances, and the
cost has a cusp wherever one of them crosses a datum. Steep waves have none, so they go first.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.harmonic._survey import Survey
from jaxinv.core._failure import select
from jaxinv.core.result import Status
from jaxinv.fitting._end import End, data_rows
from jaxinv.fitting._evidence import weakest_weight
from jaxinv.fitting._search import default_tolerance, search
from jaxinv.fitting._terms import signal_to_noise
from jaxinv.fitting._trust import judge

# The largest sine of the angle at the top, in each pass. The first is the plain fit.
_PASSES = (jnp.inf, 0.7, 0.9, 0.97, jnp.inf)
_MUTED = 100.0  # the factor on the noise of wider angles
_DRIFT = 0.05  # meanwhile, the relative spread of each unknown about the start
_ROUGH_TOLERANCE = 1e-3
# Noise of unknown size is taken for a local minimum if its pattern widens `std` by this much.
_PATTERNED = 1.1

_State = tuple[Array, End, End, Array]  # the pass, the last end, the best end, the choice


def sines(survey: Survey, medium: Medium) -> Float[Array, "frequency point"]:
    """Of each wavenumber's angle at the top, or of the straight ray by the deepest interface."""
    if survey.offsets is None:
        return survey.points * medium.speed[0] / (2 * jnp.pi * survey.frequency[:, None])
    return jnp.sin(jnp.arctan2(survey.offsets, 2 * medium.thickness.sum()))


def find_optimum(
    problem: fitting.Problem,
    sine: Float[Array, "frequency point"],
    max_steps: Array,
    weights: Float[Array, " candidates"] | None,
) -> tuple[End, Int[Array, ""]]:
    """The plain fit. If that is poor, the better of it and of one that widens the angles.

    Given `weights` for the rows of the last prior, a `Near`, a further pass takes the one that the
    evidence chooses, whose index is also returned.
    """
    problem, sine, weights = jax.lax.stop_gradient((problem._screened(), sine, weights))
    (survey,), limits = problem.data, jnp.asarray((*_PASSES, jnp.inf), sine.dtype)
    noise = survey.noise._with(estimated=survey.noise._is_estimated)
    final, usable = len(_PASSES), (problem.status == Status.OK.value) & (max_steps > 0)

    def advance(state: _State) -> _State:
        number, last, best, choice = state
        whole, priors = jnp.isinf(limits[number]), problem.priors
        if weights is not None:
            choose = partial(weakest_weight, problem, best, len(priors) - 1, weights)
            choice = jax.lax.cond(number == final, choose, lambda: jnp.int32(0))
            weight = jnp.where(number == final, weights[choice], 1)
            near = priors[-1]
            assert isinstance(near, fitting.Near)
            priors = (*priors[:-1], near._with(std=near.std / weight))
        # Steep waves alone limit too little, and would let the medium drift out of reach.
        priors += (fitting.Near(jnp.where(whole, jnp.inf, _DRIFT).astype(sine.dtype)),)
        std = noise._std(survey.observed) * jnp.where(sine <= limits[number], 1, _MUTED)
        end = search(
            problem._with(data=(survey._with(noise=noise._with(std=std)),), priors=priors),
            select(number <= 1, problem.start, select(number == final, best.x, last.x)),
            tolerance=jnp.where(whole, default_tolerance(sine.dtype), _ROUGH_TOLERANCE),
            max_steps=max_steps,
            blunders=whole,
        )
        better = (number == 0) | (number == final) | (whole & (end.cost < best.cost))
        best = select(better, end, best)._replace(steps=best.steps + end.steps)
        settled = (number == 0) & ~(usable & _is_poor(problem, end))
        return jnp.where(settled, final, number + 1), end, best, choice

    blank = End.at(problem, problem.start, blank=True)
    first = jnp.int32(0), blank, blank, jnp.int32(0)
    passes = final + (weights is not None) * usable
    return jax.lax.while_loop(lambda state: state[0] < passes, advance, first)[2:]


def _is_poor(problem: fitting.Problem, end: End) -> Bool[Array, ""]:
    (survey,), ((rows, level),) = problem.data, data_rows(problem, end)
    verdict = judge(rows, margin=1.0)
    share = level * verdict.chi / signal_to_noise(survey)
    inexact = share > jnp.finfo(rows.dtype).eps ** 0.5
    return inexact & (verdict.poor | (verdict.widening > _PATTERNED) | ~end.converged)
