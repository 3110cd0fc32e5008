"""The posterior variance of log-impedance, in O(n log n).

It comes from the Hessian with multiples replaced by their transmission loss, to which is added what
the cost leaves out: smooth errors of the prior, and fine layering between blocks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.acoustic.normal import _objective, _preconditioners, _prior
from jaxinv.acoustic.normal._arguments import Options, Settings
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost, Spectrum, quadratic_precision

# Amplitudes of an echo, relative to the trace's mean, at which the variance is tabulated.
_AMPLITUDES = np.array([0, 1e-3, 1e-2, 0.04, 0.15, 0.4, 1, 3])
# The same for the contrast of fine layering, relative to that of the whole trace.
_CONTRASTS = np.array([1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3])
_TREND_PERIOD = 25  # in prior widths: the wavelength at which the prior's errors are taken to lie
_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value, in standard deviations
# These four were tuned on the tuning media of the trust benchmark.
_FINE_LAG = 6  # samples over which a change is measured: about half a period
_FINE_WINDOW = 64  # samples over which the median change is taken
_FLATTENING = 1.25  # the blocky penalty leaves changes smaller than the true ones by this factor
_MISPLACED = 0.25  # of a jump that is shared with a neighbouring sample, the share in doubt


def posterior_variance(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """The diagonal of the approximate inverse Hessian."""
    if options.blocky:
        return _tridiagonal_variance(*_preconditioners.tridiagonal_terms(unknown, cost, options, 0))
    # Each sample gets the variance of a stationary problem whose echoes are as strong as its own.
    amplitudes = jnp.asarray(_AMPLITUDES, unknown.dtype)
    total = amplitudes[:, None, None] ** 2 * _data_precision(cost, options)[None]
    variances = jnp.mean(1 / (total + quadratic_precision(cost, 1.0)[None]), (1, 2))
    weights, mean = cost.data.inverse_std, _preconditioners.mean_weight(cost)
    relative = weights / jnp.where(mean > 0, mean, 1)
    amplitude = _objective.transmission(unknown, cost, options) * relative
    return _interpolate(amplitude, amplitudes, variances)


def trend_variance(cost: PostStackCost, settings: Settings, options: Options) -> Float[Array, ""]:
    """What a smooth error of the prior adds. The cost counts its errors as independent.

    The answer follows such an error in full, unless data with low frequencies tie it to a top.
    """
    if cost.top is None:
        return settings.prior_noise**2
    omega = _prior.frequencies(options.period, settings.prior_noise.dtype)[0, 1:]
    slowest = jnp.maximum(2 * np.pi / (_TREND_PERIOD * settings.prior_width), omega[0])
    prior = quadratic_precision(cost, 1.0)[0, 1:]
    share = prior / (prior + _data_precision(cost, options)[0, 1:])
    # The band's lower edge may lie anywhere below that frequency.
    weights = jnp.exp(-((omega / slowest) ** 2))
    return (settings.prior_noise * jnp.sum(weights * share) / weights.sum()) ** 2


def layering_variance(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """What a blocky answer misses of a medium that is not blocky.

    Within true blocks the answer is flat. Where it changes over most short intervals, the medium is
    finely layered with that contrast, and outside the band is as unknown as in the smooth fit.
    """
    dtype, steps = unknown.dtype, _objective.jumps(unknown, cost)[:, : options.samples]
    typical = _prior.log_spectrum(options.period, dtype)
    omega = _prior.frequencies(options.period, dtype)
    unit_change = jnp.sqrt(jnp.mean(4 * jnp.sin(_FINE_LAG * omega / 2) ** 2 * typical))
    fine = _FLATTENING * _local_median_change(steps) / (_MEDIAN_OF_NORMAL * unit_change)

    contrasts = cost.regulariser.contrast * jnp.asarray(_CONTRASTS, dtype)
    known = _data_precision(cost, options) + cost.trend.precision_spectrum
    variances = jnp.mean(1 / (known + 1 / (contrasts[:, None] ** 2 * typical)), axis=-1)
    missed = _interpolate(fine, contrasts, jnp.sqrt(variances)) ** 2
    # An interface between samples is shared by two jumps, whose sum is far surer than the split.
    sizes = jnp.abs(steps)
    shared = jnp.minimum(sizes, jnp.pad(sizes[:, 1:], ((0, 0), (0, 1))))
    return missed + (_MISPLACED * shared) ** 2


def resolved_share(cost: PostStackCost, options: Options) -> Float[Array, ""]:
    """The effective number of unknowns for each datum: the mean of the resolution's spectrum."""
    data = _data_precision(cost, options)
    return jnp.mean(data / (data + quadratic_precision(cost, cost.regulariser.stiffening)))


def _data_precision(cost: PostStackCost, options: Options) -> Spectrum:
    wavelets = cost.data.wavelet_spectrum * _preconditioners.mean_weight(cost)
    power = jnp.mean(wavelets.real**2 + wavelets.imag**2, axis=0, keepdims=True)
    return power * jnp.sin(_prior.frequencies(options.period, power.dtype) / 2) ** 2


def _local_median_change(steps: Float[Array, "trace n"]) -> Float[Array, "trace n"]:
    """The median size of the change over `_FINE_LAG` samples, in a window round each sample."""
    samples = steps.shape[-1]
    level = jnp.pad(jnp.cumsum(steps, axis=-1), ((0, 0), (_FINE_LAG // 2,) * 2), mode="edge")
    change = jnp.abs(level[:, _FINE_LAG:] - level[:, :-_FINE_LAG])
    window = min(_FINE_WINDOW, samples)
    firsts = np.linspace(0, samples - window, 1 + 4 * samples // _FINE_WINDOW).round().astype(int)
    medians = jnp.median(change[:, firsts[:, None] + np.arange(window)], axis=-1)
    place = np.interp(np.arange(samples), firsts + window / 2, np.arange(len(firsts)))
    # Of the two nearest windows the rougher counts, so that the edge of a layered zone is covered.
    return jnp.maximum(*(medians[:, side(place).astype(int)] for side in (np.floor, np.ceil)))


def _interpolate(x: Array, knots: Float[Array, " k"], values: Float[Array, " k"]) -> Array:
    """`jnp.interp` as a sum of ramps, which is one fused loop and needs no search."""
    ramps = jnp.clip((x[..., None] - knots[None, None, :-1]) / jnp.diff(knots)[None, None], 0, 1)
    return values[-1] - (1 - ramps) @ jnp.diff(values)


def _tridiagonal_variance(above: Periodic, own: Periodic) -> Periodic:
    """The diagonal of the inverse, by eliminating the samples above and those below each one."""

    def eliminate(precision: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        jump, own = terms
        passed = jump * precision / (jump + precision)
        return passed + own, passed

    def both_ways(down: Periodic, up: Periodic) -> Array:
        return jnp.stack([down, up[:, ::-1]], axis=1).T

    terms = both_ways(above, jnp.roll(above, -1, axis=-1)), both_ways(own, own)
    from_above, from_below = jax.lax.scan(eliminate, terms[1][0], terms)[1].transpose(1, 2, 0)
    return 1 / (own + from_above + from_below[:, ::-1])
