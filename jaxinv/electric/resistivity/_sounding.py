"""A measured sounding, prepared so that thousands of models can be tried against it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import libdlf
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _linalg
from jaxinv.core._failure import first_failure
from jaxinv.core.result import Status
from jaxinv.electric.resistivity._forward import (
    FILTER,
    checked_spacings,
    symmetric_pairs,
    transform,
)
from jaxinv.electric.resistivity._medium import Medium

_WAVENUMBERS = 192
_STENCIL = 12  # points of the interpolation in ln λ, which is good to about 1e-8


class Readings(NamedTuple):
    apparent: Float[Array, "readings"]
    ab2: Float[Array, "readings"]
    mn2: Float[Array, "readings"]
    noise: Float[Array, "readings"]
    shifts: Float[Array, ""]


class Sounding(NamedTuple):
    """Every reading is a weighted mean of T(λ), so one list of wavenumbers serves them all."""

    readings: Readings
    status: Array
    wavenumber: Float[Array, "k"]
    weights: Float[Array, "readings k"]
    whitening: Float[Array, "readings readings"]  # of the errors in ln(apparent)

    def predict(self, medium: Medium) -> Float[Array, "readings"]:
        top = medium.resistivity[0]
        apparent = top + self.weights @ (transform(medium, self.wavenumber) - top)
        # At contrasts near the filter's accuracy the sum can cancel to below zero.
        return jnp.maximum(apparent, medium.resistivity.min() / 100)

    def errors(self, medium: Medium) -> Float[Array, "readings"]:
        """ln(predicted / measured)."""
        return jnp.log(self.predict(medium) / self.readings.apparent)

    def shifts(self, errors: Float[Array, "readings"]) -> Float[Array, "readings"]:
        """The part of `errors` that the shifts between segments explain best."""
        return _shift_covariance(self.readings) @ (self.whitening.T @ (self.whitening @ errors))

    def misfit(self, medium: Medium) -> Float[Array, ""]:
        errors = self.errors(medium)
        return jnp.sqrt(jnp.mean((errors - self.shifts(errors)) ** 2))


def checked_readings(
    apparent: ArrayLike, ab2: ArrayLike, mn2: ArrayLike, noise: ArrayLike, shifts: ArrayLike = 0.0
) -> Readings:
    apparent = _checks.as_series("apparent", _checks.as_real("apparent", apparent, ndim=1))
    _checks.require("apparent", apparent, lambda x: ~(x <= 0), "positive")
    ab2, mn2 = checked_spacings(ab2, mn2, apparent.dtype)
    if ab2.shape != apparent.shape:
        raise ValueError(f"ab2 has shape {ab2.shape}, but apparent has {apparent.shape}.")
    noise = _checks.as_real("noise", noise, apparent.dtype)
    shifts = _checks.as_real("shifts", shifts, apparent.dtype, ndim=0)
    _checks.positive("noise", noise)
    _checks.non_negative("shifts", shifts)
    return Readings(apparent, ab2, mn2, _checks.broadcast("noise", noise, ab2.shape), shifts)


def screened(readings: Readings) -> tuple[Readings, Array]:
    """The readings and their status, with harmless stand-ins if that is a failure."""
    apparent, ab2, mn2, noise, shifts = readings
    positive = jnp.all((apparent > 0) & (ab2 > mn2) & (mn2 >= 0) & (noise > 0)) & (shifts >= 0)
    finite = jnp.isfinite(apparent + ab2 + mn2 + noise + shifts).all()
    status = first_failure((~finite, Status.NON_FINITE), (~positive, Status.NOT_PHYSICAL))
    ones = jnp.ones_like(apparent)
    harmless = Readings(ones, 2 * ones.cumsum(), ones, ones, jnp.zeros_like(shifts))
    return jax.tree.map(lambda x, y: jnp.where(finite & positive, x, y), readings, harmless), status


def prepare(readings: Readings) -> Sounding:
    readings, status = screened(readings)
    covariance = jnp.diag(readings.noise**2) + _shift_covariance(readings)
    whitening = _linalg.whitening(covariance)
    return Sounding(readings, status, *_condense(readings.ab2, readings.mn2), whitening)


def _shift_covariance(readings: Readings) -> Float[Array, "readings readings"]:
    return readings.shifts**2 * (readings.mn2[:, None] == readings.mn2[None, :])


def _condense(ab2: Array, mn2: Array) -> tuple[Float[Array, "k"], Float[Array, "readings k"]]:
    """Move the filter's weights for every distance onto one grid, by Lagrange interpolation."""
    dtype = ab2.dtype
    base, taps = getattr(libdlf.hankel, FILTER)()[:2]
    distance, sign = symmetric_pairs(ab2, mn2)
    share = sign / distance / jnp.sum(sign / distance, axis=0, keepdims=True)
    wanted = jnp.asarray(np.log(base), dtype)[None, None] - jnp.log(distance)[..., None]

    low, high = jax.lax.stop_gradient((wanted.min(), wanted.max()))
    step = (high - low) / (_WAVENUMBERS - _STENCIL - 1)
    position = (wanted - low) / step + _STENCIL // 2
    first = jnp.floor(position).astype(jnp.int32) - _STENCIL // 2 + 1
    nodes = np.arange(_STENCIL)
    gaps = (position - first)[None] - jnp.asarray(nodes, dtype)[:, None, None, None]
    others = np.array([np.delete(nodes, node) for node in nodes])
    norm = jnp.asarray(np.prod(nodes[:, None] - others, axis=1), dtype)[:, None, None, None]
    values = jnp.prod(gaps[others], axis=1) / norm
    values *= (share[..., None] * jnp.asarray(taps, dtype)[None, None])[None]

    rows = np.arange(len(ab2))[None, None, :, None]
    weights = jnp.zeros((len(ab2), _WAVENUMBERS), dtype)
    weights = weights.at[rows, first[None] + nodes[:, None, None, None]].add(values)
    grid = jnp.arange(_WAVENUMBERS, dtype=dtype) - _STENCIL // 2
    return jnp.exp(low + step * grid), weights
