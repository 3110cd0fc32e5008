"""A layered or a smooth model that fits a sounding."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks, _implicit, _linalg
from jaxinv.core._failure import first_failure, report
from jaxinv.core.marquardt._model import Minimum
from jaxinv.core.result import Result, Status
from jaxinv.electric.resistivity import _search
from jaxinv.electric.resistivity._medium import Medium, checked_medium
from jaxinv.electric.resistivity._objective import (
    Limits,
    Logs,
    Objective,
    as_logs,
    build,
    checked_limits,
    descend,
    residual,
)
from jaxinv.electric.resistivity._sounding import Readings, checked_readings, prepare

_SMOOTH_LAYERS = 20
_RESOLVED = 0.7  # the largest standard deviation of a valid logarithm: a factor of two
# Lateral changes make field curves miss by several times their noise, which only widens `std`.
# A fit is poor once it also misses by this much in ln(apparent).
_POOR_MISFIT = 0.5


def fit(
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    layers: int | None = None,
    noise: ArrayLike = 0.03,
    method: str = "layered",
    start: Medium | None = None,
    thickness_bounds: Limits = None,
    resistivity_bounds: Limits = None,
    shifts: ArrayLike = 0.0,
    smoothing: ArrayLike | None = None,
    max_layers: int = 6,
    starts: int = 24,
    max_steps: ArrayLike = 200,
) -> Result[Medium]:
    """The model that minimises Σ (ln(predicted / apparent) / noise)². It needs no start.

    Args:
        apparent: The apparent resistivities, `[readings]`. Spacings may repeat, in any order.
        ab2: As for `forward`.
        mn2: As for `forward`.
        layers: How many, counting the half-space. None chooses by the Bayesian information
            criterion. Under `jit` or `vmap` that result is padded to `max_layers` with layers of
            zero thickness. A smooth model has 20 by default.
        noise: The relative error, one number or one for each reading.
        method: "layered" fits thicknesses and resistivities. "smooth" fixes thin layers and adds
            Σ (smoothing · Δ ln resistivity)² to the cost.
        start: Refine this model instead of searching. A smooth fit keeps its thicknesses.
        thickness_bounds: `(lower, upper)`, each a number or one for each layer; equal bounds fix a
            value. By default from min(ab2)/50 to 3·max(ab2).
        resistivity_bounds: Likewise. By default a factor of 1000 beyond the range of `apparent`.
        shifts: Lets the readings that share an `mn2` shift by a common factor, whose logarithm
            has this standard deviation. Try 0.3 if the curve jumps where MN changes.
        smoothing: For "smooth". None takes the most that still fits to the noise.
        max_layers: The most to consider when `layers` is None.
        starts: How many models the search starts from.
        max_steps: For the refinement of the best of them.

    Returns:
        The medium. `std` is linearised, and widened if the misfit exceeds the noise; see also
        `equivalents`. `valid` marks the layers whose resistivity is known within a factor of two
        and is not on a bound. `stats` has `misfit` (the rms of ln(predicted / apparent), after
        shifts), `predicted`, `shifts` (the factor on each prediction), `layers`, `smoothing`,
        `condition` and `steps`.
    """
    readings = checked_readings(apparent, ab2, mn2, noise, shifts)
    dtype = readings.apparent.dtype
    _checks.one_of("method", method, ("layered", "smooth"))
    if method == "layered" and smoothing is not None:
        raise ValueError("smoothing needs method='smooth'.")
    if method == "smooth" and thickness_bounds is not None:
        raise ValueError("thickness_bounds needs method='layered'; give a start instead.")
    if smoothing is not None:
        smoothing = _checks.as_real("smoothing", smoothing, dtype, ndim=0)
        _checks.positive("smoothing", smoothing)
    if start is not None:
        start = checked_medium("start", start, dtype)
        _checks.positive("start.thickness", start.thickness)
        if layers not in (None, len(start.resistivity)):
            raise ValueError(f"layers is {layers}, but start has {len(start.resistivity)}.")
        layers = len(start.resistivity)
    if layers is None and method == "smooth":
        layers = _SMOOTH_LAYERS
    if layers is None:
        # Fewer unknowns than readings, or every count would fit.
        size = min(_checks.count("max_layers", max_layers), max(len(readings.ab2) // 2, 1))
        method = "count"
    else:
        size = _checks.count("layers", layers)
    bounds = (
        checked_limits("thickness_bounds", thickness_bounds, size - 1, dtype),
        checked_limits("resistivity_bounds", resistivity_bounds, size, dtype),
    )
    starts = _checks.count("starts", starts)
    _checks.non_negative("max_steps", max_steps)
    result = _fit(readings, start, bounds, smoothing, max_steps, size, method, starts)
    return report(_without_padding(result) if method == "count" else result)


@jax.jit(static_argnames=["size", "method", "starts"])
def _fit(
    readings: Readings,
    start: Medium | None,
    bounds: tuple[Array | None, Array | None],
    smoothing: Array | None,
    max_steps: Array,
    size: int,
    method: str,
    starts: int,
) -> Result[Medium]:
    given = jax.tree.leaves((start, bounds, smoothing))
    physical = jnp.array([jnp.all(jnp.isfinite(x) & (x > 0)) for x in given], bool).all()
    start, bounds, smoothing = jax.tree.map(
        lambda x: jnp.where(physical, x, 1), (start, bounds, smoothing)
    )
    if method == "smooth" and start is not None:
        bounds = (jnp.stack([start.thickness] * 2), bounds[1])
    objective = build(prepare(readings), size, *bounds)
    physical &= jnp.all(objective.lower <= objective.upper)
    if method == "smooth" and start is None:
        objective = _search.with_fixed_layers(objective)

    frozen = jax.lax.stop_gradient(objective)
    if method == "count":
        chosen, logs = _search.best_count(frozen, starts)
        objective = objective._replace(present=chosen.present)
    elif method == "smooth" and smoothing is None:
        smoothing, logs = _search.best_smoothing(frozen)
    elif start is not None:
        logs = as_logs(start)
    else:
        logs = frozen.centre if method == "smooth" else _search.best_start(frozen, starts)
    if smoothing is not None:
        objective = objective._replace(smoothing=smoothing)

    box = (objective.lower, objective.upper)
    tolerance = float(jnp.finfo(logs.dtype).eps)
    end = descend(jax.lax.stop_gradient(objective), logs, max_steps, tolerance)
    usable = physical & (objective.sounding.status == Status.OK.value)
    logs = _implicit.attach(residual, end.x, objective, ok=usable, bounds=box)
    return _summarise(objective, logs, end, physical)


def _summarise(objective: Objective, logs: Logs, end: Minimum, physical: Array) -> Result[Medium]:
    medium, shown = objective.medium(logs), jnp.append(objective.present, True)
    # Padding copies the half-space, so that it reads as part of it.
    medium = medium.replace(
        resistivity=jnp.where(shown, medium.resistivity, medium.resistivity[-1])
    )
    objective, logs, fixed = jax.lax.stop_gradient((objective, logs, medium))
    sounding = objective.sounding
    errors, misfit = sounding.errors(fixed), sounding.misfit(fixed)

    held = objective.lower == objective.upper
    jacobian = jnp.where(held[None], 0, objective.jacobian(logs))
    _, singular, directions = _linalg.svd(jnp.vstack([jacobian, jnp.diag(held)]))
    spread = jnp.linalg.norm(directions / singular[:, None], axis=0)
    excess = jnp.sqrt(jnp.mean((sounding.whitening @ errors) ** 2))
    spread = jnp.where(held, 0, spread) * jnp.maximum(excess, 1)
    split = len(objective.present)
    std = Medium(fixed.thickness * spread[:split], fixed.resistivity * spread[split:])

    # A search may crawl along a valley of equivalent models with nothing left to gain.
    gradient = residual(logs, objective) @ jacobian
    slack = jnp.where(gradient > 0, logs - objective.lower, objective.upper - logs)
    gain = jnp.sum(jnp.abs(gradient) * jnp.minimum(slack, 0.1))
    unfinished = ~end.converged & (gain > 0.1 * (1 + excess**2))
    unknowns = 2 * shown.sum() - 1 - held.sum()
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        ((unknowns > len(errors)) & (objective.smoothing == 0), Status.UNDETERMINED),
        (unfinished | ~jnp.isfinite(misfit), Status.NOT_CONVERGED),
        ((misfit > _POOR_MISFIT) & (excess > 3), Status.POOR_FIT),
    )
    status = jnp.where(sounding.status == Status.OK.value, status, sounding.status)
    inside = ((logs > objective.lower) & (logs < objective.upper)) | held
    valid = shown & (inside & (spread < _RESOLVED))[split:] & (status == Status.OK.value)
    stats = {
        "misfit": misfit,
        "predicted": sounding.predict(fixed),
        "shifts": jnp.exp(-sounding.shifts(errors)),
        "layers": shown.sum(),
        "smoothing": objective.smoothing,
        "condition": singular[0] / singular[-1],
        "steps": end.steps,
    }
    return Result(medium, status, valid, std, stats)


def _without_padding(result: Result[Medium]) -> Result[Medium]:
    count = _checks.concrete(result.stats["layers"])
    if count is None:
        return result
    above = jnp.arange(int(count) - 1)
    kept = jnp.append(above, -1)

    def trim(medium: Any) -> Medium:
        return Medium(medium.thickness[above], medium.resistivity[kept])

    return dataclasses.replace(
        result, value=trim(result.value), std=trim(result.std), valid=result.valid[kept]
    )
