"""The wavelet, from a tie to a well or from the traces' spectrum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxinv.acoustic.normal import _prior
from jaxinv.acoustic.normal._forward import forward
from jaxinv.core import _checks, _sharding, tikhonov
from jaxinv.core._failure import first_failure, report
from jaxinv.core._series import fast_length, resize
from jaxinv.core.result import Result, Status


def tie_wavelet(
    trace: Float[ArrayLike, "n"],
    impedance: Float[ArrayLike, "n"],
    *,
    samples: int,
    free_surface: bool = False,
    multiples: bool = True,
    alpha: ArrayLike | str = "gcv",
) -> Result[Float[Array, "samples"]]:
    """The wavelet, with its scale and phase, that best turns a well's impedance into a trace.

    It minimises ‖forward(impedance, wavelet) − trace‖² + alpha · ‖wavelet‖².

    Args:
        trace: The trace at the well, cut to the logged interval.
        impedance: The well's impedance at the same samples.
        samples: The wavelet's length, which is odd. Keep it under a quarter of the trace's.
        free_surface: As for `forward`.
        multiples: As for `forward`; false for processed data.
        alpha: The damping, or a rule of `tikhonov.solve` that chooses it.

    Returns:
        The wavelet. `stats` holds the `correlation` of the synthetic trace with the measured one,
        the `noise` that the residual implies, and the `scale`, `phase` (in radians) and `lag` (in
        samples) at the peak of the wavelet's envelope.
    """
    trace = _checks.as_real("trace", trace, ndim=1)
    impedance = _checks.as_real("impedance", impedance, trace.dtype, ndim=1)
    _checks.positive("impedance", impedance)
    if impedance.shape != trace.shape:
        raise ValueError(f"impedance has shape {impedance.shape}, but trace has {trace.shape}.")
    _check_length(samples, len(trace))
    rule, number = "gcv", None
    if isinstance(alpha, str):
        _checks.one_of("alpha", alpha, ("gcv", "lcurve"))
        rule = alpha
    else:
        _checks.non_negative("alpha", alpha)
        number = _checks.as_real("alpha", alpha, trace.dtype, ndim=0)
    return report(
        _tie(trace, impedance, number, rule, samples, bool(free_surface), bool(multiples))
    )


def spectral_wavelet(
    traces: Float[ArrayLike, "*batch n"],
    *,
    samples: int,
    phase: ArrayLike = 0.0,
    contrast: ArrayLike = 0.04,
) -> Float[Array, "samples"]:
    """One wavelet for all `traces`, from their mean power spectrum over that of a typical log.

    A spectrum tells neither the phase nor how the amplitude is shared between the wavelet and the
    reflectors, so both are given.

    Args:
        traces: Primaries, with any leading axes.
        samples: The wavelet's length, which is odd.
        phase: A rotation of all frequencies, in radians; π reverses the polarity.
        contrast: The rms reflection coefficient of the medium. Logs at 4 ms have 0.03 to 0.05.
    """
    traces = _checks.as_series("traces", traces)
    phase = _checks.as_real("phase", phase, traces.dtype, ndim=0)
    contrast = _checks.as_real("contrast", contrast, traces.dtype, ndim=0)
    _checks.finite("traces", traces)
    _checks.finite("phase", phase)
    _checks.positive("contrast", contrast)
    _check_length(samples, traces.shape[-1])
    if (known := _checks.concrete(traces)) is not None and not known.any():
        raise ValueError("traces must not be zero throughout.")
    return _from_spectrum(traces.reshape(-1, traces.shape[-1]), phase, contrast, samples)


def _check_length(samples: int, available: int) -> None:
    if _checks.count("samples", samples, least=3) % 2 == 0 or samples >= available:
        raise ValueError(
            f"samples must be odd, and fewer than the trace's {available}, but is {samples}."
        )


@functools.partial(_sharding.jit, static_argnames=["rule", "samples", "free_surface", "multiples"])
def _tie(
    trace: Float[Array, "n"],
    impedance: Float[Array, "n"],
    alpha: Float[Array, ""] | None,
    rule: str,
    samples: int,
    free_surface: bool,
    multiples: bool,
) -> Result[Float[Array, "samples"]]:
    finite, physical = jnp.isfinite(trace), jnp.isfinite(impedance) & (impedance > 0)
    trace, impedance = jnp.where(finite, trace, 0), jnp.where(physical, impedance, 1)
    response = forward(impedance, free_surface=free_surface, multiples=multiples)
    lags = np.subtract.outer(np.arange(len(trace)), np.arange(samples)) + samples - 1
    convolution = jnp.where(finite[:, None], jnp.pad(response, samples // 2)[lags], 0)
    solution = tikhonov.solve(convolution, trace, alpha=rule if alpha is None else alpha)
    status = first_failure(
        (~physical.all(), Status.NOT_PHYSICAL),
        (~finite.all(), Status.NON_FINITE),
        (~response.any() | ~trace.any(), Status.UNDETERMINED),
        otherwise=solution.status,
    )

    wavelet, convolution, trace = jax.lax.stop_gradient((solution.value, convolution, trace))
    synthetic = convolution @ wavelet
    # The analytic signal, on a grid fine enough to read the phase at the envelope's peak.
    size, finer = 4 * samples, 32
    analytic = (
        2 * finer * jnp.fft.ifft(jnp.fft.rfft(wavelet, size), finer * size)[: finer * samples]
    )
    peak = jnp.argmax(jnp.abs(analytic))
    stats = {
        "correlation": jnp.nan_to_num(jnp.corrcoef(synthetic, trace)[0, 1]),
        "noise": jnp.sqrt(jnp.sum((synthetic - trace) ** 2) / (len(trace) - samples)),
        "scale": jnp.abs(analytic[peak]),
        "phase": jnp.angle(analytic[peak]),
        "lag": peak.astype(trace.dtype) / finer - samples // 2,
    }
    valid = jnp.broadcast_to(status == Status.OK.value, wavelet.shape)
    return Result(solution.value, status, valid, None, stats)


@functools.partial(_sharding.jit, static_argnames="samples")
def _from_spectrum(
    traces: Float[Array, "trace n"], phase: Array, contrast: Array, samples: int
) -> Float[Array, "samples"]:
    size, dtype = fast_length(2 * traces.shape[-1] + 8 * samples), traces.dtype

    def centred(window: np.ndarray | Array) -> Array:
        return jnp.roll(resize(jnp.asarray(window, dtype), size), -(len(window) // 2))

    def smoothed(power: Array) -> Array:
        # A window that is an autocorrelation keeps the power positive.
        bell = np.hanning(4 * samples + 1)
        window = np.correlate(bell, bell, "full")
        return jnp.fft.rfft(jnp.fft.irfft(power) * centred(window)).real

    unit = jnp.abs(traces).max()
    traces = (traces - traces.mean(axis=-1, keepdims=True)) / unit
    spectra = jnp.fft.rfft(traces * _taper(traces.shape[-1], 0.1, dtype)[None], size)
    power = jnp.mean(spectra.real**2 + spectra.imag**2, axis=0)
    ratio = smoothed(power) / smoothed(_reflectivity_spectrum(size, dtype))
    amplitude = jnp.sqrt(jnp.maximum(ratio, jnp.finfo(dtype).eps * ratio.max()))

    taper = centred(_taper(samples, 0.5, dtype))
    wavelet = jnp.fft.irfft(amplitude * jnp.exp(1j * phase)) * taper
    wavelet -= taper * wavelet.sum() / taper.sum()  # seismic data hold nothing at zero frequency
    wavelet = jnp.roll(wavelet, samples // 2)[:samples]
    return wavelet * unit * implied_contrast(jnp.sqrt(jnp.mean(traces**2)), wavelet) / contrast


@_sharding.jit
def implied_contrast(rms: ArrayLike, wavelet: Float[ArrayLike, "taps"]) -> Float[Array, ""]:
    """The rms reflection coefficient of a typical log whose primaries have that `rms`."""
    wavelet = jnp.asarray(wavelet)
    size = fast_length(8 * len(wavelet) + 256)
    passed = jnp.abs(jnp.fft.rfft(wavelet, size)) ** 2
    return jnp.asarray(rms) / jnp.sqrt(
        jnp.mean(passed * _reflectivity_spectrum(size, wavelet.dtype))
    )


def _taper(samples: int, share: float, dtype: DTypeLike) -> Float[Array, "samples"]:
    """Tukey's window, whose two ramps take up that `share` of it."""
    inside = 1 - np.abs(np.linspace(-1, 1, samples + 2)[1:-1])
    return jnp.asarray(np.sin(np.pi / 2 * np.minimum(inside / share, 1)) ** 2, dtype)


def _reflectivity_spectrum(size: int, dtype: DTypeLike) -> Float[Array, "frequency"]:
    return (_prior.log_spectrum(size, dtype) * jnp.sin(_prior.frequencies(size, dtype) / 2) ** 2)[0]
