"""Recognising P waves that have turned.

A reflection beyond the critical angle is shifted in phase, so it has tails of A/(πt) on both sides,
opposite in sign. Stripping would find a stack of slower layers
that mimics them, and pass the turning point without noticing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core._series import fast_length

# The arrival is sought in the envelope of the trace, smoothed over this many samples.
_WIDTH = 2.0
_LEAST_AMPLITUDE = 0.2
# Its tails are measured at these distances, beyond the pulse itself.
_LAGS = np.arange(5, 26)
_LEAST_TAIL = 0.15


class Strongest(NamedTuple):
    turning_time: Float[Array, "slowness"]  # when its PP arrival begins if it turned, or infinity
    amplitude: Float[Array, ""]


def strongest_arrival(traces: Float[Array, "slowness response time"]) -> Strongest:
    """A slowness has turned if the strongest arrival of any of its responses has such tails."""
    peak, amplitude, has_tails = jax.vmap(_measure)(traces)
    turned = (has_tails & (amplitude > _LEAST_AMPLITUDE)).any(axis=1)
    onset = peak[:, 0].astype(traces.dtype) - 2 * _WIDTH
    return Strongest(jnp.where(turned, onset, jnp.inf), amplitude.max())


def _measure(traces: Float[Array, "response time"]) -> tuple[Array, Array, Array]:
    traces, samples = jax.lax.stop_gradient(traces), traces.shape[-1]
    period = fast_length(2 * samples)
    bell = np.exp(-0.5 * (_WIDTH * 2 * np.pi * np.fft.rfftfreq(period)) ** 2)
    weights = (bell * period / bell.sum()).astype(traces.dtype)  # a spike keeps its height
    analytic = jnp.fft.ifft(jnp.fft.rfft(traces, period) * weights[None], period)[:, :samples]
    envelope = analytic.real**2 + analytic.imag**2
    peak = jnp.argmax(envelope, axis=-1)

    lags = np.stack([-_LAGS, _LAGS])
    index = peak[:, None, None] + lags[None]
    tails = jax.vmap(lambda trace, at: trace[at])(traces, jnp.clip(index, 0, samples - 1))
    # Other reflections are brief, so a tail must show at most of the lags within the record.
    inside = (index >= 0) & (index < samples)
    amplitude = tails * (np.pi * lags[None]).astype(traces.dtype)

    def shows(sign: int) -> Array:
        votes = jnp.sum(inside & (sign * amplitude > _LEAST_TAIL), axis=-1)
        return (3 * votes > 2 * inside.sum(axis=-1)).all(axis=-1)

    return peak, jnp.sqrt(envelope.max(axis=-1)), shows(1) | shows(-1)
