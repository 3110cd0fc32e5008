"""Whether the data call for another phase of the source than the stated one: Rao's score test.

A wrong phase can bias a model by many `std` and leave chi near 1. But what the model cannot absorb
of it lies along one known direction of the residual, where it stands out from far more noise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.core import _covariance, _flat
from jaxinv.fitting._end import End, final_weightings
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._terms import linearised_terms

_SIGNIFICANT = 3.9  # standard deviations; passed by chance once in 10,000 fits
_WIDE, _NEGLIGIBLE = 90.0, 0.1  # degrees: the prior on the phase, and what rounding may leave


def shows_phase_error(problem: Problem, end: End, widening: Float[Array, ""]) -> Bool[Array, ""]:
    """For a lone survey with no nuisance but the source's. `widening` is the result's."""
    problem, end, widening = jax.lax.stop_gradient((problem._screened(), end, widening))
    (survey,), local, vector = problem.data, end.linearisation, problem._flatten(end.x)
    if survey.phase_std is not None:
        return jnp.bool_(False)
    assert local.jacobians is not None
    assert survey.nuisance is None
    weightings = final_weightings(problem, end)
    freed = problem._with(data=(survey._with(phase_std=jnp.asarray(_WIDE, vector.dtype)),))
    place = _flat.flatten(problem.parameters.start).size  # "phase" sorts before "strength"
    local = local._replace(jacobians=(jnp.insert(local.jacobians[0], place, 0, axis=1),))
    found, jacobian = linearised_terms(freed, jnp.insert(vector, place, 0), local, weightings)
    root = _covariance.root(jacobian).root
    step, std = jnp.abs(found.flat @ jacobian @ root @ root[place]), jnp.linalg.norm(root[place])
    return (step > _SIGNIFICANT * widening * std) & (step * _WIDE > _NEGLIGIBLE)
