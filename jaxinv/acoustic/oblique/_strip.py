"""Each trace to its own impedance against its own two-way time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.oblique._smoothing import blur, box_sum, pulse_width
from jaxinv.core import lattice

# How many standard deviations a reflection must stand above the noise.
_SIGNIFICANCE = 3.0


class Noise(NamedTuple):
    """The errors of the traces, as the standard deviations of white noise with the same effect."""

    summed: Float[Array, "slowness"]  # on long sums, as ln Z is
    differenced: Float[Array, "slowness"]  # on differences, from which the pulse's width is read
    # After deconvolution: the whole variance of twice their running sum, lost frequencies included.
    drift: Float[Array, "slowness time"] | None = None


class Stripped(NamedTuple):
    """The impedance that each slowness sees, with multiples and transmission losses removed."""

    log_impedance: Float[Array, "slowness time"]  # relative to the top, just after each sample
    variance: Float[Array, "slowness time"]
    valid: Bool[Array, "slowness time"]
    status: Int[Array, "slowness"]  # of the lattice: why `valid` ends, unless through noise
    width: Float[Array, ""]  # of the low-pass filter, in samples
    boost: Float[Array, "slowness 1"]  # by which each trace was sharpened, for `unsharpen`


def strip(
    traces: Float[Array, "slowness time"],
    noise: Noise | None,
    *,
    free_surface: bool,
    threshold: bool,
    sharpen: bool,
) -> Stripped:
    level = jnp.zeros_like(traces[:, 0]) if noise is None else noise.differenced
    # No response exceeds 1, and a sample that does must not set the width.
    tame = jnp.where(jnp.abs(traces) <= 1, traces, 0)
    width = pulse_width(tame, level)
    boost = _boost(tame, level, width) if sharpen else jnp.zeros_like(traces[:, :1])
    sharpened = traces + (blur(tame, -boost) - tame)
    result = lattice.strip(sharpened, free_surface=free_surface, noise=noise and noise.summed)
    steps = jnp.log((1 + result.value) / (1 - result.value))

    # Rounding, and the part of a shallow reflection that the filter moved before time zero.
    floor = 100 * jnp.finfo(traces.dtype).eps + 1e-6
    variance = jnp.broadcast_to(floor**2 + (width * steps[:, :1]) ** 2, steps.shape)
    logs = jnp.cumsum(steps, axis=-1)
    if noise is not None:
        variance += _noise_variance(result.stats["cumulative_std"], noise)
    if result.std is not None and threshold:
        quiet = _is_quiet(*jax.lax.stop_gradient((steps, 2 * result.std, width)))
        dropped = jnp.cumsum(jnp.where(quiet, steps, 0), axis=-1)
        # A gentle gradient is quiet everywhere, so drop no more than noise can have added up to.
        bound = 2 * jnp.sqrt(variance)
        logs -= jnp.clip(dropped, -bound, bound)
    return Stripped(logs, variance, result.valid, result.status, width, boost)


def _noise_variance(white_std: Array, noise: Noise) -> Float[Array, "slowness time"]:
    """Of ln Z, from what the lattice finds for white noise."""
    variance = jnp.minimum(jnp.nan_to_num(white_std), 1e3) ** 2
    if noise.drift is None:
        return variance
    # Transmission losses amplify the drift as they do white noise.
    lossless = 4 * jnp.cumsum(jnp.broadcast_to(noise.summed[:, None] ** 2, variance.shape), axis=-1)
    return noise.drift * jnp.maximum(variance / jnp.where(lossless > 0, lossless, 1), 1)


def _boost(traces: Array, noise: Array, width: Array) -> Float[Array, "slowness 1"]:
    """How much to sharpen each trace while it is stripped.

    The lattice predicts a multiple from three low-passed pulses, but the data hold it low-passed
    once. Flattening the passband first cuts the ripple that this leaves to about a third.
    """
    curvature = 2 - 2 * jnp.cos(2 * jnp.pi * jnp.fft.rfftfreq(traces.shape[-1], dtype=traces.dtype))
    spectra = jnp.fft.rfft(traces)
    amplitude = jnp.sqrt(spectra.real**2 + spectra.imag**2 + 1e-12)
    # No frequency may come near total reflection, nor the noise outweigh the ripple.
    room = ((0.9 / amplitude - 1) / (curvature[None] + 1e-6)).min(axis=-1)
    wanted = jnp.minimum(width**2 / 2, 1) * jnp.clip((width - 0.7) / 0.3, 0, 1)
    return (jnp.clip(room, 0, wanted) / (1 + (noise / 1e-4) ** 2))[:, None]


def _is_quiet(steps: Array, std: Array, width: Array) -> Bool[Array, "slowness time"]:
    """The stretches in which no reflection stands above the noise.

    A low-passed reflection spans several samples, so it is detected by its sum and kept whole.
    """
    reach = jnp.round(1.2 * width).astype(int)
    loud = box_sum(steps, reach) ** 2 > (2 * reach + 1) * (_SIGNIFICANCE * std) ** 2
    return box_sum(loud.astype(jnp.int32), jnp.ceil(1.5 * width).astype(int)) == 0


def remove_ringing(values: Float[Array, "*batch n"], width: Array) -> Float[Array, "*batch n"]:
    """Low-pass data sharper than one sample, which ring when an arrival is off the grid."""
    weight = _ringing_weight(width)
    # As a loop, so that XLA does not recompute whatever produced the values once for each tap.
    return jax.lax.fori_loop(0, 2, lambda _, values: blur(values, weight), values)


def resolution(width: Array) -> Array:
    """The width in samples that is left after `remove_ringing`."""
    return jnp.sqrt(width**2 + 4 * _ringing_weight(width))


def _ringing_weight(width: Array) -> Array:
    return jnp.clip(0.5 * (1 - width**2), 0, 0.25)
