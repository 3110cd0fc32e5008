"""A layered fluid to a shot gather, by a sum over discrete wavenumbers."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.oblique import _arguments
from jaxinv.acoustic.oblique._reflectivity import response, squared_slowness, vertical_slowness
from jaxinv.core import _checks, _sharding
from jaxinv.core._synthesis import synthesize
from jaxinv.core.transforms._bessel import fourier_bessel, j0

# Wavenumbers are summed this many at a time, which bounds the memory.
_BLOCK = 32
# The sum stops where the wavelet, or an evanescent wave, has fallen by this factor.
_NEGLIGIBLE = 1e-6
_MOST_WAVENUMBERS = 1_000_000


def forward(
    medium: Medium,
    offsets: Float[ArrayLike, "offset"],
    *,
    dt: ArrayLike,
    samples: int,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    source: str = "point",
    free_surface: bool = False,
    reference_frequency: ArrayLike = 1.0,
    wavenumbers: int | None = None,
) -> Float[Array, "offset time"]:
    """The upgoing pressure along the top of the first layer, without the direct wave.

    With R the plane-wave response at the slowness k/ω, and kz = ωq in the first layer,

        point:  P(r, ω) = (1/4π) ∫₀^∞ R J₀(kr) k dk / (i kz)
        line:   P(x, ω) = (1/2π) ∫₀^∞ R cos(kx) dk / (i kz)

    so a point source radiates wavelet(t − distance/c) / (4π·distance). At complex frequency the
    integral becomes a Fourier-Bessel series, which is exact inside a cylinder so wide that no echo
    from its wall arrives in time. Head waves, total reflections and all multiples are included.

    Args:
        medium: The layers, with or without loss. The first must have some thickness.
        offsets: The distance of each receiver from the source.
        dt: The sample interval.
        samples: The length of each trace.
        wavelet: Of odd length, with time zero at its centre. None gives the impulse response.
        source: "point" or "line".
        free_surface: Whether the top reflects, which turns R into R / (1 + R).
        reference_frequency: With loss, the frequency in Hz at which `speed` is the phase speed.
        wavenumbers: How many terms to sum. By default just enough, which needs concrete arguments.
            Under `jit`, `vmap` or `grad` give it: two or three times `samples` usually does. Too
            few raise an error that names the number, or give NaN if they cannot be counted.

    Returns:
        A trace for each offset.
    """
    medium = checked_medium("medium", medium, lossy=True)
    dtype = medium.speed.dtype
    offsets = _checks.as_real("offsets", offsets, dtype, ndim=1)
    _checks.finite("offsets", offsets)
    _checks.one_of("source", source, ("point", "line"))
    if not len(offsets):
        raise ValueError("offsets is empty.")
    if (thickness := _checks.concrete(medium.thickness)) is not None:
        _checks.positive("medium.thickness", thickness[:1])
    samples = _checks.count("samples", samples)
    arguments = (
        medium,
        offsets,
        _arguments.positive_number("dt", dt, dtype),
        _arguments.one_wavelet(wavelet, dtype),
        _arguments.positive_number("reference_frequency", reference_frequency, dtype),
    )
    with _sharding.eagerly():
        needed = _checks.concrete(_cylinder(*arguments, samples=samples)[1])
    return _forward(
        *arguments,
        samples=samples,
        blocks=math.ceil(_count(wavenumbers, needed) / _BLOCK),
        point=source == "point",
        free_surface=bool(free_surface),
    )


def _count(wavenumbers: int | None, needed: np.ndarray | None) -> int:
    if needed is None:
        if wavenumbers is None:
            raise ValueError("wavenumbers must be given inside jit, vmap or grad.")
        return _checks.count("wavenumbers", wavenumbers)
    if wavenumbers is not None:
        return _checks.count("wavenumbers", wavenumbers, least=math.ceil(needed))
    if needed > _MOST_WAVENUMBERS:
        raise ValueError(
            f"This gather needs {needed:.3g} wavenumbers. Check the units of medium, offsets and "
            "dt, and that the first layer is not far thinner than a wavelength."
        )
    return math.ceil(needed)


@functools.partial(_sharding.jit, static_argnames="samples")
def _cylinder(
    medium: Medium, offsets: Array, dt: Array, wavelet: Array | None, reference: Array, samples: int
) -> tuple[Array, Array]:
    """The radius beyond which nothing can matter, and how many of its modes the wavelet excites."""
    medium, offsets, dt, wavelet, reference = jax.lax.stop_gradient(
        (medium, offsets, dt, wavelet, reference)
    )
    # In cycles per sample: the interpolating kernel ends at 0.7, and repeats a wavelet's spectrum.
    band, reach = jnp.asarray(0.7, dt.dtype), 20
    if wavelet is not None:
        size = 4 * len(wavelet) + 256
        amplitude = jnp.abs(jnp.fft.rfft(wavelet, size))
        strong = amplitude > (_NEGLIGIBLE + 10 * jnp.finfo(dt.dtype).eps) * amplitude.max()
        highest = jnp.max(jnp.where(strong, jnp.fft.rfftfreq(size, dtype=dt.dtype), 1 / size))
        band, reach = jnp.where(highest < 0.48, highest, band), reach + len(wavelet) // 2
    slownesses = jnp.abs(squared_slowness(medium, (band / dt)[None, None], reference)) ** 0.5
    radius = 0.51 * (jnp.abs(offsets).max() + (samples + reach) * dt / slownesses.min())
    radius = jnp.maximum(radius, 1.02 * jnp.abs(offsets).max())
    decay = (
        -math.log(_NEGLIGIBLE) / (2 * medium.thickness[:1].sum()) if len(medium.thickness) else 0
    )
    largest = jnp.hypot(2 * jnp.pi * band / dt * slownesses[0].max(), decay)
    return radius, largest * radius / jnp.pi


@functools.partial(_sharding.jit, static_argnames=["samples", "blocks", "point", "free_surface"])
def _forward(
    medium: Medium,
    offsets: Float[Array, "offset"],
    dt: Float[Array, ""],
    wavelet: Float[Array, "taps"] | None,
    reference: Float[Array, ""],
    *,
    samples: int,
    blocks: int,
    point: bool,
    free_surface: bool,
) -> Float[Array, "offset time"]:
    radius, needed = _cylinder(medium, offsets, dt, wavelet, reference, samples=samples)
    count = blocks * _BLOCK
    if point:
        zeros, weights = fourier_bessel(count)
        scale = 1 / (4 * jnp.pi * radius**2)
    else:
        zeros, weights = (np.arange(count) + 0.5) * np.pi, np.ones(count)
        scale = 1 / (2 * radius)
    modes = jnp.asarray(np.stack([zeros, weights]).reshape(2, blocks, _BLOCK), dt.dtype)

    @jax.checkpoint
    def add(gather: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        wavenumber, weight = block

        def spectrum(frequency: Array) -> Array:
            frequency = frequency[None]
            slowness = wavenumber[:, None] / (2 * jnp.pi * frequency)
            top = vertical_slowness(squared_slowness(medium, frequency, reference)[0], slowness)
            upgoing = response(medium, slowness, frequency, reference, free_surface=free_surface)
            return upgoing / (2j * jnp.pi * frequency * top)

        # At a fixed wavenumber, unlike a fixed slowness, the response is causal.
        traces = synthesize(spectrum, dt=dt, samples=samples, wavelet=wavelet, causal=True)
        shapes = (j0 if point else jnp.cos)(jnp.outer(offsets, wavenumber)) * weight[None]
        return gather + jnp.matmul(shapes, traces, precision="highest"), None

    silence = jnp.zeros((len(offsets), samples), dt.dtype)
    gather = jax.lax.scan(add, silence, (modes[0] / radius, modes[1] * scale))[0]
    return jnp.where(needed <= 1.001 * count, gather, jnp.nan)
