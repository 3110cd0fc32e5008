"""The range of layered models that fit a sounding equally well."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks, _compile
from jaxinv.core._failure import report
from jaxinv.core.result import Result, Status
from jaxinv.electric.resistivity._medium import Medium, checked_medium
from jaxinv.electric.resistivity._problem import Bounds, Limits, build, checked_limits, with_noise
from jaxinv.electric.resistivity._search import METHOD
from jaxinv.electric.resistivity._sounding import DEFAULT_NOISE, Readings, checked_readings
from jaxinv.fitting._end import End
from jaxinv.fitting._search import search

_PROBES = 18  # for each extreme: strides that double until one fails, then halve
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 1.5  # in the logarithm; the first is for each of `sigmas`
_STEPS, _TOLERANCE = 25, 1e-3  # of each refit


def equivalents(
    medium: Medium,
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    noise: ArrayLike = DEFAULT_NOISE,
    sigmas: ArrayLike = 1.0,
    thickness_bounds: Limits = None,
    resistivity_bounds: Limits = None,
    shifts: ArrayLike = 0.0,
    robust: bool = True,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Medium]:
    """Equivalence analysis: each thickness and resistivity as low and as high as the data allow.

    Each unknown in turn is moved away from `medium`, the others being refitted, until χ² has risen
    by `sigmas`², times the mean χ² of `medium` if that exceeds 1. Unlike `std`, this follows the
    long valleys along which only h/ρ or hρ of a thin layer is known. It has no derivative.

    Args:
        medium: The best model, from `fit`.
        apparent: The apparent resistivities, `[readings]`.
        ab2: Half the distance between the current electrodes, `[readings]`.
        mn2: Half that between the potential electrodes.
        noise: The relative error, one number or one for each reading.
        sigmas: The width of the range, in standard deviations.
        thickness_bounds: `(lower, upper)`. This and the rest should be as they were for `fit`.
        resistivity_bounds: `(lower, upper)`.
        shifts: The standard deviation of the logarithm of each segment's shift.
        robust: Whether to leave out the readings that are blunders by `medium`.
        wavelet_std: The relative error of a factor common to all readings.
        noise_correlation: The correlation length of the noise, in readings.

    Returns:
        A batch of media with two leading axes: lowest or highest, and the unknown (thicknesses
            first). `valid`, of that shape, is false where a bound and not the data ended the
            range. `stats` has `lower` and `upper`, each a `Medium` of the extremes, and `misfit`.
    """
    errors = {"shifts": shifts, "wavelet_std": wavelet_std, "noise_correlation": noise_correlation}
    readings = checked_readings(apparent, ab2, mn2, noise, **errors)
    dtype = readings.apparent.dtype
    medium = checked_medium("medium", medium, dtype)
    _checks.positive("medium.thickness", medium.thickness)
    sigmas = _checks.positive_number("sigmas", sigmas, dtype)
    bounds = (
        checked_limits("thickness_bounds", thickness_bounds, len(medium.thickness), dtype),
        checked_limits("resistivity_bounds", resistivity_bounds, len(medium.resistivity), dtype),
    )
    inputs = jax.lax.stop_gradient((medium, readings, bounds, sigmas))
    return report(_equivalents(*inputs, bool(robust)))


@partial(_compile.jit, static_argnames="robust")
def _equivalents(
    medium: Medium, readings: Readings, bounds: Bounds, sigmas: Array, robust: bool
) -> Result[Medium]:
    layers = len(medium.resistivity)
    problem, readings = build(
        readings, medium, bounds, None, layers=layers, smooth=False, robust=robust
    )
    assert problem.parameters.bounds is not None
    lower, upper = problem.parameters.bounds
    best = jnp.zeros_like(problem.start)
    readings = readings.without(End.at(problem, best).outliers[0])
    problem, size = with_noise(problem, readings), readings.present.sum()
    lower, upper = jnp.minimum(lower, best), jnp.maximum(upper, best)

    def squares(x: Array) -> Array:
        return jnp.sum(problem._with(priors=()).residual(x) ** 2)

    allowed = squares(best) + sigmas**2 * jnp.maximum(squares(best) / size, 1)

    def extreme(sign: Array, index: Array) -> Array:
        def probe(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, stride, growing = state
            target = jnp.clip(x[index] + sign * stride, lower[index], upper[index])
            fixed = (lower.at[index].set(target), upper.at[index].set(target))
            profile = problem._with(parameters=problem.parameters._with(bounds=fixed))
            trial = search(profile, x, method=METHOD, tolerance=_TOLERANCE, max_steps=_STEPS).x
            fits = squares(trial) <= allowed
            growing &= fits
            stride = jnp.where(growing, jnp.minimum(2 * stride, _LONGEST_STRIDE), stride / 2)
            return jnp.where(fits, trial, x), stride, growing

        first = (best, _FIRST_STRIDE * sigmas, jnp.bool_(True))
        return jax.lax.fori_loop(0, _PROBES, probe, first)[0]

    def misfit(x: Array) -> Array:
        return readings.misfit(problem.predict(x)[0])

    signs, indices = jnp.meshgrid(
        jnp.array([-1, 1], best.dtype), jnp.arange(len(best)), indexing="ij"
    )
    xs = jax.vmap(extreme)(signs.ravel(), indices.ravel())
    xs = xs.reshape(2, len(best), len(best))
    valid = jnp.stack([jnp.diag(xs[0]) > lower, jnp.diag(xs[1]) < upper])
    stats = {
        "lower": problem.model(xs.min(axis=(0, 1))),
        "upper": problem.model(xs.max(axis=(0, 1))),
        "misfit": jax.vmap(jax.vmap(misfit))(xs),
    }
    media, status = jax.vmap(jax.vmap(problem.model))(xs), jnp.asarray(problem.status)
    return Result(media, status, valid & (status == Status.OK.value), None, stats)
