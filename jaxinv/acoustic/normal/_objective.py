"""The cost that `fit` minimises: misfit, low-frequency model, and a smooth or blocky penalty."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.acoustic.normal._arguments import Options
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost
from jaxinv.core._series import resize
from jaxinv.core.lattice._guarded import respond

# The blocky penalty is total variation, counted in `jump_std`. All three were tuned on blocky media
# with 2% noise.
JUMP_COST = 0.5
JUMP_ROUNDING = 0.2
JUMP_KNEE = 0.3  # in ln Z. Beyond it the cost is logarithmic, so strong reflectors keep their size.


def value(unknown: Periodic, cost: PostStackCost, options: Options) -> Float[Array, ""]:
    return 0.5 * jnp.sum(residual(unknown, cost, options) ** 2) + penalty(unknown, cost, options)


def value_and_gradient(
    unknown: Periodic, cost: PostStackCost, options: Options
) -> tuple[Float[Array, ""], Periodic]:
    """For the smooth penalty, which is quadratic."""
    rows, pull = jax.vjp(lambda x: residual(x, cost, options), unknown)
    slope = penalty_gradient(unknown, cost, options)
    return 0.5 * jnp.sum(rows**2 + unknown * slope), pull(rows)[0] + slope


def residual(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """Predicted less measured data, in standard deviations."""
    data = cost.data
    return data.inverse_std * (predicted(unknown, cost, options) - data.observed)


def predicted(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    response = r = jnp.tanh(jumps(unknown, cost) / 2)
    if options.multiples:
        # Reflectors outside the record leak into it through the wavelet, but make no multiples.
        surface = jnp.zeros_like(r[:, 0])
        if cost.top is not None:
            first = cost.trend.background[:, 0] + unknown[:, 0]
            surface = jnp.tanh((first - cost.top.log_impedance) / 2)
        layers = jnp.concatenate([surface[:, None], r[:, 1 : options.samples]], -1)
        scattered = respond(layers, options.free_surface, False)[0] - layers
        response = r + resize(scattered, options.period)
    return jnp.fft.irfft(jnp.fft.rfft(response) * cost.data.wavelet_spectrum)


def penalty(unknown: Periodic, cost: PostStackCost, options: Options) -> Float[Array, ""]:
    total = 0.5 * jnp.sum(unknown * _quadratic_gradient(unknown, cost, options, 0.0))
    if options.blocky:
        constant = cost.trend.tapered_precision * cost.trend.offset**2 / 2
        total += jnp.sum(unknown * _offset_gradient(cost) + constant)
        knee = JUMP_KNEE / cost.data.jump_std
        sizes = knee * jnp.log1p(_rounded_jumps(unknown, cost) / knee)
        total += JUMP_COST * jnp.sum(cost.regulariser.jump_weight * sizes)
    return total


def penalty_gradient(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """Written out, because it takes half the FFTs that differentiating `penalty` does."""
    gradient = _quadratic_gradient(unknown, cost, options, 0.0)
    if options.blocky:
        gradient += _offset_gradient(cost)
        gradient += _difference_adjoint(_irls_weight(unknown, cost) * jumps(unknown, cost))
    return gradient


def penalty_curvature(
    step: Periodic, of_jumps: Periodic, cost: PostStackCost, options: Options, damping: Array
) -> Periodic:
    """The penalty's damped Hessian times `step`, given the `jump_curvature`."""
    product = _quadratic_gradient(step, cost, options, damping)
    if options.blocky:
        product += _difference_adjoint(of_jumps * _difference(step))
    return product


def jump_curvature(unknown: Periodic, cost: PostStackCost, damping: Array | float) -> Periodic:
    """The convex part of the blocky penalty's second derivative with respect to each jump.

    With a damping of 1 the step is about that of reweighted least squares, which is safe; with none
    it is Newton's, which is fast.
    """
    rounding = (JUMP_ROUNDING / _rounded_jumps(unknown, cost)) ** 2
    return _irls_weight(unknown, cost) * (rounding + damping)


def jumps(unknown: Periodic, cost: PostStackCost) -> Periodic:
    """The steps of log-impedance. The background is not periodic, so its own do not wrap round."""
    background = cost.trend.background
    above = background[:, :1] if cost.top is None else cost.top.log_impedance[:, None]
    return _difference(unknown) + jnp.diff(background, prepend=above)


def transmission(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """The amplitude of a primary from each sample, relative to a lone weak reflector's."""
    through = 1 - jnp.tanh(jumps(unknown, cost) / 2) ** 2
    return jnp.cumprod(through, axis=-1) if options.multiples else through


def _rounded_jumps(unknown: Periodic, cost: PostStackCost) -> Periodic:
    return jnp.sqrt((jumps(unknown, cost) / cost.data.jump_std) ** 2 + JUMP_ROUNDING**2)


def _irls_weight(unknown: Periodic, cost: PostStackCost) -> Periodic:
    """The blocky penalty's derivative with respect to each jump, over that jump."""
    size, unit = _rounded_jumps(unknown, cost), cost.data.jump_std
    slope = JUMP_COST * cost.regulariser.jump_weight / (1 + size * unit / JUMP_KNEE)
    return slope / (size * unit**2)


def _quadratic_gradient(
    unknown: Periodic, cost: PostStackCost, options: Options, damping: Array | float
) -> Periodic:
    """The gradient of the quadratic terms, with the smooth penalty raised by `damping`."""
    spectra, trend, regulariser = jnp.fft.rfft(unknown), cost.trend, cost.regulariser
    if options.blocky:
        smoothed = jnp.fft.irfft(trend.gaussian_spectrum * spectra)
        gradient = trend.gaussian_spectrum * jnp.fft.rfft(trend.tapered_precision * smoothed)
    else:
        roughness = regulariser.precision_spectrum * regulariser.stiffening * (1 + damping)
        gradient = (trend.precision_spectrum + roughness) * spectra
    if options.coupled:
        lateral = jnp.diff(jnp.pad(jnp.diff(spectra, axis=0), ((1, 1), (0, 0))), axis=0)
        gradient -= regulariser.precision_spectrum * regulariser.coupling * lateral
    gradient = jnp.fft.irfft(gradient)
    return gradient if cost.top is None else gradient + cost.top.precision * unknown


def _offset_gradient(cost: PostStackCost) -> Periodic:
    weighted = cost.trend.tapered_precision * cost.trend.offset
    return jnp.fft.irfft(cost.trend.gaussian_spectrum * jnp.fft.rfft(weighted))


def _difference(series: Periodic) -> Periodic:
    return series - jnp.roll(series, 1, axis=-1)


def _difference_adjoint(steps: Periodic) -> Periodic:
    return steps - jnp.roll(steps, -1, axis=-1)
