"""Continuation in angle, for a fit that has ended in a local minimum.

Near grazing and beyond a critical angle the response has branch points and resonances, and the
cost has a cusp wherever one of them crosses a datum. Steep waves have none, so they go first.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.harmonic._survey import Survey
from jaxinv.core._failure import select
from jaxinv.core.result import Status
from jaxinv.fitting._search import End, data_rows, default_tolerance, search
from jaxinv.fitting._terms import signal_to_noise
from jaxinv.fitting._trust import judge

# The largest sine of the angle at the top, in each pass. The first is the plain fit.
_PASSES = (jnp.inf, 0.7, 0.9, 0.97, jnp.inf)
_MUTED = 100.0  # the factor on the noise of wider angles
_ROUGH_TOLERANCE = 1e-3
# Noise of unknown size is taken for a local minimum if its pattern widens `std` by this much.
_PATTERNED = 1.1


def sines(survey: Survey, medium: Medium) -> Float[Array, "frequency point"]:
    """Of each wavenumber's angle at the top, or of the straight ray by the deepest interface."""
    if survey.offsets is None:
        return survey.points * medium.speed[0] / (2 * jnp.pi * survey.frequency[:, None])
    return jnp.sin(jnp.arctan2(survey.offsets, 2 * medium.thickness.sum()))


def find_optimum(
    problem: fitting.Problem, sine: Float[Array, "frequency point"], max_steps: Array
) -> End:
    """The plain fit. If that is poor, the better of it and of one that widens the angles."""
    problem, sine = jax.lax.stop_gradient((problem._screened(), sine))
    (survey,), limits = problem.data, jnp.asarray(_PASSES, sine.dtype)
    noise = survey.noise._with(estimated=survey.noise._is_estimated)

    def advance(state: tuple[Array, End, End, Array]) -> tuple[Array, End, End, Array]:
        number, last, best, _ = state
        whole = jnp.isinf(limits[number])
        std = noise._std(survey.observed) * jnp.where(sine <= limits[number], 1, _MUTED)
        end = search(
            problem._with(data=(survey._with(noise=noise._with(std=std)),)),
            select(number <= 1, problem.start, last.x),
            tolerance=jnp.where(whole, default_tolerance(sine.dtype), _ROUGH_TOLERANCE),
            max_steps=max_steps,
            blunders=whole,
        )
        best = select((number == 0) | (whole & (end.cost < best.cost)), end, best)
        best = best._replace(steps=state[2].steps + end.steps)
        usable = (problem.status == Status.OK.value) & (max_steps > 0)
        more = jnp.where(number == 0, usable & _is_poor(problem, end), number + 1 < len(limits))
        return number + 1, end, best, more

    blank = End.at(problem, problem.start, blank=True)
    first = jnp.int32(0), blank, blank, jnp.bool_(True)
    return jax.lax.while_loop(lambda state: state[3], advance, first)[2]


def _is_poor(problem: fitting.Problem, end: End) -> Bool[Array, ""]:
    (survey,), ((rows, level),) = problem.data, data_rows(problem, end)
    verdict = judge(rows, margin=1.0)
    share = level * verdict.chi / signal_to_noise(survey)
    inexact = share > jnp.finfo(rows.dtype).eps ** 0.5
    return inexact & (verdict.poor | (verdict.widening > _PATTERNED) | ~end.converged)
