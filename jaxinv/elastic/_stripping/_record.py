"""What a record says of itself: its noise, the width of its pulse, and its low frequencies.

Times are in samples, and traces are `[slowness, response, time]`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core._deconvolve import deconvolve
from jaxinv.core._doubts import Doubts
from jaxinv.core._failure import until_first_false
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core._series import fast_length

Traces = Float[Array, "slowness response time"]
Levels = Float[Array, "slowness response"]  # the std of each trace's noise

# No passive medium returns an arrival this strong, even under a free surface.
LARGEST_ARRIVAL = 2.0
# Differences of this order keep only the top fifth of the band, where low-passed data are empty.
_ORDER = 12
_BLOCK = 24  # samples, over which their power is averaged
# No arrival comes this soon after time zero. So few samples give the noise only to this factor.
_LEAD_IN, _LEAD_IN_FACTOR = 4, 2.5
# A stated noise stands unless the record shows this much more: about 3 std of the estimate.
_UNDERSTATED = 1.4
_ARRIVAL = 4.0  # std of the noise
_PRECURSOR = 5  # samples by which a pulse begins before it stands out of the noise
_SIGNIFICANT, _LONGEST_MEMORY = 3.0, 0.9  # of a measured correlation: in std, and its cap
# A pulse seems wider than this only because the medium is smooth.
_WIDEST_PULSE = 3.0
# The power of a step response at low frequency, over that at the pulse's own. It is 0.3 for white
# reflectivity under a Ricker wavelet, and at least e for one thin bed under a Gaussian.
_LEAST_LOW_POWER = 0.6
# Its power below one cycle in the record, over its typical power, which shows a sharper low cut.
# Together they refuse about 3% of short records of uncorrelated beds, which have the least of both.
_LEAST_LOWEST_POWER = 0.01


class Noise(NamedTuple):
    std: Levels
    memory: Float[Array, ""]  # the correlation of neighbouring samples

    @property
    def at_zero_frequency(self) -> Levels:
        """The white noise whose running sum drifts as fast."""
        return self.std * jnp.sqrt((1 + self.memory) / (1 - self.memory))


class Record(NamedTuple):
    traces: Traces  # low-passed impulse responses, zero where not usable
    usable: Bool[Array, "time"]
    noise: Noise
    drift: Traces  # the variance of the running sum of their errors
    pulse_width: Float[Array, ""]
    band_passed: Bool[Array, ""]  # with no wavelet to account for it


def read(
    traces: Traces, wavelet: Float[Array, "taps"] | None, stated: Levels | None, doubts: Doubts
) -> Record:
    traces, usable = _until_beyond(LARGEST_ARRIVAL if wavelet is None else jnp.inf, traces)
    noise = _noise(traces, usable, stated, doubts)
    width = _pulse_width(traces, noise)
    blur = jnp.minimum(width, _WIDEST_PULSE)
    if wavelet is None:
        time = np.arange(traces.shape[-1], dtype=traces.dtype)
        drift = noise.at_zero_frequency[..., None] ** 2 * time[None, None]
        return Record(traces, usable, noise, drift, blur, _is_band_passed(traces, noise, width))

    known = jnp.where(usable[None, None], traces, jnp.nan)
    responses, errors = deconvolve(known, wavelet, noise.at_zero_frequency)
    # They are low-passed again to the resolution of the data, so that they do not ring.
    traces, usable = _until_beyond(LARGEST_ARRIVAL, responses)
    traces = jnp.where(usable[None, None], _low_pass(traces, blur), 0)
    drift = jnp.mean(jnp.cumsum(_low_pass(errors, blur), axis=-1) ** 2, axis=0)
    return Record(traces, usable, noise, jax.lax.cummax(drift, axis=2), blur, jnp.bool_(False))


def _until_beyond(limit: float, traces: Traces) -> tuple[Traces, Bool[Array, "time"]]:
    """The traces, cut at the first sample that is not within `limit`, and the times kept."""
    usable = until_first_false((jnp.abs(traces) < limit).all(axis=(0, 1)))
    return jnp.where(usable[None, None], traces, 0), usable


def _noise(
    traces: Traces, usable: Bool[Array, "time"], stated: Levels | None, doubts: Doubts
) -> Noise:
    """The noise as stated, unless none is, or the record plainly holds more. Zero always stands."""
    relative = jnp.ones_like(traces[..., 0]) if stated is None else stated
    given = relative > 0
    scaled = traces * (given / jnp.where(given, relative, 1))[..., None]
    memory = jnp.asarray(doubts.neighbour_correlation, traces.dtype)
    if stated is not None and doubts.noise_correlation is None:
        memory = _memory(scaled)
    # At the Nyquist frequency first-order autoregressive noise is weaker than white noise.
    high = _high_frequency_power(scaled, usable) * (1 + memory) / (1 - memory)
    level = safe_sqrt(jnp.minimum(high, _LEAD_IN_FACTOR**2 * jnp.mean(scaled[..., :_LEAD_IN] ** 2)))
    if stated is not None:
        level = jnp.where(level < _UNDERSTATED, 1, level)
    return Noise(relative * level, memory)


def _high_frequency_power(traces: Traces, usable: Array) -> Float[Array, ""]:
    """The median over time, so that sharp arrivals do not count (Donoho and Johnstone 1994)."""
    blocks = (traces.shape[-1] - _ORDER) // _BLOCK
    if blocks < 1:
        return jnp.asarray(jnp.inf, traces.dtype)
    rough = jnp.diff(traces, _ORDER)[..., : blocks * _BLOCK] ** 2 / math.comb(2 * _ORDER, _ORDER)
    power = rough.reshape(-1, blocks, _BLOCK).mean(axis=(0, 2))
    whole = usable[_ORDER + _BLOCK - 1 :: _BLOCK][:blocks]
    return jnp.sort(jnp.where(whole, power, jnp.inf))[whole.sum() // 2]


def _memory(scaled: Traces) -> Float[Array, ""]:
    """The correlation of neighbours before the first arrival, if it is significant."""
    arrived = jnp.append((jnp.abs(scaled) > _ARRIVAL).any(axis=(0, 1)), True)
    quiet = jnp.arange(1, scaled.shape[-1]) < jnp.argmax(arrived) - _PRECURSOR
    now, before = (scaled[..., 1:] * quiet[None, None]), scaled[..., :-1]
    count = (quiet.sum() * scaled[..., 0].size).astype(scaled.dtype)
    memory = jnp.sum(now * before) / jnp.maximum(jnp.sum(now**2), jnp.maximum(count, 1) / 2)
    return jnp.where(
        memory * jnp.sqrt(count) > _SIGNIFICANT, jnp.minimum(memory, _LONGEST_MEMORY), 0
    )


def _pulse_width(traces: Traces, noise: Noise) -> Float[Array, ""]:
    """Of the Gaussian under which white reflectivity would be as rough as the traces."""
    floor = jnp.mean(noise.std**2)
    power = jnp.mean(traces**2) - floor
    roughness = jnp.mean(jnp.diff(traces, prepend=0) ** 2) - 2 * (1 - noise.memory) * floor
    known = (power > 0) & (roughness > 0)
    return jnp.sqrt(jnp.maximum(jnp.where(known, power / jnp.where(known, 2 * roughness, 1), 1), 1))


def _is_band_passed(traces: Traces, noise: Noise, pulse_width: Array) -> Bool[Array, ""]:
    """Whether the step responses lose power towards zero frequency, as those of rocks do not."""
    samples = traces.shape[-1]
    period = fast_length(4 * samples)
    angle = 2 * np.pi * np.fft.rfftfreq(period)[1:].astype(traces.dtype)
    fade = np.sin(np.pi / 2 * np.minimum(4 * np.linspace(1, 0, samples), 1)) ** 2
    steps = jnp.cumsum(traces, axis=-1) * fade.astype(traces.dtype)[None, None]
    spectra = jnp.fft.rfft(steps, period)[..., 1:]
    power = jnp.mean(spectra.real**2 + spectra.imag**2, axis=(0, 1))
    # The random walk of the noise, whose power levels off below one cycle in the record.
    walk = jnp.mean(noise.at_zero_frequency**2) * samples / (angle**2 / 2 + 5 / samples**2)
    relative = angle * pulse_width * 2**0.5

    def mean(values: Array, band: Array) -> Array:
        return jnp.sum(values * band) / band.sum()

    low, middle = relative < 1 / 4, (relative > 2 / 3) & (relative < 4 / 3)
    signal = mean(power - walk, middle)
    clear = signal > mean(walk, middle)
    # The walk has few terms at low frequency, so only half of it is sure to be there.
    lacking = mean(power - walk / 2, low) < _LEAST_LOW_POWER * signal
    lowest = mean(power, angle * samples <= 2 * np.pi)
    return clear & (lacking | (lowest * power.sum() < _LEAST_LOWEST_POWER * jnp.sum(power**2)))


def _low_pass(series: Float[Array, "... time"], width: Array) -> Float[Array, "... time"]:
    period = fast_length(series.shape[-1] + 10 * int(_WIDEST_PULSE))
    bell = jnp.exp(-0.5 * (2 * np.pi * np.fft.rfftfreq(period).astype(series.dtype) * width) ** 2)
    spectra = jnp.fft.rfft(series, period)
    smooth = jnp.fft.irfft(spectra * jnp.broadcast_to(bell, spectra.shape), period)
    return smooth[..., : series.shape[-1]]
