"""What beds within the layers of a sounding add to the error of each layer's mean and thickness."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core import _deferred, _flat
from jaxinv.core._covariance import safe_sqrt
from jaxinv.core.result import Result
from jaxinv.electric.resistivity._medium import Medium
from jaxinv.electric.resistivity._sounding import Readings
from jaxinv.fitting import _beds
from jaxinv.fitting._end import without_fixed

# The spreads of ln ρ within a layer between which the data choose. Tuned on the trust benchmark.
_STRENGTHS = (0.0, 0.25)
# The share of a layer's thickness in each bed. They thicken downward, as the resolution coarsens.
_SHARES = np.array([1, 2, 4, 8]) / 15
_HALF_SPACE = 1.0  # times the largest AB/2: how far its beds extend


def widened(
    result: Result[Medium],
    problem: fitting.Problem,
    readings: Readings,
    bed_std: Float[Array, ""] | None,
) -> Result[Medium]:
    """With a `std` in which a layer's resistivity stands for the geometric mean of its beds."""
    x = result.stats["x"]
    strengths = jnp.asarray(_STRENGTHS, x.dtype) if bed_std is None else bed_std[None]
    arguments = problem, x, readings, result.stats["widening"], strengths
    variance = _deferred.evaluate(_variance, arguments, ok=result.ok)
    std = _flat.flatten(result.std)
    known = jnp.isfinite(std)
    std = jnp.where(known, safe_sqrt(jnp.where(known, std, 0) ** 2 + variance), std)
    return dataclasses.replace(result, std=_flat.unflatten(std, result.std))


def _variance(
    arguments: tuple[fitting.Problem, Array, Readings, Array, Array],
) -> Float[Array, " 2*layers-1"]:
    problem, x, readings, widening, strengths = arguments
    (survey,), shares = problem.data, _SHARES.astype(x.dtype)
    assert survey.jacobian is not None
    none = jnp.zeros((len(problem.model(x).resistivity), len(shares)), x.dtype)

    def bedded(x: Array, beds: Array) -> Medium:
        medium = problem.model(x)
        thickness = jnp.append(medium.thickness, _HALF_SPACE * readings.ab2.max())
        resistivity = medium.resistivity[:, None] * jnp.exp(beds - (beds @ shares)[:, None])
        return Medium(jnp.outer(thickness, shares).ravel()[:-1], resistivity.ravel())

    predicted, slopes = survey.jacobian(bedded(x, none))
    residual, whiten = jax.linearize(readings.rows, predicted)
    by_medium = jax.vmap(whiten, 1, 1)(jnp.column_stack([slopes.thickness, slopes.resistivity]))
    by_x, by_beds = (
        by_medium @ change.reshape(len(change), -1) / widening
        for change in jax.jacfwd(lambda *both: _flat.flatten(bedded(*both)), (0, 1))(x, none)
    )
    to_medium = jax.jacfwd(lambda x: _flat.flatten(problem.model(x)))(x)
    return _beds.expected(
        lambda _, absorbed: jnp.sum((to_medium @ absorbed) ** 2, axis=1),
        without_fixed(problem, by_x),
        by_beds,
        residual / widening,
        strengths,
    )
