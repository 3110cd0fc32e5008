"""A measured sounding: its errors, and a forward model quick enough for thousands of trials."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import libdlf
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv import fitting
from jaxinv.core import _checks, _linalg
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_finite, screen
from jaxinv.electric.resistivity._forward import (
    FILTER,
    checked_spacings,
    symmetric_pairs,
    transform,
)
from jaxinv.electric.resistivity._medium import Medium
from jaxinv.fitting._blunders import at_a_point
from jaxinv.fitting._trust import MARGIN, rms

_WAVENUMBERS = 192
_STENCIL = 12  # points of the interpolation in ln λ, which is good to about 1e-8
_NO_WEIGHT = 100.0  # a reading with a larger relative error counts as absent

# A sounding curve as a Matérn process in ln AB/2, with about the curvature of the steepest ones.
_CURVE_STD, _CURVE_LENGTH = 2.0, 3.0
_LEAST_SPIKE_NOISE = 0.01  # keeps its covariance definite in float32

# The default noise is a guess at the instrument's. Lateral changes make field curves miss by up to
# ten times as much, which should only widen `std`.
DEFAULT_NOISE, _DEFAULT_MARGIN = 0.03, 10.0


class Readings(NamedTuple):
    """The arguments of `fit` that describe the data. An error that is None is absent."""

    apparent: Float[Array, "readings"]
    ab2: Float[Array, "readings"]
    mn2: Float[Array, "readings"]
    noise: Float[Array, "readings"]
    shifts: Float[Array, ""] | None
    doubts: Doubts
    margin: Float[Array, ""] | None

    @property
    def present(self) -> Bool[Array, "readings"]:
        return self.noise < _NO_WEIGHT

    @property
    def precision(self) -> Float[Array, "readings"]:
        return jnp.where(self.present, 1 / self.noise, 0)

    def without(self, outliers: Bool[Array, "readings"]) -> "Readings":
        return self._replace(noise=jnp.where(outliers, _NO_WEIGHT, self.noise))

    def noise_model(self, *, robust: bool = False) -> fitting.Gaussian:
        """The errors of ln(apparent). Shifts are marginalised into their covariance."""
        margin = self.margin
        if margin is None:
            margin = jnp.where(self.noise.min() == DEFAULT_NOISE, _DEFAULT_MARGIN, MARGIN)
        std = jnp.where(self.present, self.noise, jnp.inf)
        margin = margin.astype(std.dtype)
        return fitting.Gaussian(
            std, log=True, whitening=self._whitening(), robust=robust, margin=margin
        )

    def rows(self, predicted: Float[Array, "readings"]) -> Float[Array, "readings"]:
        return self.noise_model().rows(predicted, self.apparent)

    def log_shifts(self, predicted: Float[Array, "readings"]) -> Float[Array, "readings"]:
        """The part of ln(apparent / predicted) that shifts explain best."""
        if (whitening := self._whitening()) is None:
            return jnp.zeros_like(predicted)
        whitening *= self.precision[None]
        rows = whitening @ jnp.log(self.apparent / predicted)
        return self._shift_covariance() @ (rows @ whitening)

    def misfit(self, predicted: Float[Array, "readings"]) -> Float[Array, ""]:
        """The rms of the rest."""
        errors = jnp.log(self.apparent / predicted) - self.log_shifts(predicted)
        return rms(jnp.sum(jnp.where(self.present, errors, 0) ** 2), self.present.sum())

    def spikes(self) -> Bool[Array, "readings"]:
        """The readings that stand out from any smooth curve through the others."""
        spacing, level = jnp.log(self.ab2), jnp.log(self.apparent)
        lag = 5**0.5 * jnp.abs(spacing[:, None] - spacing[None]) / _CURVE_LENGTH
        curve = _CURVE_STD**2 * (1 + lag + lag**2 / 3) * jnp.exp(-lag)
        noise = jnp.diag(jnp.maximum(self.noise, _LEAST_SPIKE_NOISE) ** 2)
        whitening = _linalg.whitening(curve + self._shift_covariance() + noise)
        std = jnp.where(self.present, 1, jnp.inf).astype(level.dtype)
        rows = whitening @ (level - level.mean())
        return at_a_point(fitting.Gaussian(std, whitening=whitening), level, rows).outliers

    def _whitening(self) -> Float[Array, "readings readings"] | None:
        """Of the errors divided by `noise`."""
        if self.shifts is None and not self.doubts.declared:
            return None
        covariance = jnp.eye(len(self.noise), dtype=self.noise.dtype)
        if self.doubts.noise_correlation is not None:
            index = np.arange(len(self.noise))
            lag = jnp.asarray(np.abs(index[:, None] - index[None]), self.noise.dtype)
            linked = jnp.outer(self.present, self.present)
            covariance = jnp.where(linked, self.doubts.neighbour_correlation**lag, covariance)
        shifts = jnp.outer(self.precision, self.precision) * self._shift_covariance()
        return _linalg.whitening(covariance + shifts)

    def _shift_covariance(self) -> Float[Array, "readings readings"]:
        of_segment, of_all = (
            0 if x is None else x**2 for x in (self.shifts, self.doubts.wavelet_std)
        )
        same = (self.mn2[:, None] == self.mn2[None, :]).astype(self.mn2.dtype)
        return of_segment * same + of_all


def checked_readings(
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    noise: ArrayLike,
    *,
    shifts: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    margin: ArrayLike | None = None,
) -> Readings:
    apparent = _checks.as_series("apparent", _checks.as_real("apparent", apparent, ndim=1))
    _checks.require("apparent", apparent, lambda x: ~(x <= 0), "positive")
    ab2, mn2 = checked_spacings(ab2, mn2, apparent.dtype)
    if ab2.shape != apparent.shape:
        raise ValueError(f"ab2 has shape {ab2.shape}, but apparent has {apparent.shape}.")
    noise = _checks.as_real("noise", noise, apparent.dtype)
    _checks.require("noise", noise, lambda x: x > 0, "positive")

    doubts = checked_doubts(
        apparent.dtype, wavelet_std=wavelet_std, noise_correlation=noise_correlation
    )
    if shifts is not None:
        shifts = _checks.as_real("shifts", shifts, apparent.dtype, ndim=0)
        _checks.non_negative("shifts", shifts)
        shifts = None if _checks.concrete(shifts) == 0 else shifts
    if margin is not None:
        margin = _checks.as_real("margin", margin, apparent.dtype, ndim=0)
        _checks.require("margin", margin, lambda x: x >= 1, "1 or more")
    noise = _checks.broadcast("noise", noise, ab2.shape)
    return Readings(apparent, ab2, mn2, noise, shifts, doubts, margin)


def screened(readings: Readings) -> tuple[Readings, Array]:
    """The readings and their status, with those of a uniform earth if that is a failure."""
    readings = readings._replace(noise=jnp.minimum(readings.noise, _NO_WEIGHT))
    apparent, ab2, mn2, noise, *errors = readings
    bad = (apparent <= 0) | (ab2 <= mn2) | (mn2 < 0) | (noise <= 0)
    negative = jnp.array([x < 0 for x in jax.tree.leaves(errors)], bool)
    standin = jax.tree.map(jnp.ones_like, readings)
    standin = standin._replace(ab2=2 + jnp.arange(len(ab2), dtype=ab2.dtype))
    physical = ~bad.any() & ~negative.any() & (noise != _NO_WEIGHT).any()
    return screen(readings, physical=physical, finite=all_finite(readings), standin=standin)


class Filter(NamedTuple):
    """Every reading is a weighted mean of T(λ), so one list of wavenumbers serves them all."""

    wavenumber: Float[Array, "k"]
    weights: Float[Array, "readings k"]

    def apparent(self, medium: Medium, kernel: Float[Array, "k"]) -> Float[Array, "readings"]:
        top = medium.resistivity[0]
        # At contrasts near the filter's accuracy the sum can cancel to below zero.
        return jnp.maximum(top + self.weights @ (kernel - top), medium.resistivity.min() / 100)


def survey(readings: Readings, *, robust: bool = False) -> fitting.Data:
    hankel = _condense(readings.ab2, readings.mn2)
    noise = readings.noise_model(robust=robust)
    return fitting.Data(
        Partial(_predict, hankel), readings.apparent, noise, jacobian=Partial(_linearise, hankel)
    )


def _predict(hankel: Filter, medium: Medium) -> Float[Array, "readings"]:
    return hankel.apparent(medium, transform(medium, hankel.wavenumber))


def _linearise(hankel: Filter, medium: Medium) -> tuple[Float[Array, "readings"], Medium]:
    # With its own copy of the medium at each wavenumber, one reverse pass gives every ∂T.
    ones = jnp.ones_like(hankel.wavenumber)
    copies = jax.tree.map(lambda field: jnp.outer(field, ones), medium)
    kernel, pull_back = jax.vjp(lambda copies: transform(copies, hankel.wavenumber), copies)
    derivatives = jax.tree.map(lambda field: hankel.weights @ field.T, pull_back(ones)[0])
    return hankel.apparent(medium, kernel), derivatives


def _condense(ab2: Float[Array, "readings"], mn2: Float[Array, "readings"]) -> Filter:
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
    return Filter(jnp.exp(low + step * grid), weights)
