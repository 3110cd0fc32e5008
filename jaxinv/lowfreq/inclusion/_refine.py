"""The final fit, by defect correction: steps use a coarse quadrature, corrected by the fine one.

Before each pass the coarse rule is given the value of the fine rule, and its gradient of the cost.
So the passes end at a minimum of the fine rule, at a twentieth of the work, and the implicit
derivative is that of the fine rule.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv import fitting
from jaxinv.core import _flat
from jaxinv.core._layered import Record
from jaxinv.fitting._problem import predictions, terms
from jaxinv.fitting._search import End, search, weightings_at, weights_of
from jaxinv.lowfreq.inclusion._forward import response
from jaxinv.lowfreq.inclusion._kernel import Survey
from jaxinv.lowfreq.inclusion._model import Unknowns
from jaxinv.lowfreq.inclusion._posterior import Quadrature, noise_level, posterior, relative_error
from jaxinv.lowfreq.inclusion._scaled import Plan, Scaled

_COARSE_ORDER = 6
_MOST_PASSES = 12
_SETTLED = 1e-4  # of the residual, if a new correction changes it by no more
_ROUNDINGS = 8  # in each datum


@dataclasses.dataclass(frozen=True)
class _Corrected(Record):
    """The coarse rule, plus a correction that is linear in x and of rank one."""

    survey: Survey
    anchor: Unknowns
    offset: Float[Array, "pairs"]
    direction: Float[Array, "pairs"]
    slope: Float[Array, "n"]

    def __post_init__(self) -> None:
        pass  # `anchor` is a tuple, but no list of numbers

    def __call__(self, x: Unknowns) -> Float[Array, "pairs"]:
        moved = self.slope @ (_flat.flatten(x) - _flat.flatten(self.anchor))
        return _coarse(self.survey, self.anchor, x) + self.offset + moved * self.direction


class _State(NamedTuple):
    end: End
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
        tilt = jax.lax.cond(
            (state.passes > 0) & (norm(coarse, predicted) > eps**0.5),
            lambda: _tilt(scaled, exact, last, x),
            lambda: (jnp.zeros_like(coarse), jnp.zeros_like(_flat.flatten(x))),
        )
        forward = _Corrected(scaled.survey, x, predicted - coarse, *tilt)
        if plan.robust or scaled.wavelet_std is not None:
            local = posterior(scaled, forward, x, level_at(last), plan.robust)
        else:  # the minimum does not depend on the level of the noise, so none is sought
            local = posterior(scaled._replace(std=1 / scaled.weights), forward, x, one, False)
            (survey,) = local.data
            local = local._with(data=(survey._with(noise=survey.noise._with(estimated=None)),))
        end = search(local, last.x, tolerance=eps**0.5, max_steps=max_steps)
        done = settled | (~end.converged & (end.steps >= max_steps)) | ~end.finite
        end = end._replace(steps=last.steps + end.steps, converged=settled & end.converged)
        return _State(end, state.passes + 1, done)

    first = _State(End.at(exact, exact.start, blank=True), jnp.int32(0), jnp.bool_(False))
    end = jax.lax.while_loop(lambda s: ~s.done & (s.passes < _MOST_PASSES), one_pass, first).end
    return end, level_at(end)


def _coarse(survey: Survey, anchor: Unknowns, x: Unknowns) -> Float[Array, "pairs"]:
    # Points that followed x would change the rule's error in a way that its Jacobian lacks.
    return response(x.body, survey, _COARSE_ORDER, like=anchor.body)


def _tilt(scaled: Scaled, exact: fitting.Problem, end: End, x: Unknowns) -> tuple[Any, Any]:
    """The least change of the coarse rule's Jacobian that gives the cost the fine one's gradient."""
    vector, responses = exact._flatten(end.x), end.linearisation.responses
    weightings = weightings_at(exact, vector, responses, weights_of(exact, end))

    def cost(predicted: Array) -> Array:
        return jnp.sum(terms(exact._with(priors=()), vector, (predicted,), weightings).data[0] ** 2)

    tiny = jnp.finfo(vector.dtype).tiny
    adjoint = jax.grad(cost)(responses[0])
    adjoint /= jnp.abs(adjoint * scaled.data).max() + tiny
    slope = jax.grad(lambda y: adjoint @ (exact.data[0].forward(y) - _coarse(scaled.survey, x, y)))
    direction = adjoint * (scaled.data / scaled.weights) ** 2
    return direction / (direction @ adjoint + tiny), _flat.flatten(slope(x))
