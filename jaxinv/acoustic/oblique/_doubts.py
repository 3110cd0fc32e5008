"""What the declared doubts, and a wavelet, do to the direct inverses."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.acoustic.oblique._smoothing import low_pass, pulse_width
from jaxinv.acoustic.oblique._strip import Noise
from jaxinv.core._deconvolve import deconvolve
from jaxinv.core._doubts import Doubts, quadrature
from jaxinv.core._series import fast_length

Traces = Float[Array, "slowness time"]

# The inversion is repeated at this many std either side, since an error of depth is not linear.
_REACH = 2.0


def described(noise: Float[Array, "slowness"] | None, doubts: Doubts) -> Noise | None:
    """The white noises that match first-order autoregressive noise in sums and in differences."""
    if noise is None:
        return None
    kept = doubts.neighbour_correlation
    return Noise(noise * jnp.sqrt((1 + kept) / (1 - kept)), noise * jnp.sqrt(1 - kept))


def impulse_responses(
    traces: Traces, wavelet: Float[Array, "taps"], noise: Noise | None
) -> tuple[Traces, Noise]:
    """Wiener's deconvolution, low-passed to the data's own resolution so that it does not ring."""
    silent = jnp.zeros_like(traces[:, 0])
    summed, differenced, _ = noise or Noise(silent, silent)
    responses, errors = deconvolve(traces, wavelet, summed)
    finite = jnp.isfinite(responses)
    width = jnp.maximum(pulse_width(jnp.where(jnp.isfinite(traces), traces, 0), differenced), 1)
    responses = jnp.where(finite, low_pass(jnp.where(finite, responses, 0), width), jnp.nan)
    drift = jnp.mean((2 * jnp.cumsum(low_pass(errors, width), axis=-1)) ** 2, axis=0)
    gain = jnp.abs(jnp.fft.rfft(wavelet, fast_length(4 * len(wavelet)))).max()
    return responses, Noise(summed / gain, silent, drift)


def alternatives(
    traces: Traces, doubts: Doubts
) -> tuple[Float[Array, "cases slowness time"], Float[Array, "cases"]]:
    """The traces and the factor on the top speed: as stated, then on both sides of each doubt."""
    cases: list[tuple[Traces, ArrayLike]] = [(traces, 1.0)]
    if doubts.wavelet_std is not None:
        cases += [(traces * jnp.exp(x * doubts.wavelet_std), 1.0) for x in (-_REACH, _REACH)]
    if doubts.phase_std is not None:
        angle = _REACH * jnp.radians(doubts.phase_std)
        turned = jnp.sin(angle) * quadrature(jnp.where(jnp.isfinite(traces), traces, 0))
        cases += [(jnp.cos(angle) * traces + sign * turned, 1.0) for sign in (-1, 1)]
    if doubts.top_std is not None:
        cases += [(traces, jnp.exp(x * doubts.top_std)) for x in (-_REACH, _REACH)]
    data, factors = zip(*cases, strict=True)
    return jnp.stack(data), jnp.asarray(factors, traces.dtype)


def variance_of(
    changes: Float[Array, "cases-1 2 layers"], doubts: Doubts
) -> Float[Array, "2 layers"]:
    """Of ln speed and ln density, from how they change in the `alternatives`."""
    pairs = changes.reshape(-1, 2, *changes.shape[1:])
    variance = jnp.sum(jnp.max(pairs**2, axis=1), axis=0) / _REACH**2
    # The top density scales every density, and nothing else.
    return variance if doubts.top_std is None else variance.at[1].add(doubts.top_std**2)
