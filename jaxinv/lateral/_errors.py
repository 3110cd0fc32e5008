"""What the stripping methods share: the removal of a wavelet, and the errors of the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _linalg
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core._propagate import linearised_variances, safe_sqrt
from jaxinv.core.result import Result, Status
from jaxinv.fitting._trust import MARGIN
from jaxinv.lateral import _aperture, _arguments, _basis
from jaxinv.lateral._basis import along

_LARGEST_STD = 0.1  # of a logarithm, from noise; there `valid` ends
_LARGEST_LOSS = 0.3  # of the steps above a depth, to a wavelet's lack of low frequencies; likewise
_REACH = 8  # samples over which a low-pass may blur a step without counting as such a loss
# Variances are averaged over neighbouring traces, so few probes serve: 512 traces' worth, up to 8.
_PROBED_TRACES, _MOST_PROBES = 512, 8
_WINDOW = 2.0  # the std in cells of that average
_SPREAD = 0.3  # the share of a variance that is spread evenly along its depth
# The prior of the response, tuned on smooth bodies, random beds and real logs:
_CROSSOVER = 2.0  # the squared frequency between its bands, over the wavelet's mean square one
_BLUENESS = 2.0  # the power of the high band, over that of the finest detail that is recorded
_DETAIL_ORDER = 4  # of the differences in time that pick out that detail
_DETAIL_WINDOW = 3.0  # samples


class Recording(NamedTuple):
    """What the user states about the traces."""

    noise: Float[Array, ""] | None
    wavelet: Float[Array, "taps"] | None
    doubts: Doubts

    @property
    def wants_std(self) -> bool:
        return self.noise is not None or self.wavelet is not None or self.doubts.declared


class Stripped(NamedTuple):
    """A method's answer for an impulse response."""

    result: Result[Any]  # whose value is one positive field `[*lateral, depth]`, or a dict of them
    unresolved: Any  # like the value: the squared relative error that the lateral filter leaves
    time: Float[Array, "depth"]  # the latest two-way time to each depth, in samples


# Of the traces, the times at which they are finite, the variance of their noise at low frequencies,
# and factors on the speed and density at the top.
Method = Callable[[Array, Bool[Array, "time"], Float[Array, ""], Float[Array, "2"]], Stripped]


def checked_recording(dtype: Any, noise: Any, wavelet: Any, **doubts: Any) -> Recording:
    if noise is not None:
        _checks.non_negative("noise", noise := _checks.as_real("noise", noise, dtype, ndim=0))
    if wavelet is not None:
        wavelet = _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1), dtype)
        if (taps := _checks.concrete(wavelet)) is not None and not taps.any():
            raise ValueError("wavelet must not be zero throughout.")
    return Recording(noise, wavelet, checked_doubts(dtype, **doubts))


def strip(
    method: Method, traces: Float[Array, "angles *lateral time"], recording: Recording
) -> Result[Any]:
    """The result of `method`, with `std` and `stats["noise"]`, and `valid` where noise allows."""
    physical = recording.doubts.physical & (recording.noise is None or recording.noise >= 0)
    for leaf in jax.tree.leaves(recording):
        physical &= jnp.isfinite(leaf).all()
    recording = jax.tree.map(lambda leaf: jnp.where(physical, leaf, 1), recording)
    traces, finite = _arguments.made_finite(traces)
    (noise, wavelet, doubts), dtype, samples = recording, traces.dtype, traces.shape[-1]

    # The filter is set by the noise in the band that marching amplifies.
    colouring = doubts.coloured(jnp.eye(samples, dtype=dtype))
    estimated = jax.vmap(_aperture.noise_variance)(traces).mean() / _low_gain(colouring)
    variance = estimated if noise is None else noise**2
    shaping = None if wavelet is None else _shaping(traces, finite, wavelet, variance, colouring)
    if shaping is not None:
        colouring, finite = along(shaping.matrix, colouring, -1), shaping.finite
    low_variance = variance * _low_gain(colouring)

    def answer(white: Array, lost: Array, source: Array, top: Array) -> tuple[Any, Stripped]:
        moved = traces
        if recording.wants_std:
            moved += doubts.coloured(white) + source[0] * traces
        if doubts.phase_std is not None:
            moved += source[1] * along(_hilbert_matrix(samples), traces, -1)
        if shaping is not None:
            moved = along(shaping.matrix, moved, -1)
            moved += jnp.broadcast_to(shaping.loss @ lost, moved.shape)
        found = method(moved, finite, low_variance, jnp.exp(top))
        return jax.tree.map(jnp.log, found.result.value), found

    pair = jnp.zeros(2, dtype)
    lost = jnp.zeros(0 if shaping is None else shaping.loss.shape[1], dtype)
    inputs = (jnp.zeros_like(traces), lost, pair, pair)
    if recording.wants_std:
        # Noise that the data themselves show counts, whatever was stated.
        level = safe_sqrt(jnp.maximum(variance, estimated / MARGIN**2))
        stds = (level, None if shaping is None else 1.0, _source_std(doubts), doubts.top_std)
        probes = int(np.clip(_PROBED_TRACES * samples // traces[0].size, 2, _MOST_PROBES))
        _, found, parts = linearised_variances(
            answer, inputs, stds, probes=probes if shaping is None else _MOST_PROBES
        )
        result = _with_std(found, parts, shaping)
    else:
        result = answer(*inputs)[1].result
    return dataclasses.replace(
        result,
        status=first_failure((~physical, Status.NOT_PHYSICAL), otherwise=result.status),
        valid=result.valid & physical,
        stats=result.stats | {"noise": safe_sqrt(variance)},
    )


class _Shaping(NamedTuple):
    matrix: Float[Array, "time time"]  # from a trace to the estimate of its impulse response
    loss: Float[Array, "time echoes"]  # from unit white noise to a draw of what that estimate lacks
    finite: Bool[Array, "time"]
    kept: Bool[Array, "time"]  # whether steps above each time keep their size down to it


def _shaping(
    traces: Array, finite: Array, wavelet: Array, variance: Array, colouring: Array
) -> _Shaping:
    """Wiener's filter. All traces share it, lest it add lateral variation."""
    samples, half, dtype = traces.shape[-1], len(wavelet) // 2, traces.dtype
    # Echoes from below the record leak into its end, so they are unknowns too.
    tap = np.arange(samples)[:, None] - np.arange(samples + half) + half
    inside = (tap >= 0) & (tap <= 2 * half) & finite[:, None]
    convolution = jnp.where(inside, wavelet[np.clip(tap, 0, 2 * half)], 0)

    # Rounding counts as noise, which bounds the condition of the normal equations.
    eps = jnp.finfo(dtype).eps
    rounding = eps**0.5 * (jnp.mean(traces**2) + eps**2 * jnp.sum(wavelet**2))
    errors = variance * colouring.T @ colouring + rounding * jnp.eye(samples, dtype=dtype)
    echoes = _echo_root(traces.reshape(-1, samples), wavelet, errors)
    recorded = convolution @ echoes
    matrix = echoes[:samples] @ _linalg.solve(recorded @ recorded.T + errors, recorded).T

    loss = matrix @ convolution - jnp.eye(samples, samples + half, dtype=dtype)
    missing = jnp.abs(jnp.tril(jnp.cumsum(loss, axis=0)).sum(axis=1))
    kept = until_first_false(missing < _LARGEST_LOSS * (np.arange(samples, dtype=dtype) + _REACH))
    return _Shaping(matrix, loss @ echoes, finite, kept)


def _echo_root(
    traces: Float[Array, "traces time"], wavelet: Float[Array, "taps"], errors: Array
) -> Float[Array, "echoes echoes"]:
    """A root of the prior covariance of the response, in two bands that meet within the wavelet's.

    The low band has the traces' mean power. The high band goes on as the traces' finest detail
    does at each time, so it is strong among thin beds and weak in a smooth body.
    """
    samples, echoes, dtype = traces.shape[-1], traces.shape[-1] + len(wavelet) // 2, traces.dtype

    def power(order: int, reach: float) -> Float[Array, "echoes"]:
        difference = np.diff(np.eye(samples, dtype=dtype), order, axis=0)
        lag = np.subtract.outer(np.arange(echoes), np.arange(len(difference)) + order / 2)
        window = jax.nn.softmax(jnp.asarray(-0.5 * (lag / reach) ** 2, dtype), axis=1)
        total = window @ jnp.mean((traces @ difference.T) ** 2, axis=0)
        noise = window @ jnp.sum(difference @ errors * difference, axis=1)
        # What the noise may hide is kept, so that it cannot shut the filter altogether.
        hidden = noise * (2 / len(traces)) ** 0.5 / 2
        signal = (total - noise + jnp.hypot(total - noise, hidden)) / 2
        return signal / jnp.sum(jnp.diff(jnp.pad(wavelet, order), order) ** 2)

    cosines = _basis.cosine_matrix(echoes).astype(dtype)
    middle = jnp.sum(jnp.diff(jnp.pad(wavelet, 1)) ** 2) / jnp.sum(wavelet**2)
    rate = (2 * np.sin(np.arange(echoes, dtype=dtype) * np.pi / (2 * echoes))) ** 2
    high = rate**2 / (rate**2 + (_CROSSOVER * middle) ** 2)
    low_power, high_power = (
        power(0, np.inf),
        _BLUENESS * power(min(_DETAIL_ORDER, samples - 1), _DETAIL_WINDOW),
    )
    return cosines.T * jnp.sqrt(jnp.outer(low_power, 1 - high) + jnp.outer(high_power, high))


def _with_std(found: Stripped, parts: list[Any], shaping: _Shaping | None) -> Result[Any]:
    """`parts` are the variances of the logarithms: first the random ones, then the systematic."""
    result, random = found.result, 1 if shaping is None else 2
    scatter = jax.tree.map(lambda *each: _averaged(sum(each[1:], each[0])), *parts[:random])
    unresolved = jax.tree.map(_averaged, found.unresolved)
    total = jax.tree.map(lambda *each: sum(each), scatter, unresolved, *parts[random:])
    std = jax.tree.map(lambda value, variance: value * safe_sqrt(variance), result.value, total)

    by_depth = jnp.stack(
        [x.reshape(-1, x.shape[-1]).mean(axis=0) for x in jax.tree.leaves(scatter)]
    )
    clear = (by_depth < _LARGEST_STD**2).all(axis=0)
    if shaping is not None:
        clear &= shaping.kept.all() | (found.time < shaping.kept.sum())
    valid = result.valid & jnp.broadcast_to(until_first_false(clear), result.valid.shape)
    return dataclasses.replace(result, valid=valid, std=std)


def _averaged(variance: Float[Array, "*lateral depth"]) -> Float[Array, "*lateral depth"]:
    for axis, points in enumerate(variance.shape):
        window = np.exp(-0.5 * (np.subtract.outer(*[np.arange(points)] * 2) / _WINDOW) ** 2)
        variance = along(window / window.sum(axis=1, keepdims=True), variance, axis)
    level = variance.mean(axis=range(variance.ndim - 1), keepdims=True)
    return (1 - _SPREAD) * variance + _SPREAD * level


def _source_std(doubts: Doubts) -> Float[Array, "2"] | None:
    """Of the source's strength, and of its phase in radians."""
    if doubts.wavelet_std is None and doubts.phase_std is None:
        return None
    strength, phase = (0 if x is None else x for x in (doubts.wavelet_std, doubts.phase_std))
    return jnp.array([strength, phase * (np.pi / 180)])


def _low_gain(responses: Float[Array, "impulses time"]) -> Float[Array, ""]:
    """The variance at low frequencies of unit white noise, after the filter of these responses."""
    return jnp.sum(_aperture.low_band(responses) ** 2, axis=0).mean()


def _hilbert_matrix(samples: int) -> Float[np.ndarray, "samples samples"]:
    lag = np.subtract.outer(np.arange(samples), np.arange(samples))
    return 2 / np.pi * (lag % 2) / np.where(lag == 0, 1, lag)
