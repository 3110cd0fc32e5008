"""A shot gather to plane waves, and on to speed and density."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique import _arguments, _doubts
from jaxinv.acoustic.oblique._invert import (
    Setting,
    checked_setting,
    first_and_changes,
    invert_responses,
    widened,
)
from jaxinv.acoustic.oblique._strip import Noise
from jaxinv.core import _checks, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core._series import fast_length
from jaxinv.core.result import Result, Status
from jaxinv.core.transforms._slant import as_taper, fade, gather_and_offsets, stack

# The inversion is repeated on this share of the aperture and the record, to see what they cost.
_SHRUNK = 0.9
# The aperture is too small where that changes a speed or a density by more than this.
_APERTURE_ERROR = 0.05
# Noise is carried through the stack by this many fixed draws.
_DRAWS = 8


def plane_waves(
    gather: Float[ArrayLike, "*batch offset time"],
    offsets: Float[ArrayLike, "offset"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: ArrayLike,
    top_speed: ArrayLike,
    source: str = "point",
    taper: ArrayLike = 0.1,
) -> Float[Array, "*batch slowness time"]:
    """The traces of `oblique.forward` that a gather holds: R(p, τ) = 2q ∂/∂τ of its slant stack.

    Here q is the vertical slowness at the top, and the wavelet stays as it is. A trace is exact
    while τ < X·(1/c − p) and τ + pX is within the record, where X is the untapered aperture and c
    the highest speed. Past that it is good as far as the taper hides the ends.

    Args:
        gather: Scaled as `forward` gives it, without the direct wave.
        offsets: Of each trace. They should start near zero and be closer than 1 / (f·(1/c + p))
            at the highest frequency f.
        slowness: Of the plane waves wanted, below 1/`top_speed`.
        dt: The sample interval.
        top_speed: In the layer that holds the source and receivers.
        source: "point" or "line".
        taper: The share of the aperture, and of the record, that a cosine fades out.
    """
    gather, offsets = gather_and_offsets(gather, offsets)
    top_speed = _arguments.positive_number("top_speed", top_speed, gather.dtype)
    slowness = _checks.as_real("slowness", slowness, ndim=1)
    _checks.one_of("source", source, ("point", "line"))
    return _plane_waves(
        gather,
        offsets,
        _arguments.incident_slowness(slowness, top_speed, gather.dtype),
        _arguments.positive_number("dt", dt, gather.dtype),
        top_speed,
        as_taper(taper, gather),
        source=source,
    )


def invert(
    gather: Float[ArrayLike, "offset time"],
    offsets: Float[ArrayLike, "offset"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    dz: ArrayLike,
    layers: int,
    noise: ArrayLike | None = None,
    source: str = "point",
    free_surface: bool = False,
    taper: ArrayLike = 0.1,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Medium]:
    """Speed and density from one gather: `plane_waves`, then `oblique.invert`.

    The gather must hold its lowest frequencies, or lose them only to a stated low cut. For a
    wavelet such as Ricker's, pass its `plane_waves` to `oblique.fit`.

    Args:
        gather: Scaled as `forward` gives it, without the direct wave.
        offsets: Of each trace, as for `plane_waves`.
        slowness: The two or more plane waves to extract. Larger ones separate speed from density
            better, but need more aperture.
        dt: The sample interval.
        top_speed: In the layer that holds the source and receivers.
        top_density: In the same layer.
        dz: The thickness of the layers returned.
        layers: How many to return, counting the half-space.
        noise: The standard deviation of a sample of the gather.
        source: "point" or "line".
        free_surface: Whether the gather holds the multiples of a free surface.
        taper: The share of the aperture, and of the record, that a cosine fades out.
        wavelet: The source and the sensor's response together, of odd length with time zero at
            the centre. None means an impulse response, possibly low-passed.
        wavelet_std: The relative error of the source's strength. Like the next two, it widens
            `std` and leaves the value alone.
        phase_std: The error of the source's phase, in degrees.
        top_std: The relative error of `top_speed`, and of `top_density`.
        noise_correlation: The length L in samples of a correlation exp(−lag / L) of the noise.

    Returns:
        As `oblique.invert`. `std` also covers the change when a tenth of the aperture and record
        is left out, which is `stats["aperture_error"]`. Layers are not `valid`, and the status is
        `RECORD_TOO_SHORT`, below where that exceeds 5% or the rays emerge outside the gather.
    """
    gather, offsets = gather_and_offsets(_checks.as_real("gather", gather, ndim=2), offsets)
    setting = checked_setting(gather, dt=dt, top_speed=top_speed, top_density=top_density, dz=dz)
    slowness = _arguments.incident_slowness(slowness, setting.top_speed, gather.dtype)
    _arguments.at_least_two(slowness)
    _checks.one_of("source", source, ("point", "line"))
    if noise is not None:
        noise = _checks.as_real("noise", noise, gather.dtype, ndim=0)
        _checks.non_negative("noise", noise)
    doubts = checked_doubts(
        gather.dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    if noise is None and doubts.noise_correlation is not None:
        raise ValueError("noise_correlation needs noise, the size of the errors in the gather.")
    result = _invert(
        gather,
        offsets,
        slowness,
        setting,
        as_taper(taper, gather),
        noise,
        _arguments.one_wavelet(wavelet, gather.dtype),
        doubts,
        layers=_checks.count("layers", layers),
        source=source,
        free_surface=bool(free_surface),
    )
    return report(result)


@functools.partial(_sharding.jit, static_argnames="source")
def _plane_waves(
    gather: Array,
    offsets: Array,
    slowness: Array,
    dt: Array,
    top_speed: Array,
    taper: Array,
    *,
    source: str,
) -> Float[Array, "*batch slowness time"]:
    samples = gather.shape[-1]
    size = fast_length(samples + 16)
    remaining = jnp.arange(samples, 0, -1, dtype=dt.dtype)
    # Even untapered, the end of the record is rounded off, or its derivative would ring.
    faded = gather * jnp.broadcast_to(
        fade(remaining, jnp.maximum(taper * samples, 8)), gather.shape
    )
    spectra = jnp.fft.rfft(faded, size)
    rate = 2j * jnp.pi * jnp.fft.rfftfreq(size, dtype=dt.dtype) / dt
    slope = jnp.fft.irfft(spectra * jnp.broadcast_to(rate, spectra.shape), size)[..., :samples]
    symmetry = "axial" if source == "point" else "mirror"
    stacked = stack(slope, offsets, slowness, dt, taper, symmetry=symmetry)
    vertical = jnp.sqrt(top_speed**-2 - slowness**2)
    return 2 * stacked * jnp.broadcast_to(vertical[:, None], stacked.shape)


@functools.partial(_sharding.jit, static_argnames=["layers", "source", "free_surface"])
def _invert(
    gather: Array,
    offsets: Array,
    slowness: Array,
    setting: Setting,
    taper: Array,
    noise: Array | None,
    wavelet: Array | None,
    doubts: Doubts,
    *,
    layers: int,
    source: str,
    free_surface: bool,
) -> Result[Medium]:
    finite = jnp.isfinite(gather).all()
    gather = jnp.where(jnp.isfinite(gather), gather, 0)
    aperture, samples = jnp.abs(offsets).max(), gather.shape[-1]
    places = jnp.abs(offsets) / aperture, jnp.arange(samples, dtype=gather.dtype) / samples
    near, early = (fade(_SHRUNK - place, _SHRUNK * jnp.maximum(taper, 0.05)) for place in places)
    gathers = jnp.stack([gather, gather * jnp.outer(near, early)])
    if noise is not None:
        white = jax.random.normal(jax.random.key(0), (_DRAWS, *gather.shape), gather.dtype)
        gathers = jnp.concatenate([gathers, gather[None] + noise * doubts.coloured(white)])
    traces = _plane_waves(
        gathers, offsets, slowness, setting.dt, setting.top_speed, taper, source=source
    )
    lost = None
    if wavelet is not None:
        traces, lost = _deconvolved(traces, wavelet)
    setting = setting._replace(dt=jnp.where(doubts.physical, setting.dt, jnp.nan))

    def direct(traces: Array, factor: Array) -> Result[Medium]:
        # The plane waves were scaled by the vertical slowness at the stated top speed.
        squared_sine = (slowness * setting.top_speed) ** 2
        scale = safe_sqrt((factor**-2 - squared_sine) / (1 - squared_sine))
        moved = setting._replace(top_speed=setting.top_speed * factor)
        return invert_responses(
            traces * scale[:, None], slowness, moved, lost, layers=layers, free_surface=free_surface
        )

    cases, factors = _doubts.alternatives(traces[0], doubts)
    doubted = len(cases) - 1
    cases = jnp.concatenate([cases, traces[1:]])
    factors = jnp.pad(factors, (0, len(traces) - 1), constant_values=1)
    result, changes = first_and_changes(jax.vmap(direct)(cases, factors))
    by_aperture, by_noise = changes[doubted], jnp.sum(changes[doubted + 1 :] ** 2, axis=0) / _DRAWS
    variance = _doubts.variance_of(changes[:doubted], doubts) + by_aperture**2 + by_noise
    result = widened(result, variance)

    # What the noise does to the smaller gather is no fault of the aperture.
    allowed = _APERTURE_ERROR + 3 * jnp.sqrt(by_noise)
    emerges = _emerges(result.value.speed, slowness, setting, aperture, samples)
    covered = until_first_false(emerges & (jnp.abs(by_aperture) < allowed).all(axis=0))
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (result.ok & ~covered[-1], Status.RECORD_TOO_SHORT),
        otherwise=result.status,
    )
    stats = result.stats | {"aperture_error": jnp.abs(by_aperture).max(axis=0)}
    valid = result.valid & covered & finite
    return dataclasses.replace(result, status=status, valid=valid, stats=stats)


def _deconvolved(
    traces: Float[Array, "cases slowness time"], wavelet: Array
) -> tuple[Float[Array, "cases slowness time"], Noise]:
    """All cases, damped for the noise that the stack leaves at low frequencies."""
    sums = jnp.cumsum(traces[2:] - traces[:1], axis=-1)
    level = safe_sqrt(2 * jnp.sum(sums**2, axis=(0, 2)) / _DRAWS) / traces.shape[-1]
    one = functools.partial(_doubts.impulse_responses, wavelet=wavelet, noise=Noise(level, level))
    responses, noise = jax.vmap(one)(traces)
    return responses, jax.tree.map(lambda leaf: leaf[0], noise)


def _emerges(
    speed: Array, slowness: Array, setting: Setting, aperture: Array, samples: int
) -> Bool[Array, "layers"]:
    """Whether two rays that reflect at the top of each layer come up within the gather."""
    sine = jnp.abs(slowness[:, None]) * speed[None]
    path = 2 * setting.dz / jnp.sqrt(jnp.maximum(1 - sine**2, 1e-6))
    legs = jnp.stack([path * sine / aperture, path / speed[None] / (samples * setting.dt)])
    return ((jnp.cumsum(legs, axis=-1) - legs).max(axis=0) < 1).sum(axis=0) >= 2
