"""Each trace to its own impedance against its own two-way time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.oblique._smoothing import blur, box_sum, pulse_width
from jaxinv.core import lattice

# How many standard deviations a reflection must stand above the noise.
_SIGNIFICANCE = 3.0


class Stripped(NamedTuple):
    """The impedance that each slowness sees, with multiples and transmission losses removed."""

    log_impedance: Float[Array, "slowness time"]  # relative to the top, just after each sample
    variance: Float[Array, "slowness time"]
    valid: Bool[Array, "slowness time"]
    status: Int[Array, "slowness"]  # of the lattice: why `valid` ends, unless through noise
    width: Float[Array, ""]  # of the low-pass filter, in samples


def strip(
    traces: Float[Array, "slowness time"],
    noise: Float[Array, "slowness"] | None,
    *,
    free_surface: bool,
    threshold: bool,
) -> Stripped:
    result = lattice.strip(traces, free_surface=free_surface, noise=noise)
    reflection = result.value
    steps = jnp.log((1 + reflection) / (1 - reflection))
    level = jnp.zeros_like(traces[:, 0]) if noise is None else noise
    width = pulse_width(jnp.where(result.valid, traces, 0), level)

    # Rounding, and the part of a shallow reflection that the filter moved before time zero.
    floor = 100 * jnp.finfo(traces.dtype).eps + 1e-6
    variance = jnp.broadcast_to(floor**2 + (width * steps[:, :1]) ** 2, steps.shape)
    logs = jnp.cumsum(steps, axis=-1)
    if result.std is not None:
        variance += jnp.minimum(jnp.nan_to_num(result.stats["cumulative_std"]), 1e3) ** 2
    if result.std is not None and threshold:
        quiet = _is_quiet(*jax.lax.stop_gradient((steps, 2 * result.std, width)))
        dropped = jnp.cumsum(jnp.where(quiet, steps, 0), axis=-1)
        # A gentle gradient is quiet everywhere, so drop no more than noise can have added up to.
        bound = 2 * jnp.sqrt(variance)
        logs -= jnp.clip(dropped, -bound, bound)
    return Stripped(logs, variance, result.valid, result.status, width)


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
    return blur(blur(values, weight), weight)


def resolution(width: Array) -> Array:
    """The width in samples that is left after `remove_ringing`."""
    return jnp.sqrt(width**2 + 4 * _ringing_weight(width))


def _ringing_weight(width: Array) -> Array:
    return jnp.clip(0.5 * (1 - width**2), 0, 0.25)
