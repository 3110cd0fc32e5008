"""The final fit, by defect correction: steps use a coarse quadrature, corrected by the fine one.

Before each pass the coarse rule is given the value and the Jacobian of the fine rule. So the passes
end at a minimum of the fine rule, although each step takes a twentieth of its work.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import _flat
from jaxinv.core._layered import Record
from jaxinv.fitting._end import End
from jaxinv.fitting._search import search
from jaxinv.fitting._terms import predictions
from jaxinv.lowfreq.inclusion._forward import response
from jaxinv.lowfreq.inclusion._kernel import Survey
from jaxinv.lowfreq.inclusion._model import Unknowns
from jaxinv.lowfreq.inclusion._posterior import Quadrature, noise_level, posterior, relative_error
from jaxinv.lowfreq.inclusion._scaled import Plan, Scaled

_COARSE_ORDER = 6
_MOST_PASSES = 12
_SETTLED = 1e-4  # of the residual, if a new correction changes it by no more
_ALIKE = 1e-4  # the rms relative difference below which the rules' Jacobians count as the same
_ROUNDINGS = 8  # in each datum


@dataclasses.dataclass(frozen=True)
class _Corrected(Record):
    """The coarse rule, plus a correction that is linear in x."""

    survey: Survey
    anchor: Unknowns
    offset: Float[Array, "pairs"]
    slopes: Float[Array, "pairs n"]

    def __post_init__(self) -> None:
        pass  # `anchor` is a tuple, but no list of numbers

    def __call__(self, x: Unknowns) -> Float[Array, "pairs"]:
        moved = _flat.flatten(x) - _flat.flatten(self.anchor)
        return _coarse(self.survey, self.anchor, x) + self.offset + self.slopes @ moved


class _State(NamedTuple):
    end: End
    slopes: Float[Array, "pairs n"]
    passes: Int[Array, ""]
    done: Bool[Array, ""]


def refine(scaled: Scaled, start: Unknowns, plan: Plan, max_steps: Array) -> tuple[End, Array]:
    """The minimum nearest to `start`, and the level of the noise there."""
    fine = Quadrature(scaled.survey, plan.order)
    eps = float(jnp.finfo(scaled.data.dtype).eps)
    one = jnp.ones((), scaled.data.dtype)
    exact = posterior(scaled, fine, start, one, plan.robust)

    def level_at(end: End) -> Array:
        (predicted,) = predictions(exact, exact._flatten(end.x), end.linearisation.responses)
        return noise_level(scaled, predicted, end.outliers[0])

    def norm(predicted: Array, reference: Array) -> Array:
        return jnp.linalg.norm(scaled.weights * relative_error(predicted, reference))

    def one_pass(state: _State) -> _State:
        last = state.end
        x = exact._unpack(exact._flatten(last.x)).x
        predicted, coarse = fine(x), _coarse(scaled.survey, x, x)
        enough = _SETTLED * norm(predicted, scaled.data) + _ROUNDINGS * eps * len(coarse) ** 0.5
        settled = (state.passes > 0) & (norm(last.linearisation.responses[0], predicted) <= enough)
        last = last._replace(linearisation=last.linearisation._replace(responses=(predicted,)))
        # The start is too far off for its Jacobian to be of use, and a settled one stands.
        stale = (state.passes == 1) | ((state.passes > 1) & ~settled)
        slopes = jax.lax.cond(
            stale & (norm(coarse, predicted) > _ALIKE * len(coarse) ** 0.5),
            lambda: _missing_slopes(fine, x),
            lambda: state.slopes,
        )
        forward = _Corrected(scaled.survey, x, predicted - coarse, slopes)
        if plan.robust or scaled.wavelet_std is not None:
            local = posterior(scaled, forward, x, level_at(last), plan.robust)
        else:  # the minimum does not depend on the level of the noise, so none is sought
            local = posterior(scaled._replace(std=1 / scaled.weights), forward, x, one, False)
            (survey,) = local.data
            local = local._with(data=(survey._with(noise=survey.noise._with(estimated=None)),))
        end = search(local, last.x, tolerance=eps**0.5, max_steps=max_steps)
        done = settled | (~end.converged & (end.steps >= max_steps)) | ~end.finite
        end = end._replace(steps=last.steps + end.steps, converged=settled & end.converged)
        return _State(end, slopes, state.passes + 1, done)

    slopes = jnp.zeros((len(scaled.data), _flat.flatten(start).size), one.dtype)
    first = _State(End.at(exact, exact.start, blank=True), slopes, jnp.int32(0), jnp.bool_(False))
    end = jax.lax.while_loop(lambda s: ~s.done & (s.passes < _MOST_PASSES), one_pass, first).end
    return end, level_at(end)


def _coarse(survey: Survey, anchor: Unknowns, x: Unknowns) -> Float[Array, "pairs"]:
    # Points that followed x would change the rule's error in a way that its Jacobian lacks.
    return response(x.body, survey, _COARSE_ORDER, like=anchor.body)


def _missing_slopes(fine: Quadrature, x: Unknowns) -> Float[Array, "pairs n"]:
    def difference(vector: Array) -> Array:
        moved = _flat.unflatten(vector, x)
        return fine(moved) - _coarse(fine.survey, x, moved)

    return jax.jacfwd(difference)(_flat.flatten(x))
