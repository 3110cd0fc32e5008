"""The range of layered models that fit a sounding equally well."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.electric.resistivity._medium import Medium, checked_medium
from jaxinv.electric.resistivity._objective import (
    Limits,
    Logs,
    as_logs,
    build,
    checked_limits,
    descend,
)
from jaxinv.electric.resistivity._sounding import Readings, checked_readings, prepare

_PROBES = 18  # for each extreme: strides that double until one fails, then halve


def equivalents(
    medium: Medium,
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    noise: ArrayLike = 0.03,
    sigmas: ArrayLike = 1.0,
    thickness_bounds: Limits = None,
    resistivity_bounds: Limits = None,
    shifts: ArrayLike = 0.0,
) -> Result[Medium]:
    """The models that take each thickness and resistivity as low and as high as the data allow.

    Each unknown in turn is moved away from `medium`, the others being refitted, until χ² has risen
    by `sigmas`², times the mean χ² of `medium` if that exceeds 1. Unlike `std`, this follows the
    long valleys along which only h/ρ or hρ of a thin layer is known. It has no derivative.

    Args:
        medium: The best model, from `fit`.
        apparent: As for `fit`.
        ab2: As for `fit`.
        mn2: As for `fit`.
        noise: As for `fit`.
        sigmas: The width of the range, in standard deviations.
        thickness_bounds: As for `fit`.
        resistivity_bounds: As for `fit`.
        shifts: As for `fit`.

    Returns:
        A batch of media with two leading axes: lowest or highest, and the unknown (thicknesses
            first). `valid`, of that shape, is false where a bound and not the data ended the
            range. `stats` has `lower` and `upper`, each a `Medium` of the extremes, and `misfit`.
    """
    readings = checked_readings(apparent, ab2, mn2, noise, shifts)
    dtype = readings.apparent.dtype
    medium = checked_medium("medium", medium, dtype)
    _checks.positive("medium.thickness", medium.thickness)
    sigmas = _checks.as_real("sigmas", sigmas, dtype, ndim=0)
    _checks.positive("sigmas", sigmas)
    bounds = (
        checked_limits("thickness_bounds", thickness_bounds, len(medium.thickness), dtype),
        checked_limits("resistivity_bounds", resistivity_bounds, len(medium.resistivity), dtype),
    )
    return report(_equivalents(*jax.lax.stop_gradient((medium, readings, bounds, sigmas))))


@jax.jit
def _equivalents(
    medium: Medium, readings: Readings, bounds: tuple[Array | None, Array | None], sigmas: Array
) -> Result[Medium]:
    objective = build(prepare(readings), len(medium.resistivity), *bounds)
    physical = jnp.isfinite(as_logs(medium)).all()
    best = jnp.where(physical, as_logs(medium), objective.centre)
    lower, upper = jnp.minimum(objective.lower, best), jnp.maximum(objective.upper, best)
    squares = objective.misses(best) ** 2
    allowed = squares.sum() + sigmas**2 * jnp.maximum(squares.mean(), 1)

    def extreme(sign: Array, index: Array) -> Logs:
        def probe(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            logs, stride, growing = state
            target = jnp.clip(logs[index] + sign * stride, lower[index], upper[index])
            pinned = objective._replace(
                lower=lower.at[index].set(target), upper=upper.at[index].set(target)
            )
            trial = descend(pinned, logs, 25, 1e-6).x
            fits = jnp.sum(objective.misses(trial) ** 2) <= allowed
            growing &= fits
            stride = jnp.where(growing, jnp.minimum(2 * stride, 1.5), stride / 2)
            return jnp.where(fits, trial, logs), stride, growing

        return jax.lax.fori_loop(0, _PROBES, probe, (best, 0.1 * sigmas, jnp.bool_(True)))[0]

    signs, indices = jnp.array([-1, 1], best.dtype), jnp.arange(len(best))
    logs = jax.vmap(jax.vmap(extreme, (None, 0)), (0, None))(signs, indices)
    media = jax.vmap(jax.vmap(objective.medium))(logs)
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=objective.sounding.status)
    valid = jnp.stack([jnp.diag(logs[0]) > lower, jnp.diag(logs[1]) < upper])
    stats = {
        "lower": objective.medium(logs.min(axis=(0, 1))),
        "upper": objective.medium(logs.max(axis=(0, 1))),
        "misfit": jax.vmap(jax.vmap(objective.sounding.misfit))(media),
    }
    return Result(media, status, valid & (status == Status.OK.value), None, stats)
