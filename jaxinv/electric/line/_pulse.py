"""A sweep turned into the response to a short pulse."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks
from jaxinv.core.result import Status
from jaxinv.electric.line._grid import Grid, choose_grid, resample

# Coefficients of cos(kπ f / f_max), from the sharpest pulse to the one that rings least.
WINDOWS = {
    "none": (1.0,),
    "hamming": (0.54, 0.46),
    "hann": (0.5, 0.5),
    "blackman": (0.42, 0.5, 0.08),
}
_LARGEST_DC_ERROR = 0.02
_LARGEST_PRECURSOR = 0.05
UNALIASED = 0.76  # of the period 1/Δf; the rest stands for negative times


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
    dt: Float[Array, ""]
    unaliased: Bool[Array, "samples"]
    dc_error: Float[Array, ""]  # the standard error of the extrapolation to DC
    precursor: Float[Array, "traces"]  # the swing of the step response well before time zero

    @property
    def lacks_low_frequencies(self) -> Bool[Array, ""]:
        return self.dc_error > _LARGEST_DC_ERROR

    @property
    def acausal(self) -> Bool[Array, "traces"]:
        return self.precursor > _LARGEST_PRECURSOR

    @property
    def failures(self) -> list[tuple[Array, Status]]:
        return [
            (self.lacks_low_frequencies, Status.UNDETERMINED),
            (self.acausal[0], Status.RECORD_TOO_SHORT),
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
    """The traced form of the checks: harmless stand-ins for bad inputs, and the failures."""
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


@jax.jit(static_argnames="sampling")
def pulse_response(
    spectra: Complex[Array, "traces f"], frequency: Float[Array, "f"], sampling: Sampling
) -> Pulse:
    """Transform finite `spectra`. The response starts `sampling.lead` samples before time zero."""
    bins, lead, period = sampling.grid.bins, sampling.lead, sampling.period
    dtype = frequency.dtype
    position = frequency / frequency[-1] * bins
    regular, dc_error = resample(spectra, position, sampling.grid)
    weight = taper(sampling.window, jnp.linspace(0, 1, bins + 1, dtype=dtype))
    if sampling.oversample > 1:
        weight = weight.at[-1].multiply(0.5)  # the trapezoid rule, which irfft applies at Nyquist
    response = jnp.roll(jnp.fft.irfft(regular * weight[None], period), lead, axis=1)

    # Fading in keeps the window's ringing from leaving an offset in the step response.
    index = jnp.arange(lead + sampling.samples, dtype=dtype)
    fade = jnp.sin(jnp.pi * jnp.minimum(index / lead, 0.5)) ** 2
    early = jnp.cumsum(jax.lax.stop_gradient(response[:, -period // 8 :]), axis=1)
    return Pulse(
        response=response[:, : len(index)] * fade[None],
        dt=0.5 / (sampling.oversample * frequency[-1]),
        unaliased=index[: sampling.samples] * jnp.diff(position).max() <= UNALIASED * period,
        dc_error=dc_error,
        precursor=jnp.ptp(early, axis=1),
    )
