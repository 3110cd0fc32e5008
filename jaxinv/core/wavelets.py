"""Zero-phase wavelets, and convolution with a wavelet.

A wavelet has odd length, with time zero at its centre. `dt` may be traced once `samples` is given.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks
from jaxinv.core._series import fast_length

__all__ = ["convolve", "gaussian", "ormsby", "ricker", "spectrum"]


def ricker(
    frequency: ArrayLike, *, dt: ArrayLike, samples: int | None = None
) -> Float[Array, "samples"]:
    """The Ricker wavelet (1 − 2π²f²t²) exp(−π²f²t²), whose spectrum peaks at `frequency`.

    By default it extends to |t| = 1.6/f, where it has fallen below 1e-9.
    """
    frequency = _positive_number("frequency", frequency)
    dt = _positive_number("dt", dt)
    _require_below_nyquist("frequency", frequency, dt)
    phase = (jnp.pi * frequency * _times(dt, samples, reach=1.6 / frequency)) ** 2
    return (1 - 2 * phase) * jnp.exp(-phase)


def gaussian(
    width: ArrayLike, *, dt: ArrayLike, samples: int | None = None
) -> Float[Array, "samples"]:
    """The low-pass exp(−t²/2·width²), scaled to unit sum so that it keeps the size of a step.

    By default it extends to six widths.
    """
    width = _positive_number("width", width)
    dt = _positive_number("dt", dt)
    bell = jnp.exp(-0.5 * (_times(dt, samples, reach=6 * width) / width) ** 2)
    return bell / bell.sum()


def ormsby(
    corners: ArrayLike, *, dt: ArrayLike, samples: int | None = None
) -> Float[Array, "samples"]:
    """The wavelet whose spectrum is a trapezoid with four `corners` in Hz, scaled to a peak of 1.

    Its tails fall only as 1/t². By default it is cut at twice the inverse of the narrower ramp.
    """
    corners = _checks.as_real("corners", corners, ndim=1)
    dt = _positive_number("dt", dt)
    if corners.shape != (4,):
        raise ValueError(f"corners must be four frequencies, but has shape {corners.shape}.")
    _checks.non_negative("corners", corners)
    _require_below_nyquist("corners", corners, dt)
    known = _checks.concrete(corners)
    if known is not None and not known[0] < known[1] <= known[2] < known[3]:
        raise ValueError(f"corners must satisfy f1 < f2 <= f3 < f4, but are {known}.")
    f1, f2, f3, f4 = corners
    time = _times(dt, samples, reach=2 / jnp.minimum(f2 - f1, f4 - f3))

    def low_pass(flat: Array, zero: Array) -> Float[Array, "samples"]:
        return (zero + flat) * jnp.sinc((zero + flat) * time) * jnp.sinc((zero - flat) * time)

    return (low_pass(f3, f4) - low_pass(f1, f2)) / (f4 + f3 - f2 - f1)


def convolve(
    traces: Float[ArrayLike, "*batch time"], wavelet: Float[ArrayLike, "*#batch taps"]
) -> Float[Array, "*batch time"]:
    """Σⱼ wavelet[centre + j] · traces[k − j], with the traces taken as zero beyond their ends.

    Leading axes broadcast, so each trace can have its own wavelet.
    """
    traces = _checks.as_series("traces", traces)
    wavelet = _checks.as_wavelet(wavelet, traces.dtype)
    samples, taps = traces.shape[-1], wavelet.shape[-1]
    try:
        jnp.broadcast_shapes(traces.shape[:-1], wavelet.shape[:-1])
    except ValueError:
        raise ValueError(
            f"wavelet has shape {wavelet.shape}, which does not suit traces of {traces.shape}."
        ) from None
    size = fast_length(samples + taps)
    left, right = jnp.broadcast_arrays(jnp.fft.rfft(traces, size), jnp.fft.rfft(wavelet, size))
    return jnp.fft.irfft(left * right, size)[..., taps // 2 : taps // 2 + samples]


def spectrum(
    wavelet: Float[ArrayLike, "taps"], frequency: ArrayLike, *, dt: ArrayLike
) -> Complex[Array, "*frequency"]:
    """Σⱼ wavelet[centre + j] exp(−2πi f j dt). The frequencies may be complex."""
    wavelet = _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1))
    frequency = _checks.as_inexact("frequency", frequency)
    time = _times(_checks.as_real("dt", dt, wavelet.dtype, ndim=0), len(wavelet))
    return jnp.exp(-2j * jnp.pi * jnp.tensordot(frequency, time, axes=0)) @ wavelet


def _positive_number(name: str, value: ArrayLike) -> Float[Array, ""]:
    _checks.positive(name, value)
    return _checks.as_real(name, value, ndim=0)


def _require_below_nyquist(name: str, frequency: Array, dt: Array) -> None:
    if (step := _checks.concrete(dt)) is not None:
        nyquist = 0.5 / float(step)
        wanted = f"at most the Nyquist frequency, {nyquist:g}"
        _checks.require(name, frequency, lambda f: f <= nyquist * (1 + 1e-6), wanted)


def _times(dt: Array, samples: int | None, reach: ArrayLike = 0.0) -> Float[Array, "samples"]:
    if samples is None:
        steps = _checks.concrete(reach / dt)
        if steps is None:
            raise ValueError("samples must be given inside jit, vmap or grad.")
        samples = 2 * math.ceil(np.round(steps, 4)) + 1
    if _checks.count("samples", samples) % 2 == 0:
        raise ValueError(f"samples must be odd, to put time zero at the centre, not {samples}.")
    return dt * jnp.arange(-(samples // 2), samples // 2 + 1, dtype=dt.dtype)
