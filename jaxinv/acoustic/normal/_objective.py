"""The cost that `fit` minimises: misfit, the tie to the prior, and a smooth or blocky penalty."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.acoustic.normal._problem import Options, Problem, Ring
from jaxinv.core._series import resize
from jaxinv.core.lattice._fast import respond

# The blocky penalty is total variation, counted in standard deviations of a lone jump's estimate.
_JUMP_COST = 0.5
_JUMP_ROUNDING = 0.2
# Beyond this jump in log-impedance it grows as a logarithm, so strong reflectors keep their size.
_JUMP_KNEE = 0.3


def cost(unknown: Ring, problem: Problem, options: Options) -> Float[Array, ""]:
    misfit = 0.5 * jnp.sum(residual(unknown, problem, options) ** 2)
    return misfit + penalty(unknown, problem, options)


def residual(unknown: Ring, problem: Problem, options: Options) -> Ring:
    """Predicted less measured data, in standard deviations."""
    return problem.weights * (predicted(unknown, problem, options) - problem.data)


def predicted(unknown: Ring, problem: Problem, options: Options) -> Ring:
    response = r = jnp.tanh(jumps(unknown, problem) / 2)
    if options.multiples:
        # Reflectors outside the record leak into it through the wavelet, but make no multiples.
        surface = jnp.zeros_like(r[:, 0])
        if problem.log_top is not None:
            surface = jnp.tanh((problem.background[:, 0] + unknown[:, 0] - problem.log_top) / 2)
        layers = jnp.concatenate([surface[:, None], r[:, 1 : options.samples]], axis=-1)
        multiples = respond(layers, options.free_surface)[0] - layers
        response = r + resize(multiples, options.ring)
    return jnp.fft.irfft(jnp.fft.rfft(response) * problem.wavelet)


def penalty(unknown: Ring, problem: Problem, options: Options) -> Float[Array, ""]:
    total = 0.5 * jnp.sum(unknown * _quadratic_force(unknown, problem, options, 0.0))
    if options.blocky:
        total += jnp.sum(unknown * _offset_force(problem) + problem.anchors * problem.offset**2 / 2)
        knee = _JUMP_KNEE / problem.resolution
        sizes = knee * jnp.log1p(_rounded_jumps(unknown, problem) / knee)
        total += _JUMP_COST * jnp.sum(problem.jump_weights * sizes)
    return total


def penalty_gradient(unknown: Ring, problem: Problem, options: Options) -> Ring:
    """Written out, because it takes half the FFTs that differentiating `penalty` does."""
    force = _quadratic_force(unknown, problem, options, 0.0)
    if options.blocky:
        force += _offset_force(problem)
        force += _spring_force(_jump_stiffness(unknown, problem) * jumps(unknown, problem))
    return force


def penalty_curvature(
    step: Ring, links: Ring, problem: Problem, options: Options, damping: Array
) -> Ring:
    """The penalty's damped Hessian times `step`, given the `jump_curvature` as `links`."""
    force = _quadratic_force(step, problem, options, damping)
    return force + _spring_force(links * _difference(step)) if options.blocky else force


def jump_curvature(unknown: Ring, problem: Problem, damping: Array | float) -> Ring:
    """The convex part of the blocky penalty's second derivative with respect to each jump.

    With a damping of 1 the step is about that of reweighted least squares, which is safe; with none
    it is Newton's, which is fast.
    """
    rounding = (_JUMP_ROUNDING / _rounded_jumps(unknown, problem)) ** 2
    return _jump_stiffness(unknown, problem) * (rounding + damping)


def jumps(unknown: Ring, problem: Problem) -> Ring:
    """The steps of log-impedance. The background does not close on itself, so it skips the seam."""
    above = problem.background[:, :1] if problem.log_top is None else problem.log_top[:, None]
    return _difference(unknown) + jnp.diff(problem.background, prepend=above)


def _rounded_jumps(unknown: Ring, problem: Problem) -> Ring:
    return jnp.sqrt((jumps(unknown, problem) / problem.resolution) ** 2 + _JUMP_ROUNDING**2)


def _jump_stiffness(unknown: Ring, problem: Problem) -> Ring:
    """The blocky penalty's derivative with respect to each jump, over that jump."""
    size = _rounded_jumps(unknown, problem)
    slope = _JUMP_COST * problem.jump_weights / (1 + size * problem.resolution / _JUMP_KNEE)
    return slope / (size * problem.resolution**2)


def _quadratic_force(
    unknown: Ring, problem: Problem, options: Options, damping: Array | float
) -> Ring:
    """The gradient of the quadratic terms, with the smooth penalty raised by `damping`."""
    spectra = jnp.fft.rfft(unknown)
    if options.blocky:
        force = problem.gain * jnp.fft.rfft(problem.anchors * jnp.fft.irfft(problem.gain * spectra))
    else:
        force = (problem.tie + problem.roughness * problem.stiffening * (1 + damping)) * spectra
    if options.coupled:
        slopes = jnp.pad(jnp.diff(spectra, axis=0), ((1, 1), (0, 0)))
        force -= problem.roughness * problem.coupling * jnp.diff(slopes, axis=0)
    force = jnp.fft.irfft(force)
    return force if problem.pins is None else force + problem.pins * unknown


def _offset_force(problem: Problem) -> Ring:
    return jnp.fft.irfft(problem.gain * jnp.fft.rfft(problem.anchors * problem.offset))


def _difference(series: Ring) -> Ring:
    return series - jnp.roll(series, 1, axis=-1)


def _spring_force(tension: Ring) -> Ring:
    """The transpose of `_difference`."""
    return tension - jnp.roll(tension, -1, axis=-1)
