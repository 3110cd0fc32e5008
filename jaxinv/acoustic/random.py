"""Random media with the statistics of real logs, for training and for tests."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinv.core import _checks, _sharding

__all__ = ["impedance"]

# Below this frequency, in cycles per sample, the spectrum of the reflectivity is flat.
_CORNER = 0.02
# The roughness of real rock changes over about this many samples.
_UNIT = 8.0


def impedance(
    key: PRNGKeyArray,
    samples: int,
    *,
    contrast: ArrayLike = 0.035,
    blueness: ArrayLike = 0.8,
    kurtosis: ArrayLike = 10.0,
) -> Float[Array, "samples"]:
    """A profile of equal-time layers, relative to the impedance above it. Map over keys for many.

    The reflectivity of real logs is blue, since a rise in impedance tends to be followed by a
    fall, and has heavy tails, since strong beds cluster. Here artanh r is Gaussian noise with the
    power spectrum (f² + 0.02²)^(blueness/2), f in cycles per sample, times a slowly varying
    log-normal amplitude. The defaults suit sediments blocked at 2 ms. There is no trend with depth.

    Args:
        key: From `jax.random.key`.
        samples: The number of layers.
        contrast: The rms of artanh r, which is about that of r. It sets the dtype.
        blueness: From 0, for white reflectivity, to 2, for white log-impedance.
        kurtosis: Of artanh r; at least 3, that of a Gaussian.
    """
    contrast = _checks.as_real("contrast", contrast, ndim=0)
    blueness = _checks.as_real("blueness", blueness, contrast.dtype, ndim=0)
    kurtosis = _checks.as_real("kurtosis", kurtosis, contrast.dtype, ndim=0)
    _checks.non_negative("contrast", contrast)
    _checks.require("blueness", blueness, lambda x: (x >= 0) & (x <= 2), "between 0 and 2")
    _checks.require("kurtosis", kurtosis, lambda x: (x >= 3) & (x < jnp.inf), "at least 3")
    return _impedance(key, contrast, blueness, kurtosis, _checks.count("samples", samples))


@functools.partial(_sharding.jit, static_argnames="samples")
def _impedance(
    key: Array, contrast: Array, blueness: Array, kurtosis: Array, samples: int
) -> Array:
    period = 2 * samples + 128  # long enough that the profile's two ends are unrelated
    frequency = jnp.fft.fftfreq(period, dtype=contrast.dtype)
    shapes = jnp.stack(
        [
            (frequency**2 + _CORNER**2) ** (blueness / 4),
            jnp.exp(-((jnp.pi * _UNIT * frequency) ** 2)),
        ]
    )
    shapes /= jnp.sqrt(jnp.mean(shapes**2, axis=1, keepdims=True))
    white = jax.random.normal(key, shapes.shape, contrast.dtype)
    steps, roughness = jnp.fft.ifft(jnp.fft.fft(white) * shapes).real[:, :samples]
    # A log-normal amplitude whose logarithm has variance s² multiplies kurtosis by exp(4s²).
    variance = jnp.log(kurtosis / 3) / 4
    amplitude = contrast * jnp.exp(jnp.sqrt(variance) * roughness - variance)
    return jnp.exp(2 * jnp.cumsum(amplitude * steps))
