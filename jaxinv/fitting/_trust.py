"""The one rule of trust: what a residual says about the fit that left it.

Its size and its spectrum widen `std`. A size that the noise cannot explain, overall or in a short
window, is a poor fit. Rows are in standard deviations, and ordered along their last axis.
"""

from typing import NamedTuple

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
    poor: Bool[Array, ""]


class Residual(NamedTuple):
    """What the rows of one survey show. Variances are in units of the stated one."""

    energy: Float[Array, ""]  # the sum of squares
    count: Float[Array, ""]  # of the rows that are present
    freedom: Float[Array, ""]  # that, less the effective number of unknowns
    band_energy: Float[Array, " bands"]
    band_freedom: Float[Array, " bands"]
    band_influence: list[Float[Array, "rows n"]]

    @property
    def variance(self) -> Float[Array, ""]:
        """chi² if the data far outnumber the unknowns, but never less than 1.

        The excess is shared among the degrees of freedom that the fit leaves, since the rest of it
        went into the model.
        """
        return 1 + jnp.maximum(self.energy - self.count, 0) / jnp.maximum(self.freedom, 1)

    def band_variance(self, overall: Array) -> Float[Array, " bands"]:
        """`overall`, except in bands that hold significantly more."""
        return significant_variance(self.band_energy, self.band_freedom, overall)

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
    parts = _bands(columns.reshape(*jnp.atleast_1d(rows).shape, -1))
    count = present.sum().astype(rows.dtype)
    sizes = _band_sizes(jnp.atleast_1d(rows).shape).astype(rows.dtype) * count / rows.size
    freedom = sizes - jnp.stack([jnp.sum(part[:, 1:] ** 2) for part in parts])
    energy = jnp.stack([jnp.sum(part[:, 0] ** 2) for part in parts])
    return Residual(
        energy.sum(), count, freedom.sum(), energy, freedom, [part[:, 1:] for part in parts]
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
    overall = residual._replace(freedom=residual.count - fitted).variance
    poor = too_large(residual.energy, residual.count, margin)
    poor |= concentrated(rows, present, overall * margin**2)
    chi = rms(residual.energy, residual.count)
    return Verdict(chi, jnp.sqrt(residual.mean_variance(overall)), poor)


def rms(energy: Array, count: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.where(energy == 0, 0, jnp.sqrt(jnp.where(energy == 0, 1, energy) / count))


def significant_variance(energy: Array, freedom: Array, otherwise: Array) -> Array:
    """`energy / freedom` where chance cannot explain its excess over the variance `otherwise`."""
    freedom = jnp.maximum(freedom, 1)
    found = energy / freedom
    low, high = (otherwise * _chi_squared_point(freedom, z) for z in _SIGNIFICANT)
    return otherwise + jnp.clip((found - low) / (high - low), 0, 1) * (found - otherwise)


def too_large(energy: Array, count: Array, margin: ArrayLike) -> Bool[Array, ""]:
    """The χ² test of the sum of squares of `count` rows."""
    count = jnp.maximum(count, 1).astype(energy.dtype)
    return energy > margin**2 * count * _chi_squared_point(count, _POOR)


def concentrated(rows: Array, present: Array, allowed: Array) -> Bool[Array, ""]:
    """Whether a short window has more than the `allowed` variance, in one series or over all.

    That is the mark of an event that the model lacks. No widening of `std` makes up for it.
    """
    samples = jnp.atleast_1d(rows).shape[-1]
    if samples < 2 * _WINDOW:
        return jnp.bool_(False)
    half = _WINDOW // 2

    def windows(values: Array) -> Array:
        values = jnp.pad(values.reshape(-1, samples), ((0, 0), (0, -samples % half)))
        halves = values.reshape(len(values), -1, half).sum(axis=-1)
        sums = halves[:, 1:] + halves[:, :-1]
        return jnp.concatenate([sums, sums.sum(axis=0, keepdims=True)])

    count = jnp.maximum(windows(present.astype(rows.dtype)), 1)
    energy = windows(jnp.where(present, rows, 0) ** 2)
    return (energy > allowed * count * _chi_squared_point(count, _POOR_WINDOW)).any()


def _bands(columns: Float[Array, "*series samples k"]) -> list[Float[Array, "rows k"]]:
    """An orthogonal transform of each column, split into bands of frequency along `samples`."""
    *_, samples, k = columns.shape
    spectrum = jnp.fft.rfft(columns.reshape(-1, samples, k), axis=1, norm="ortho")
    spectrum *= np.sqrt(_multiplicity(samples)).astype(columns.dtype)[None, :, None]
    parts = jnp.stack([spectrum.real, spectrum.imag], axis=-2).swapaxes(0, 1)
    return [band.reshape(-1, k) for band in jnp.split(parts, _edges(columns.shape[:-1]))]


def _band_sizes(shape: tuple[int, ...]) -> np.ndarray:
    """The degrees of freedom in each of the `_bands` of rows of this shape."""
    parts = np.split(_multiplicity(shape[-1]), _edges(shape))
    return np.prod(shape[:-1]) * np.array([part.sum() for part in parts])


def _multiplicity(samples: int) -> np.ndarray:
    """How many real numbers each term of a real Fourier transform holds."""
    return np.where(2 * np.arange(samples // 2 + 1) % samples == 0, 1, 2)


def _edges(shape: tuple[int, ...]) -> list[int]:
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
