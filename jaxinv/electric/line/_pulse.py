"""A sweep turned into the response to a short pulse."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core.result import Status
from jaxinv.electric.line._grid import UNALIASED, Grid, choose_grid, resample

# Coefficients of cos(kπ f / f_max), from the sharpest pulse to the one that rings least.
WINDOWS = {
    "none": (1.0,),
    "hamming": (0.54, 0.46),
    "hann": (0.5, 0.5),
    "blackman": (0.42, 0.5, 0.08),
}
# An error in S11 of this size moves the impedance by about twice as much.
_LARGEST_DC_ERROR = 0.02
_LARGEST_PRECURSOR = 0.05
_NOISE_MARGIN = 3.0  # either may also reach this many times the noise, which `std` then covers
_WIDE_GAP = 1.5  # in bins: more than DC is missing
_QUIET = (0.8, 0.97)  # of the period: negative times, clear of the pulses on both sides
_FEWEST_BINS = 64  # for the quiet part to measure the noise
_MEDIAN_DEVIATE = 0.6745  # the median of |x| for a standard normal x


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The static sizes of a transform."""

    grid: Grid
    oversample: int
    samples: int  # kept from time zero on
    window: str

    @property
    def period(self) -> int:
        return 2 * self.grid.bins * self.oversample

    @property
    def lead(self) -> int:
        """The samples before time zero into which the window spreads a reflection at the port."""
        return self.oversample * min(16, self.grid.bins // 4)


class Pulse(NamedTuple):
    response: Float[Array, "traces lead+samples"]
    gap_response: Float[Array, "lead+samples"]  # one standard error of what lies below the sweep
    dt: Float[Array, ""]
    unaliased: Bool[Array, "samples"]
    noise: Float[Array, ""]  # in the first trace: as stated, or as measured if that is more
    dc_error: Float[Array, ""]  # the standard error of the extrapolation to DC
    precursor: Float[Array, "traces"]  # the swing of the step response well before time zero
    starts_too_high: Bool[Array, ""]
    wraps: Bool[Array, "traces"]  # echoes come later than the step of the sweep allows

    @property
    def failures(self) -> list[tuple[Array, Status]]:
        return [
            (self.starts_too_high, Status.UNDETERMINED),
            (self.wraps[0], Status.RECORD_TOO_SHORT),
        ]


def checked_sweep(
    name: str, data: ArrayLike, frequency: ArrayLike, *shapes: tuple[int, ...]
) -> tuple[Complex[Array, "f ..."], Float[Array, "f"]]:
    """Complex `data`, with one of `shapes` at each of a rising list of frequencies."""
    data = _checks.as_inexact(name, data)
    data = data.astype(jnp.result_type(data.dtype, jnp.complex64))
    frequency = _checks.as_real("frequency", frequency, jnp.finfo(data.dtype).dtype, ndim=1)
    allowed = [(len(frequency), *shape) for shape in shapes]
    if data.shape not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must have shape {wanted} to match frequency, not {data.shape}.")
    if len(frequency) < 8:
        raise ValueError(f"frequency must hold at least 8 points, but has {len(frequency)}.")
    _checks.non_negative("frequency", frequency)
    _checks.require("frequency", frequency, lambda f: np.diff(f, prepend=-1) > 0, "increasing")
    return data, frequency


def screened(
    data: Array, frequency: Float[Array, "f"], z0: Array
) -> tuple[Array, Float[Array, "f"], Array, list[tuple[Array, Status]]]:
    """The traced form of the checks: finite substitutes for bad inputs, and the failures."""
    rising = (frequency[0] >= 0) & jnp.all(jnp.diff(frequency) > 0) & jnp.isfinite(frequency[-1])
    physical, finite = rising & jnp.all(jnp.isfinite(z0) & (z0 > 0)), jnp.isfinite(data).all()
    frequency = jnp.where(physical, frequency, jnp.arange(1, len(data) + 1, dtype=z0.dtype))
    failures = [(~finite, Status.NON_FINITE), (~physical, Status.NOT_PHYSICAL)]
    return jnp.where(finite, data, 0), frequency, jnp.where(physical, z0, 1), failures


def plan(
    frequency: Array | np.ndarray, window: str, oversample: int, samples: int | None
) -> Sampling:
    _checks.one_of("window", window, WINDOWS)
    oversample = _checks.count("oversample", oversample)
    default = 3 * (len(frequency) - 1) * oversample // 2
    samples = default if samples is None else _checks.count("samples", samples)
    sampling = Sampling(choose_grid(frequency), oversample, samples, window)
    if samples > (most := sampling.period - sampling.lead):
        raise ValueError(f"samples must be at most {most} at this frequency step, not {samples}.")
    return sampling


def taper(window: str, fraction: Float[Array, "f"]) -> Float[Array, "f"]:
    """The weight of each frequency, given as a `fraction` of the highest."""
    terms = [c * jnp.cos(k * jnp.pi * fraction) for k, c in enumerate(WINDOWS[window])]
    return jnp.stack(terms).sum(axis=0)


def transform(regular: Complex[Array, "*traces bins+1"], sampling: Sampling) -> Array:
    """One period of the windowed response, from `sampling.lead` samples before time zero."""
    fraction = jnp.linspace(0, 1, regular.shape[-1], dtype=regular.real.dtype)
    weight = taper(sampling.window, fraction)
    if sampling.oversample > 1:
        weight = weight.at[-1].multiply(0.5)  # the trapezoid rule, which irfft applies at Nyquist
    windowed = regular * jnp.broadcast_to(weight, regular.shape)
    return jnp.roll(jnp.fft.irfft(windowed, sampling.period), sampling.lead, axis=-1)


@_sharding.jit(static_argnames="sampling")
def pulse_response(
    spectra: Complex[Array, "traces f"],
    frequency: Float[Array, "f"],
    noise: Float[Array, ""] | None,
    sampling: Sampling,
) -> Pulse:
    """Transform finite `spectra`. The response starts `sampling.lead` samples before time zero."""
    lead, period = sampling.lead, sampling.period
    position = frequency / frequency[-1] * sampling.grid.bins
    regular, gap = resample(spectra, position, sampling.grid)
    response = transform(jnp.concatenate([regular, gap.error[None]]), sampling)
    noise = jnp.maximum(_measured_noise(regular[0]), 0 if noise is None else noise)

    early = jnp.cumsum(response[:-1, -period // 8 :], axis=1)
    precursor = jnp.ptp(early, axis=1)
    margin = _NOISE_MARGIN * noise
    tolerated = jnp.maximum(_LARGEST_DC_ERROR, margin)
    unexplained = gap.unexplained > tolerated
    wraps = (precursor > jnp.maximum(_LARGEST_PRECURSOR, margin)) | unexplained

    # Fading in keeps the window's ringing from leaving an offset in the step response.
    index = jnp.arange(lead + sampling.samples, dtype=frequency.dtype)
    fade = jnp.sin(jnp.pi * jnp.minimum(index / lead, 0.5)) ** 2
    response = response[:, : len(index)] * fade[None]
    return Pulse(
        response=response[:-1],
        gap_response=response[-1],
        dt=0.5 / (sampling.oversample * frequency[-1]),
        unaliased=index[: sampling.samples] * jnp.diff(position).max() <= UNALIASED * period,
        noise=noise,
        dc_error=gap.dc_error,
        precursor=precursor,
        starts_too_high=(position[0] > _WIDE_GAP) & (unexplained | (gap.dc_error > tolerated)),
        wraps=wraps,
    )


def _measured_noise(regular: Complex[Array, "bins+1"]) -> Float[Array, ""]:
    """The noise in each part of a spectrum, from the median of its response at negative times."""
    bins = len(regular) - 1
    if bins < _FEWEST_BINS:
        return jnp.zeros((), regular.real.dtype)
    # This weight leaves out both ends of the band, whose errors ring at all times.
    weight = np.sin(np.linspace(0, np.pi, bins + 1)) ** 2
    response = jnp.fft.irfft(regular * jnp.asarray(weight, regular.real.dtype))
    first, last = (round(2 * bins * share) for share in _QUIET)
    gain = float(np.linalg.norm(weight)) / bins
    return jnp.median(jnp.abs(response[first:last])) / (_MEDIAN_DEVIATE * gain)
