"""From the arguments of `fit` to the fixed parts of its cost.

The unknown is the departure of log-impedance from the prior's mean. Its time axis is padded and
taken as periodic, so that every stationary term is diagonal in frequency. The padding, or margin,
stands for the medium below the record and, wrapping round, above it. The first axis runs along a
line of coupled traces, and has length 1 for a trace that is fitted alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.acoustic.normal import _prior
from jaxinv.acoustic.normal._arguments import Line, Options, Settings
from jaxinv.core._series import resize

Periodic = Float[Array, "trace period"]
Spectrum = Float[Array, "1 frequency"]

# These three were tuned on logs blocked ten times finer than the fit.
_THIN_BED_DELAY = 0.3  # samples for each unit of Σr², by which unresolved beds delay the waves
_THIN_BED_LIMIT = 10.0  # times the noise's variance: the most that they add to it
_OUT_OF_BAND_STIFFENING = 100.0  # of the smooth penalty, where the signal has 1/this of the noise
# A trace that is all noise is still given this share of its power as signal, plus this much.
_LEAST_SIGNAL = 0.1, 0.01


class DataTerm(NamedTuple):
    observed: Periodic
    inverse_std: Periodic  # 0 where there is no datum
    wavelet_spectrum: Complex[Array, "trace frequency"]
    jump_std: Float[Array, "trace 1"]  # the error with which the data fix a lone step of ln Z


class TrendTerm(NamedTuple):
    """Holds the smoothed log-impedance to the low-frequency model."""

    background: Periodic  # the prior's mean, continued through the margin
    gaussian_spectrum: Spectrum
    precision_spectrum: Spectrum  # for the smooth penalty, which needs no taper
    tapered_precision: Float[Array, "1 period"]  # for the blocky one: it falls towards the ends
    offset: Periodic  # the smoothed background less the prior, which only the blocky one counts


class Regulariser(NamedTuple):
    contrast: Float[Array, ""]  # the rms reflection coefficient that explains the data's power
    precision_spectrum: Spectrum  # of a typical log of that contrast
    stiffening: Spectrum  # the smooth penalty, as a multiple of that
    coupling: Float[Array, ""]  # the same multiple for differences between neighbouring traces
    jump_weight: Float[Array, "#trace period"]  # of the blocky penalty


class KnownTop(NamedTuple):
    log_impedance: Float[Array, "trace"]
    precision: Periodic  # holds the medium above the record at that value


class PostStackCost(NamedTuple):
    """½‖W(w ∗ R(m) − d)‖² + ½‖G m − m₀‖² / σ₀² + regulariser(m), with m = ln Z."""

    data: DataTerm
    trend: TrendTerm
    regulariser: Regulariser
    top: KnownTop | None

    def with_jump_weights(self, factor: Periodic) -> "PostStackCost":
        weight = self.regulariser.jump_weight * factor
        return self._replace(regulariser=self.regulariser._replace(jump_weight=weight))


def build(
    line: Line, present: Bool[Array, "trace n"], settings: Settings, options: Options
) -> PostStackCost:
    """Set up the cost. Only the samples that are `present` count as data; the rest must be 0."""
    size, samples, dtype = options.period, options.samples, line.trace.dtype
    trace, noise, width = line.trace, line.noise[:, None], settings.prior_width
    wavelet = jnp.fft.rfft(jnp.roll(resize(line.wavelet, size), -(options.taps // 2), axis=-1))
    typical = _prior.log_spectrum(size, dtype)
    gaussian = _prior.gaussian_gain(size, width)
    trend_precision = (gaussian / settings.prior_noise) ** 2

    # Powers are in units of the noise's.
    scaled = wavelet / noise * jnp.sin(_prior.frequencies(size, dtype) / 2)
    passed = jnp.mean(scaled.real**2 + scaled.imag**2, axis=0, keepdims=True)
    power = jnp.sum((trace / noise) ** 2) / jnp.maximum(present.sum(dtype=dtype), 1)
    signal = jnp.maximum(power - 1, _LEAST_SIGNAL[0] * power + _LEAST_SIGNAL[1])
    contrast = jnp.minimum(jnp.sqrt(signal / jnp.mean(passed * typical)), 1)

    variance, stiffening = jnp.ones_like(trace), jnp.ones_like(typical)
    if options.multiples:
        variance += _late_multiples(trace / noise, line.wavelet)
    if options.multiples and not options.blocky:
        delay = _THIN_BED_DELAY * contrast**2 * jnp.arange(samples, dtype=dtype)[None]
        variance += signal * delay**2 / (1 + signal * delay**2 / _THIN_BED_LIMIT)
        # Left free, frequencies outside the band would fit the noise with their multiples.
        known = (passed + trend_precision) * contrast**2 * typical
        stiffening += _OUT_OF_BAND_STIFFENING / (1 + _OUT_OF_BAND_STIFFENING * known)
    inverse_std = jnp.where(present, jax.lax.rsqrt(variance) / noise, 0)
    jump_std = 2 / jnp.linalg.norm(line.wavelet / noise, axis=-1, keepdims=True)
    data = DataTerm(resize(trace, size), resize(inverse_std, size), wavelet, jump_std)

    background = _prior.unsmoothed(jnp.log(line.prior), width, settings.prior_noise, contrast)
    taper = _prior.end_taper(samples, size, width, settings.prior_noise)
    trend = TrendTerm(
        background=jnp.pad(background, ((0, 0), (0, size - samples)), mode="edge"),
        gaussian_spectrum=gaussian,
        precision_spectrum=trend_precision,
        tapered_precision=taper / settings.prior_noise**2,
        offset=resize(_prior.smoothed(background, width) - jnp.log(line.prior), size),
    )

    # The coupling alone would shrink each trace's variance by this factor.
    eigenvalues = _prior.difference_eigenvalues(len(trace), dtype)
    shrinkage = 1 / jnp.mean(1 / (1 + settings.lateral**2 * eigenvalues))
    # One jump, out of the wavelet's reach, is free. Else closing the period would tilt the answer.
    free = jnp.arange(size)[None] == samples + options.taps // 2
    regulariser = Regulariser(
        contrast=contrast,
        precision_spectrum=settings.weight / (contrast**2 * shrinkage) / typical,
        stiffening=stiffening,
        coupling=settings.lateral**2,
        jump_weight=jnp.where(free, 0, settings.weight),
    )
    above = jnp.arange(size)[None] >= size - max(options.taps // 2, 1)
    top = None if line.top is None else KnownTop(jnp.log(line.top), above / jump_std**2)
    return PostStackCost(data, trend, regulariser, top)


def quadratic_precision(
    cost: PostStackCost, stiffening: Array | float
) -> Float[Array, "mode frequency"]:
    """The eigenvalues of the smooth fit's quadratic terms, for each cosine along the line."""
    observed, regulariser = cost.data.observed, cost.regulariser
    lateral = regulariser.coupling * _prior.difference_eigenvalues(len(observed), observed.dtype)
    return cost.trend.precision_spectrum + regulariser.precision_spectrum * (stiffening + lateral)


def _late_multiples(
    trace: Float[Array, "trace n"], wavelet: Float[Array, "trace taps"]
) -> Float[Array, "trace n"]:
    """The power that multiples after the record's end may leak into it through the wavelet."""
    samples, taps = trace.shape[-1], wavelet.shape[-1]
    energy = (wavelet / jnp.abs(wavelet).max(axis=-1, keepdims=True)) ** 2
    early = jnp.cumsum(energy[:, : taps // 2], axis=-1) / energy.sum(axis=-1, keepdims=True)
    power = jnp.mean(trace[:, -2 * taps :] ** 2, axis=-1, keepdims=True)
    return power * jnp.pad(early, ((0, 0), (samples, 0)))[:, taps // 2 :]
