"""A trace to its impulse response, as far as the wavelet allows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core import tikhonov
from jaxinv.core._doubts import Doubts
from jaxinv.core._failure import until_first_false

_DRAWS = 32
# A wavelet whose spectrum stays above this share of its peak can be undone exactly.
_WEAKEST = 1e-3
_BLUE = 0.6  # the power of a log's reflectivity rises about as this power of frequency
_LOCAL = 16  # samples either side, over which the strength of the echoes is judged


def deconvolve(
    traces: Float[Array, "*batch n"],
    wavelet: Float[Array, "*#batch taps"],
    noise: Array | None,
    doubts: Doubts = Doubts(),  # noqa: B008
) -> tuple[Float[Array, "*batch n"], Float[Array, "draws *batch n"]]:
    """Wiener's estimate of a white response, and random draws of its error.

    The estimate is NaN from where the wavelet first reaches a sample that is not finite. The
    noise in the draws has the correlation in `doubts`.
    """
    shape = traces.shape
    rows = traces.reshape(-1, shape[-1])
    noise = jnp.zeros_like(rows[:, 0]) if noise is None else noise.reshape(-1)
    # One wavelet for all stays unmapped, so that its matrix is factored once.
    axis = None if wavelet.ndim == 1 else 0
    wavelet = wavelet if axis is None else wavelet.reshape(-1, wavelet.shape[-1])
    response, errors = jax.vmap(_one, (0, axis, 0, None), (0, 1))(rows, wavelet, noise, doubts)
    return response.reshape(shape), errors.reshape(_DRAWS, *shape)


def _one(trace: Array, wavelet: Array, noise: Array, doubts: Doubts) -> tuple[Array, Array]:
    samples, half = len(trace), len(wavelet) // 2
    known = until_first_false(jnp.isfinite(trace))
    trace = jnp.where(known, trace, 0)
    whole = _convolution(wavelet, samples)
    # Late arrivals leak into the record's end. Under a narrow band, ignoring them would spoil it
    # all; under a full band it spoils only the end, and keeps `forward` exactly invertible.
    amplitude = jnp.abs(jnp.fft.rfft(jax.lax.stop_gradient(wavelet), 16 * len(wavelet)))
    narrow = amplitude.min() < _WEAKEST * amplitude.max()
    matrix = jnp.where(narrow | (np.arange(samples + half) < samples)[None], whole, 0)

    eps = jnp.finfo(trace.dtype).eps
    power = jnp.maximum(jnp.mean(trace**2), eps**2 * jnp.sum(wavelet**2))
    noise_power = jnp.maximum(noise**2, eps * power)
    response_power = jnp.maximum(power - noise_power, 0.01 * power) / jnp.sum(wavelet**2)

    random = np.random.default_rng(0)
    white = jnp.asarray(random.standard_normal((_DRAWS, samples + half)), eps.dtype)
    truths = jnp.sqrt(response_power) * _like_a_log(white, trace**2 / power, amplitude**2)
    errors = jnp.sqrt(noise_power) * random.standard_normal((_DRAWS, samples)).astype(eps.dtype)
    data = jnp.concatenate([trace[None], truths @ whole.T + doubts.coloured(errors)])
    alpha = noise_power / response_power
    estimates = jax.vmap(lambda row: tikhonov.solve(matrix, row, alpha=alpha).value)(data)

    usable = jnp.pad(known[half:], (0, min(half, samples)), constant_values=known[-1]) & (
        noise >= 0
    )
    response = jnp.where(usable, estimates[0, :samples], jnp.nan)
    return response, (estimates[1:] - truths)[:, :samples]


def _like_a_log(
    white: Float[Array, "draws unknowns"],
    loudness: Float[Array, "samples"],
    passed: Float[Array, "frequency"],
) -> Float[Array, "draws unknowns"]:
    """Stronger above the middle of the band that is `passed`, and where the trace is loud."""
    size = white.shape[-1]
    middle = jnp.average(jnp.linspace(0, 0.5, len(passed), dtype=passed.dtype), weights=passed)
    rise = jnp.maximum(np.fft.rfftfreq(size).astype(white.dtype) / middle, 1) ** (_BLUE / 2)
    padded = jnp.pad(loudness, (_LOCAL, _LOCAL + size - len(loudness)), mode="symmetric")
    local = jnp.convolve(
        padded, jnp.full(2 * _LOCAL + 1, 1 / (2 * _LOCAL + 1), white.dtype), "valid"
    )
    blue = jnp.fft.irfft(rise[None] * jnp.fft.rfft(white), size)
    return jnp.sqrt(jnp.maximum(local, 1))[None] * blue


def _convolution(wavelet: Float[Array, "taps"], samples: int) -> Float[Array, "samples unknowns"]:
    """The matrix from the response, and the half wavelet that follows the record, to the trace."""
    half = len(wavelet) // 2
    tap = np.arange(samples)[:, None] - np.arange(samples + half) + half
    return jnp.where((tap >= 0) & (tap <= 2 * half), wavelet[np.clip(tap, 0, 2 * half)], 0)
