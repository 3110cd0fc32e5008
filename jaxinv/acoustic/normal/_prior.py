"""What a fit believes before it sees the trace: the prior's mean and its spectrum."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _linalg

# The power of a log of impedance falls about as this power of frequency.
_SLOPE = 1.4
_CORNER = 1e-2  # radians a sample, below which it levels off
# Centres, in widths outside an end, of the bumps that stand for the unknown medium there.
_OUTSIDE = np.array([0.3, 1.0, 1.9])
_OUTSIDE_STD = 3  # of each bump, in units of the contrast
# How much of the smoothed log-impedance may come from there, and its reach in widths.
_END_ERROR, _END_REACH = 0.15, 1.0


def frequencies(size: int, dtype: DTypeLike) -> Float[Array, "1 frequency"]:
    """The angular frequencies of a real FFT, in radians a sample."""
    return jnp.asarray(2 * np.pi * np.fft.rfftfreq(size)[None], dtype)


def log_spectrum(size: int, dtype: DTypeLike) -> Float[Array, "1 frequency"]:
    """The power spectrum of a log-impedance whose reflection coefficients have unit variance."""

    def shape(omega: np.ndarray) -> np.ndarray:
        return (4 * np.sin(omega / 2) ** 2 + _CORNER**2) ** (-_SLOPE / 2)

    band = np.linspace(0, np.pi, 1001)
    variance = np.mean(np.sin(band / 2) ** 2 * shape(band))
    return jnp.asarray(shape(2 * np.pi * np.fft.rfftfreq(size))[None] / variance, dtype)


def difference_eigenvalues(traces: int, dtype: DTypeLike) -> Float[Array, "mode 1"]:
    """The summed squares of differences between neighbours, for each unit cosine along a line."""
    return jnp.asarray(4 * np.sin(np.pi * np.arange(traces)[:, None] / (2 * traces)) ** 2, dtype)


def gaussian_gain(size: int, width: Float[Array, ""]) -> Float[Array, "1 frequency"]:
    return jnp.exp(-0.5 * (width * frequencies(size, width.dtype)) ** 2)


def end_taper(
    samples: int, size: int, width: Float[Array, ""], noise: Float[Array, ""]
) -> Float[Array, "1 period"]:
    """The prior's relative weight: 1 inside, and less where it depends on what lies outside."""
    index = np.arange(size)[None]
    depth = jnp.asarray(np.minimum(index, samples - 1 - index).clip(0), width.dtype) / width
    return 1 / (1 + (_END_ERROR / noise) ** 2 * jnp.exp(-((depth / _END_REACH) ** 2)))


def smoothed(series: Float[Array, "trace n"], width: Float[Array, ""]) -> Float[Array, "trace n"]:
    """By a Gaussian, with the series mirrored at its ends."""
    samples = series.shape[-1]
    return fft.idct(gaussian_gain(2 * samples, width)[:, :samples] * fft.dct(series))


def unsmoothed(
    log_prior: Float[Array, "trace n"],
    width: Float[Array, ""],
    noise: Float[Array, ""],
    contrast: Float[Array, ""],
) -> Float[Array, "trace n"]:
    """The likeliest log-impedance that a Gaussian of `width` samples smooths to `log_prior`.

    It is a Wiener filter on the mirrored series. The prior may have been smoothed with another rule
    at its ends, or cut from a longer log, so what may leak in from outside is removed first.
    """
    samples, dtype = log_prior.shape[-1], log_prior.dtype
    gain = gaussian_gain(2 * samples, width)[:, :samples]
    power = contrast**2 * log_spectrum(2 * samples, dtype)[:, :samples]
    variance = gain**2 * power + noise**2
    unexplained = (1 - gain) * fft.dct(log_prior - log_prior[:, :1], norm="ortho")

    depth = (jnp.arange(samples, dtype=dtype)[None] + 0.5) / width
    bumps = jnp.exp(-0.5 * (depth + jnp.asarray(_OUTSIDE, dtype)[:, None]) ** 2)
    leaks = fft.dct(bumps, norm="ortho")
    leaks = jnp.concatenate([leaks, leaks.at[:, 1::2].multiply(-1)])  # and their mirror images
    normal = (leaks / variance) @ leaks.T + jnp.eye(len(leaks), dtype=dtype) / (
        _OUTSIDE_STD * contrast
    ) ** 2
    unexplained -= _linalg.solve(normal, leaks @ (unexplained / variance).T).T @ leaks

    return log_prior + fft.idct(gain * power / variance * unexplained, norm="ortho")
