"""A search that estimates the spreads of its own prior on the way (empirical Bayes).

A prior far wider than the rocks lets the noise into whatever the data barely determine, and one
without thin beds makes the layers mimic them. So after each stage of the continuation the spreads
are chosen afresh, by their evidence, from a fixed ladder. The choice has no derivative, and the
value is the exact optimum under it.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core import _flat, _linalg
from jaxinv.elastic._fitting._prior import Spreads
from jaxinv.elastic._fitting._problem import CONTINUATION, Inputs, build, noise_factors
from jaxinv.fitting._end import End
from jaxinv.fitting._evidence import log_evidence
from jaxinv.fitting._search import search

# Each ladder maps a ratio to the logarithm of its prior probability, tuned on the trust benchmark.
# The layers' spread over the stated one. Where the data say little, the stated one wins.
_LAYERS = {2 ** (-step / 2): -step / 2 for step in range(10)}
# The beds' spread over the layers'. The least stands for none, which takes very strong evidence
# (Kass and Raftery 1995), since all rocks have beds.
_NO_BEDS, _USUAL_BEDS = 1 / 64, 1 / 2
_BEDS = {_USUAL_BEDS: 0.0, 1.0: -0.5, 2.0: -1.0, 1 / 4: -1.0, _NO_BEDS: -5.0}
# The trend's spread over the layers'.
_TRENDS = {0.0: 0.0, 1 / 2: -0.5, 3 / 2: -1.0}
_ROUGH_TOLERANCE = 3e-3


def search_with_prior(
    inputs: Inputs, status: Array, *, beds: bool, trend: bool, tolerance: Any, **options: Any
) -> tuple[Inputs, End]:
    """The inputs with the spreads chosen, and the optimum. `beds` and `trend` free theirs."""
    dtype, stated = inputs.traces.dtype, inputs.spreads
    ladders = _LAYERS, _BEDS if beds else {1.0: 0.0}, _TRENDS if trend else {0.0: 0.0}
    rungs = np.array(list(itertools.product(*ladders)), dtype)
    chances = np.array(list(itertools.product(*(each.values() for each in ladders))), dtype)

    def chosen(rung: Float[Array, "3"], stated: Spreads) -> Spreads:
        prior_std = rung[0] * stated.prior_std
        return Spreads(
            prior_std,
            rung[1] * prior_std if beds else stated.bed_std,
            rung[2] * prior_std if trend else stated.trend_std,
        )

    fixed = jax.lax.stop_gradient(inputs)

    def at_stage(rung: Array, factor: Array, last: Array) -> fitting.Problem:
        problem = build(fixed._replace(spreads=chosen(rung, fixed.spreads)), status)
        (survey,) = problem.data
        if fixed.noise is None:
            noise = survey.noise.replace(std=factor, estimated=last)
        else:
            noise = survey.noise.replace(std=factor * fixed.noise)
        return problem.replace(data=(survey.replace(noise=noise),), continuation=(), restarts=0)

    def advance(state: tuple[Array, End], stage: tuple) -> tuple[tuple[Array, End], None]:
        (rung, before), (factor, true_noise, final) = state, stage
        rung = jnp.where(final & (rung == _NO_BEDS) & (np.arange(3) == 1), 0, rung)
        problem = at_stage(rung, factor, true_noise)
        tight = jnp.where(final, tolerance, _ROUGH_TOLERANCE)
        end = search(problem, before.x, tolerance=tight, **options)
        end = end._replace(steps=before.steps + end.steps)

        def choose() -> tuple[Array, End]:
            def precision(candidate: Array) -> Array:
                own = fixed.layout.precision(chosen(candidate, fixed.spreads), fixed.doubts.top_std)
                if not isinstance(end.x, tuple):
                    return own
                ones = jax.tree.map(jnp.ones_like, end.x[1])
                ratio = _bed_ratio(rung, candidate) ** 2 if beds else 1
                return _linalg.block_diag(own, jnp.diag(_flat.flatten(_scale_beds(ones, ratio))))

            scores = log_evidence(problem, end, precision, rungs) + chances.sum(axis=1)
            best = jnp.asarray(rungs)[jnp.argmax(scores)]
            if not (beds and isinstance(end.x, tuple)):
                return best, end
            # Beds are counted in their std. They keep their size unless the new prior is narrower.
            ratio = jnp.minimum(_bed_ratio(rung, best), 1)
            return best, end._replace(x=(end.x[0], _scale_beds(end.x[1], ratio)))

        return jax.lax.cond(final, lambda: (rung, end), choose), None

    factors = noise_factors(fixed, [*CONTINUATION, 0, 0])
    if fixed.noise is None:
        factors = jnp.maximum(factors, factors[len(CONTINUATION) - 1])
    order = np.arange(len(factors))
    first = at_stage(rungs[0], factors[0], jnp.bool_(False))
    state = jnp.asarray(rungs[0]), End.at(first, first.start, blank=True)
    stages = factors, order >= len(CONTINUATION), order == order[-1]
    (rung, end), _ = jax.lax.scan(advance, state, stages)
    return inputs._replace(spreads=chosen(rung, stated)), end


def _bed_ratio(old: Float[Array, "3"], new: Float[Array, "3"]) -> Array:
    return old[0] * old[1] / (new[0] * new[1])


def _scale_beds(nuisance: tuple[dict[str, Array]], factor: Any) -> tuple[dict[str, Array]]:
    return ({name: x * factor if name == "beds" else x for name, x in nuisance[0].items()},)
