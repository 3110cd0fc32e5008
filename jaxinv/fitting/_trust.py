"""The one rule of trust: what a residual says about the fit that left it.

Its size and its spectrum widen `std`. A size that the noise cannot explain, overall or in a short
window, is a poor fit. Rows are in standard deviations, and ordered along their last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

# A stated noise level is taken to be right to this factor. Chosen so that noise understated by
# half as much again is flagged from about 200 data on.
MARGIN = 1.25

# Thresholds as points of the standard normal distribution.
_POOR = 3.72  # passed by chance once in 10,000 fits
_POOR_WINDOW = 5.0  # as rare over 300 windows
_SIGNIFICANT = (2.5, 3.5)  # between these an excess comes to count in full, so `std` is continuous

_WINDOW = 16  # samples: about one echo
_LEAST_BAND = 8  # rows; the variance of fewer says too little
_BANDS_PER_OCTAVE = 2
_MOST_OCTAVES = 6


class Verdict(NamedTuple):
    chi: Float[Array, ""]  # the rms of the rows
    widening: Float[Array, ""]  # the factor on `std`
    too_large: Bool[Array, ""]
    events: Bool[Array, " samples"]  # see `events`

    @property
    def poor(self) -> Bool[Array, ""]:
        return self.too_large | self.events.any()


class Residual(NamedTuple):
    """What the rows of one survey show. Variances are in units of the stated one."""

    energy: Float[Array, ""]  # the sum of squares
    size: Float[Array, ""]  # the number of rows that are present
    freedom: Float[Array, ""]  # that, less the effective number of unknowns
    band_energy: Float[Array, " bands"]
    band_freedom: Float[Array, " bands"]
    bands: Float[Array, "bands terms"]  # 1 for the terms of the spectrum that each band has
    influence: Float[Array, "terms series n"]  # the spectrum of each column, as real numbers

    @property
    def variance(self) -> Float[Array, ""]:
        """chi² if the data far outnumber the unknowns, but never less than 1.

        The excess is shared among the degrees of freedom that the fit leaves, since the rest of it
        went into the model.
        """
        return 1 + jnp.maximum(self.energy - self.size, 0) / jnp.maximum(self.freedom, 1)

    def band_variance(self, overall: Array) -> Float[Array, " bands"]:
        """`overall`, except in bands that hold significantly more."""
        return significant_variance(self.band_energy, self.band_freedom, overall)

    def sandwich(self, overall: Array, floor: Array) -> Float[Array, "n n"]:
        """What its bands add to a whitened covariance of `overall` times the identity."""
        excess = (self.band_variance(floor) - overall) @ self.bands
        flat = (-1, self.influence.shape[-1])
        return self.influence.reshape(flat).T @ (excess[:, None, None] * self.influence).reshape(
            flat
        )

    def mean_variance(self, overall: Array) -> Float[Array, ""]:
        """For want of a Jacobian, each band is taken to matter in proportion to its energy."""
        shares = self.band_energy / jnp.where(self.energy > 0, self.energy, 1)
        return overall + jnp.sum(shares * (self.band_variance(overall) - overall))


def examine(
    rows: Float[Array, "*series samples"],
    present: Bool[Array, "*series samples"],
    influence: Float[Array, "rows n"] | None = None,
) -> Residual:
    """`influence` · `influence`ᵀ is the hat matrix: how the fitted rows follow the data."""
    columns = rows.reshape(-1, 1)
    if influence is not None:
        columns = jnp.concatenate([columns, influence], axis=1)
    columns = jnp.where(present.reshape(-1, 1), columns, 0)
    shape = jnp.atleast_1d(rows).shape
    # An orthogonal transform, once the terms that stand for two real numbers are weighted.
    terms = np.arange(shape[-1] // 2 + 1)
    multiplicity = np.where(2 * terms % shape[-1] == 0, 1, 2).astype(rows.dtype)
    spectrum = jnp.fft.rfft(columns.reshape(-1, shape[-1], columns.shape[1]), axis=1)
    spectrum = jnp.concatenate([spectrum.real, spectrum.imag]).swapaxes(0, 1)
    spectrum *= np.sqrt(multiplicity / shape[-1])[:, None, None]

    band = np.searchsorted(_edges(shape), terms, side="right")
    bands = np.equal.outer(np.unique(band), band).astype(rows.dtype)
    squares = bands @ jnp.sum(spectrum**2, axis=1)
    count = present.sum().astype(rows.dtype)
    energy = squares[:, 0]
    freedom = count * (bands @ multiplicity / shape[-1]) - squares[:, 1:].sum(axis=1)
    influence = spectrum[..., 1:]
    return Residual(
        energy.sum(), count, freedom.sum(), energy, freedom, jnp.asarray(bands), influence
    )


def judge(
    rows: Float[Array, "*series samples"],
    *,
    present: ArrayLike | None = None,
    fitted: ArrayLike = 0,
    margin: ArrayLike = MARGIN,
) -> Verdict:
    """The whole rule, for a method that has no Jacobian at hand.

    `present` marks the rows that count, and `fitted` is the effective number of unknowns.
    """
    present = jnp.broadcast_to(True if present is None else present, rows.shape)
    residual = examine(rows, present)
    overall = residual._replace(freedom=residual.size - fitted).variance
    return Verdict(
        chi=rms(residual.energy, residual.size),
        widening=jnp.sqrt(residual.mean_variance(overall)),
        too_large=too_large(residual.energy, residual.size, margin),
        events=events(rows, present, overall * margin**2),
    )


def rms(energy: Array, count: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.where(energy == 0, 0, jnp.sqrt(jnp.where(energy == 0, 1, energy) / count))


def significant_variance(energy: Array, freedom: Array, otherwise: Array) -> Array:
    """`energy / freedom` where chance cannot explain its excess over the variance `otherwise`."""
    freedom = jnp.maximum(freedom, 1)
    found = energy / freedom
    low, high = (otherwise * _chi_squared_point(freedom, z) for z in _SIGNIFICANT)
    return otherwise + jnp.clip((found - low) / (high - low), 0, 1) * (found - otherwise)


def conflict(
    rows: Float[Array, " rows"], influence: Float[Array, "rows n"], overall: Array
) -> Float[Array, "n n"]:
    """What the bias of a prior that the data contradict adds to a whitened covariance.

    If the prior's variance is too small by a factor f, its rows' squares add up to
    Σ k + (f − 1) Σ k² on average, over the resolutions k of the directions that it limits.
    """
    share = influence.T @ influence
    resolved = rows.size - jnp.trace(share)
    sharply = jnp.maximum(resolved - jnp.trace(share) + jnp.sum(share**2), 1)
    excess = significant_variance(jnp.sum(rows**2), resolved, overall) - overall
    return excess * jnp.maximum(resolved, 1) / sharply * share


def too_large(energy: Array, count: Array, margin: ArrayLike) -> Bool[Array, ""]:
    """The χ² test of the sum of squares of `count` rows."""
    count = jnp.maximum(count, 1).astype(energy.dtype)
    return energy > margin**2 * count * _chi_squared_point(count, _POOR)


def concentrated(rows: Array, present: Array, allowed: Array) -> Bool[Array, ""]:
    return events(rows, present, allowed).any()


def events(rows: Array, present: Array, allowed: Array) -> Bool[Array, " samples"]:
    """The samples of short windows with more than the `allowed` variance, in one series or in all.

    That is the mark of an event that the model lacks. No widening of `std` makes up for it.
    """
    samples = jnp.atleast_1d(rows).shape[-1]
    if samples < 2 * _WINDOW:
        return jnp.zeros(samples, bool)
    half = _WINDOW // 2

    values = jnp.stack([jnp.where(present, rows, 0) ** 2, present]).reshape(2, -1, samples)
    if values.shape[1] > 1:
        values = jnp.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)
    padding = ((0, 0), (0, 0), (0, -samples % half))
    energy, count = jax.lax.reduce_window(
        values, 0.0, jax.lax.add, (1, 1, _WINDOW), (1, 1, half), padding
    )
    count = jnp.maximum(count, 1)
    loud = (energy > allowed * count * _chi_squared_point(count, _POOR_WINDOW)).any(axis=0)
    return jnp.repeat(jnp.pad(loud, (0, 1)) | jnp.pad(loud, (1, 0)), half)[:samples]


def one_sided(rows: Float[Array, "2 *series samples"], margin: ArrayLike) -> Bool[Array, ""]:
    """Whether complex rows, as a spectrum, hold more at positive times than at negative ones.

    Noise holds the same at both, even if it is correlated, and an echo that a model lacks does not.
    """
    half = (rows.shape[-1] - 1) // 2
    if half < _LEAST_BAND:
        return jnp.bool_(False)
    times = jnp.fft.ifft(jax.lax.complex(rows[0], rows[1]))
    power = times.real**2 + times.imag**2
    # The logarithm of the ratio of two sums of n powers has the variance 2/n.
    chance = np.exp(_POOR * np.sqrt(2 / power[..., :half].size))
    return power[..., 1 : 1 + half].sum() > margin**2 * chance * power[..., -half:].sum()


def _edges(shape: tuple[int, ...]) -> list[int]:
    """The first term of each band but the lowest."""
    terms, series = shape[-1] // 2 + 1, np.prod(shape[:-1])
    least = max(_LEAST_BAND / (2 * series), 2)
    edges = [terms]
    for step in range(1, _BANDS_PER_OCTAVE * _MOST_OCTAVES + 1):
        edge = round(terms * 2 ** (-step / _BANDS_PER_OCTAVE))
        if min(edge, edges[-1] - edge) >= least:
            edges.append(edge)
    return edges[:0:-1]


def _chi_squared_point(freedom: Array, z: float) -> Array:
    """The quantile of χ² / freedom at the normal point `z`, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * freedom)
    return (1 - spread + z * jnp.sqrt(spread)) ** 3
