"""From the arguments of `fit` to the fixed parts of its cost.

The unknown is the departure of log-impedance from the prior's mean, on a ring: the trace's samples,
then a margin that stands for the medium below the record and, wrapping round, above it. On a ring
every stationary term is a product of spectra. The first axis runs along a line of coupled traces,
and has length 1 for a trace that is fitted alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.acoustic.normal import _prior
from jaxinv.core._series import fast_length, resize

Ring = Float[Array, "trace ring"]
Spectrum = Float[Array, "1 frequency"]

_LEAST_MARGIN = 32
# Beds too thin to resolve delay the waves by about this many samples for each unit of Σr².
_THIN_BED_DELAY = 0.3
# The variance that they add to the data is at most this many times that of the noise.
_THIN_BED_LIMIT = 10.0
# How much stiffer the smooth penalty is where the signal's power is under 1/this of the noise's.
_UNHEARD_STIFFNESS = 100.0


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape the compiled program."""

    samples: int
    taps: int
    blocky: bool
    free_surface: bool
    multiples: bool
    coupled: bool

    @property
    def ring(self) -> int:
        return fast_length(self.samples + max(self.taps, _LEAST_MARGIN))


class Line(NamedTuple):
    """The arguments that differ from trace to trace."""

    trace: Float[Array, "trace n"]
    prior: Float[Array, "trace n"]
    wavelet: Float[Array, "trace taps"]
    noise: Float[Array, "trace"]
    top: Float[Array, "trace"] | None


class Settings(NamedTuple):
    """The numbers that all traces share."""

    prior_width: Float[Array, ""]
    prior_noise: Float[Array, ""]
    weight: Float[Array, ""]
    lateral: Float[Array, ""]


class Problem(NamedTuple):
    """Everything in the cost that does not depend on the unknown."""

    data: Ring
    weights: Ring  # the inverse of each datum's standard deviation; 0 where there is none
    wavelet: Complex[Array, "trace frequency"]
    background: Ring  # the prior's mean log-impedance, continued through the margin
    log_top: Float[Array, "trace"] | None
    pins: Ring | None  # the precision that holds the medium above the record at a known top
    contrast: Float[Array, ""]  # the rms reflection coefficient that explains the data's power
    tie: Spectrum  # the precision that holds the smoothed unknown to the prior
    gain: Spectrum  # of the prior's smoothing
    anchors: Float[Array, "1 ring"]  # the blocky fit's tie, which slackens towards the ends
    offset: Ring  # the smoothed background less the prior, which only the blocky fit's tie counts
    roughness: Spectrum  # the precision of a typical log
    stiffening: Spectrum  # the smooth penalty, as a multiple of `roughness`
    coupling: Float[Array, ""]  # the same multiple for differences between neighbouring traces
    resolution: Float[Array, "trace 1"]  # the standard deviation of a lone jump's estimate
    jump_weights: Float[Array, "1 ring"]  # of the blocky penalty


def build(
    line: Line, heard: Bool[Array, "trace n"], settings: Settings, options: Options
) -> Problem:
    """Set up the cost. Only the samples that were `heard` count as data."""
    size, dtype = options.ring, line.trace.dtype
    trace, noise = jnp.where(heard, line.trace, 0), line.noise[:, None]
    wavelet = jnp.fft.rfft(jnp.roll(resize(line.wavelet, size), -(options.taps // 2), axis=-1))
    typical = _prior.log_spectrum(size, dtype)
    gain = _prior.gaussian_gain(size, settings.prior_width)
    tie = (gain / settings.prior_noise) ** 2
    trust = _prior.trust(options.samples, size, settings.prior_width, settings.prior_noise)

    # Powers are in units of the noise's.
    scaled = wavelet / noise * jnp.sin(_prior.frequencies(size, dtype) / 2)
    passed = jnp.mean(scaled.real**2 + scaled.imag**2, axis=0, keepdims=True)
    power = jnp.sum((trace / noise) ** 2) / jnp.maximum(heard.sum(dtype=dtype), 1)
    signal = jnp.maximum(power - 1, 0.1 * power + 0.01)
    contrast = jnp.minimum(jnp.sqrt(signal / jnp.mean(passed * typical)), 1)

    variance, stiffening = jnp.ones_like(trace), jnp.ones_like(typical)
    if options.multiples:
        variance += _late_multiples(trace / noise, line.wavelet)
    if options.multiples and not options.blocky:
        delay = _THIN_BED_DELAY * contrast**2 * jnp.arange(options.samples, dtype=dtype)[None]
        variance += signal * delay**2 / (1 + signal * delay**2 / _THIN_BED_LIMIT)
        # Left free, frequencies outside the band would fit the noise with their multiples.
        known = (passed + tie) * contrast**2 * typical
        stiffening += _UNHEARD_STIFFNESS / (1 + _UNHEARD_STIFFNESS * known)

    background = _prior.unsmoothed(
        jnp.log(line.prior), settings.prior_width, settings.prior_noise, contrast
    )
    offset = _prior.smoothed(background, settings.prior_width) - jnp.log(line.prior)
    # The coupling alone would shrink each trace's variance by this factor.
    shrinkage = 1 / jnp.mean(1 / (1 + settings.lateral**2 * _prior.bending(len(trace), dtype)))
    # One jump, out of the wavelet's reach, is free. Else closing the ring would tilt the answer.
    seam = options.samples + options.taps // 2
    resolution = 2 / jnp.linalg.norm(line.wavelet / noise, axis=-1, keepdims=True)
    above = jnp.arange(size)[None] >= size - max(options.taps // 2, 1)
    return Problem(
        data=resize(trace, size),
        weights=resize(jnp.where(heard, jax.lax.rsqrt(variance) / noise, 0), size),
        wavelet=wavelet,
        background=jnp.pad(background, ((0, 0), (0, size - options.samples)), mode="edge"),
        log_top=None if line.top is None else jnp.log(line.top),
        pins=None if line.top is None else above / resolution**2,
        contrast=contrast,
        tie=tie,
        gain=gain,
        offset=resize(offset, size),
        anchors=trust / settings.prior_noise**2,
        roughness=settings.weight / (contrast**2 * shrinkage) / typical,
        stiffening=stiffening,
        coupling=settings.lateral**2,
        resolution=resolution,
        jump_weights=jnp.where(jnp.arange(size)[None] == seam, 0, settings.weight),
    )


def _late_multiples(
    trace: Float[Array, "trace n"], wavelet: Float[Array, "trace taps"]
) -> Float[Array, "trace n"]:
    """The power that multiples after the record's end may leak into it through the wavelet."""
    samples, taps = trace.shape[-1], wavelet.shape[-1]
    energy = (wavelet / jnp.abs(wavelet).max(axis=-1, keepdims=True)) ** 2
    early = jnp.cumsum(energy[:, : taps // 2], axis=-1) / energy.sum(axis=-1, keepdims=True)
    power = jnp.mean(trace[:, -2 * taps :] ** 2, axis=-1, keepdims=True)
    return power * jnp.pad(early, ((0, 0), (samples, 0)))[:, taps // 2 :]
