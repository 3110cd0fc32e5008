"""Short filters along the last axis, whose widths may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core._series import fast_length

Series = Float[Array, "*batch n"]


def blur(values: Series, weight: Array | float) -> Series:
    """One pass of the taps (w, 1 − 2w, w), which keeps the sum and adds a variance of 2w."""
    padded = _pad(values, 1, 1, "edge")
    return values + weight * (padded[..., 2:] + padded[..., :-2] - 2 * values)


def unsharpen(values: Series, boost: Float[Array, "*batch 1"]) -> Series:
    """The inverse of `blur` with the weight −`boost`, a two-sided exponential, for boosts to 1."""
    ratio = 2 * boost / (1 + 2 * boost + jnp.sqrt(1 + 4 * boost))
    reach, length = 8, values.shape[-1]
    padded = _pad(values, reach, reach, "edge")
    total, area = values, jnp.ones_like(ratio)
    for lag in range(1, reach + 1):
        pair = (padded[..., reach + side :][..., :length] for side in (lag, -lag))
        total, area = total + ratio**lag * jnp.add(*pair), area + 2 * ratio**lag
    return total / area


def low_pass(values: Series, width: Array) -> Series:
    """A Gaussian of any `width` up to an eighth of the length, with zeros beyond the ends."""
    length = values.shape[-1]
    size = fast_length(length + length // 2)
    spectra = jnp.fft.rfft(values, size)
    gain = jnp.exp(-2 * (jnp.pi * width * jnp.fft.rfftfreq(size, dtype=values.dtype)) ** 2)
    return jnp.fft.irfft(spectra * jnp.broadcast_to(gain, spectra.shape), size)[..., :length]


def box_sum(values: Series, reach: Array) -> Series:
    """The sum over the samples within the whole number `reach` of each."""
    length = values.shape[-1]
    total = _pad(jnp.cumsum(values, axis=-1), 1, 0, "constant")
    index = jnp.arange(length)
    ends = jnp.minimum(index + reach + 1, length), jnp.maximum(index - reach, 0)
    return total[..., ends[0]] - total[..., ends[1]]


def moving_average(values: Series, reach: int) -> Series:
    """The mean of the samples within `reach` of each, with the ends held."""
    padded = _pad(values, reach, reach, "edge")
    length = values.shape[-1]
    shifted = [padded[..., shift : shift + length] for shift in range(2 * reach + 1)]
    return sum(shifted[1:], shifted[0]) / len(shifted)


def diffuse(values: Series, variance: Series, mass: Series, steps: int = 8) -> Series:
    """Smooth by a variance that changes from cell to cell, keeping Σ mass·values.

    The variance is in cells², and is capped at two thirds of `steps`.
    """
    rate = jnp.minimum(jnp.minimum(variance[..., 1:], variance[..., :-1]) / (2 * steps), 1 / 3)
    conductance = rate * jnp.minimum(mass[..., 1:], mass[..., :-1])
    capacity = 1 / mass

    def step(_: int, values: Series) -> Series:
        flux = _pad(conductance * jnp.diff(values), 1, 1, "constant")
        return values + jnp.diff(flux) * capacity

    return jax.lax.fori_loop(0, steps, step, values)


def pulse_width(traces: Float[Array, "slowness n"], noise: Float[Array, "slowness"]) -> Array:
    """The width in samples of the Gaussian that would low-pass white reflections to this spectrum.

    It is read from the power of the second differences over that of the first, which is
    3 − u − u² − u³ with u = exp(−1/4σ²), and which slow trends hardly affect.
    """
    first = jnp.diff(_pad(traces, 1, 1, "edge"))
    hiss = jnp.sum(noise**2) * traces.shape[-1]
    # Beneath the noise, the estimate falls back to one sample and a bit.
    doubt = 0.1 * hiss + jnp.finfo(traces.dtype).tiny ** 0.25
    second_power = jnp.maximum(jnp.sum(jnp.diff(first) ** 2) - 6 * hiss, 0) + 0.8 * doubt
    first_power = jnp.maximum(jnp.sum(first**2) - 2 * hiss, 0) + doubt
    widths = np.geomspace(8, 0.3, 24)
    ratios = 3 - sum(np.exp(-power / (4 * widths**2)) for power in (1, 2, 3))
    table = jnp.asarray(np.stack([ratios, widths]), traces.dtype)
    return jnp.interp(second_power / first_power, *table)


def _pad(values: Series, before: int, after: int, mode: str) -> Series:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)], mode)
