"""A layered or a smooth model that fits a sounding."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv import fitting
from jaxinv.core import _checks, _compile, _sharding
from jaxinv.core._failure import report
from jaxinv.core.result import Result, Status
from jaxinv.electric.resistivity import _beds, _problem, _search
from jaxinv.electric.resistivity._medium import Medium, checked_medium
from jaxinv.electric.resistivity._problem import Bounds, Limits, checked_limits
from jaxinv.electric.resistivity._sounding import DEFAULT_NOISE, Readings, checked_readings
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import conclude, narrow

_SMOOTH_LAYERS = 20

_Inputs = tuple[Readings, Medium | None, Bounds, Array | None]  # the last is the smoothing


class _Plan(NamedTuple):
    """The static choices of a fit."""

    layers: int
    smooth: bool
    counted: bool  # `layers` is only the most
    starts: int
    robust: bool


def fit(
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    layers: int | None = None,
    noise: ArrayLike = DEFAULT_NOISE,
    method: str = "layered",
    start: Medium | None = None,
    thickness_bounds: Limits = None,
    resistivity_bounds: Limits = None,
    shifts: ArrayLike = 0.0,
    smoothing: ArrayLike | None = None,
    max_layers: int = 6,
    starts: int = 24,
    max_steps: ArrayLike = 200,
    robust: bool = True,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    margin: ArrayLike | None = None,
    bed_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Inversion of a vertical electrical sounding (VES), for sharp layers or a smooth profile.

    Levenberg-Marquardt minimises Σ (ln(predicted / apparent) / noise)², from many random starts.
    Blunders are found, named and given almost no weight.

    Args:
        apparent: The apparent resistivities, `[readings]`. Spacings may repeat, in any order.
        ab2: Half the distance between the current electrodes, `[readings]`.
        mn2: Half that between the potential electrodes; zero is the ideal Schlumberger array.
        layers: How many, counting the half-space. None chooses by the Bayesian information
            criterion. Under `jit` or `vmap` that result is padded to `max_layers` with layers of
            zero thickness. A smooth model has 20 by default.
        noise: The relative error, one number or one for each reading. A reading with 100 or more,
            or `inf`, is left out.
        method: "layered" fits thicknesses and resistivities. "smooth" is Occam's inversion: it
            fixes thin layers and adds Σ (smoothing · Δ ln resistivity)² to the cost.
        start: Refine this model instead of searching. A smooth fit keeps its thicknesses.
        thickness_bounds: `(lower, upper)`, each a number or one for each layer; equal bounds fix a
            value. By default from min(ab2)/50 to 3·max(ab2).
        resistivity_bounds: Likewise. By default a factor of 1000 beyond the range of `apparent`.
        shifts: Lets the readings that share an `mn2` shift by a common factor, whose logarithm
            has this standard deviation. Try 0.3 if the curve jumps where MN changes.
        smoothing: For "smooth". None takes the most that still fits to the noise; derivatives
            include that choice.
        max_layers: The most to consider when `layers` is None.
        starts: How many models the search starts from.
        max_steps: For the refinement of the best of them.
        robust: Whether to look for blunders. Data without any give the same result either way.
        wavelet_std: The relative error of a factor common to all readings, such as the current's.
        noise_correlation: The correlation length of the noise, in readings as they are listed.
        margin: By what factor the true noise may exceed `noise` before the fit is a `POOR_FIT`. It
            is 1.25, or 10 where `noise` is 0.03, the default, which is only a guess.
        bed_std: For "layered", the relative spread of resistivity within a layer, which widens
            `std` and changes no value. By default the data weigh uniform layers against beds of
            25%, which few soundings rule out. 0 gives the scatter that noise alone causes.

    Returns:
        The medium. `std` is linearised, and widened if the misfit exceeds the noise; see also
        `equivalents`. That of a smooth model includes what smoothing removes. `valid` marks the
        layers whose resistivity is known within a factor of two, is not on a bound and, if smooth,
        begins above a third of the largest `ab2`. `stats` has those of `fitting.solve`, among them
        `chi`, `x`, `predicted` and `outliers`; `misfit` (the rms of ln(predicted / apparent), after
        shifts and without blunders), `shifts` (the factor on each prediction), `layers` and
        `smoothing`.

    References:
        Constable, Parker and Constable (1987), for Occam's inversion.
    """
    errors = {"wavelet_std": wavelet_std, "noise_correlation": noise_correlation, "margin": margin}
    readings = checked_readings(apparent, ab2, mn2, noise, shifts=shifts, **errors)
    bounds = (thickness_bounds, resistivity_bounds)
    inputs, plan = _checked(
        readings, start, bounds, smoothing, method, layers, max_layers, starts, robust
    )
    _checks.non_negative("max_steps", max_steps)
    if bed_std is not None:
        if plan.smooth:
            raise ValueError("bed_std needs method='layered'.")
        bed_std = _checks.as_real("bed_std", bed_std, readings.apparent.dtype, ndim=0)
        _checks.non_negative("bed_std", bed_std)
    result = _fit(inputs, max_steps, bed_std, plan)
    return report(_without_padding(result) if plan.counted else result)


def problem(
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    layers: int | None = None,
    noise: ArrayLike = DEFAULT_NOISE,
    method: str = "layered",
    start: Medium | None = None,
    thickness_bounds: Limits = None,
    resistivity_bounds: Limits = None,
    shifts: ArrayLike = 0.0,
    smoothing: ArrayLike | None = None,
    max_layers: int = 6,
    starts: int = 24,
    max_steps: ArrayLike = 200,
    robust: bool = True,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    margin: ArrayLike | None = None,
) -> fitting.Problem:
    """The `fitting.Problem` that `fit` solves, to change, join or sample. The arguments are its.

    The model is a `Medium`, and x = ln(m / start) lists the thicknesses and then the resistivities;
    a smooth problem has only the latter. The first prior is too vague to do more than make the
    optimum unique, so add a real one before sampling. A smooth problem's second is its roughness.
    Layers are uniform here, as in `fit` with `bed_std=0`.

    What `fit` would search for (a start, the number of layers, the smoothing) is found by calling
    it, and then held. Without a `start`, x is relative to a uniform earth, and begins at that fit.
    """
    errors = {"wavelet_std": wavelet_std, "noise_correlation": noise_correlation, "margin": margin}
    readings = checked_readings(apparent, ab2, mn2, noise, shifts=shifts, **errors)
    bounds = (thickness_bounds, resistivity_bounds)
    inputs, plan = _checked(
        readings, start, bounds, smoothing, method, layers, max_layers, starts, robust
    )
    _checks.non_negative("max_steps", max_steps)
    searched = start is None or (plan.smooth and smoothing is None)
    if not searched:
        return _build(inputs, plan)
    found = _fit(inputs, max_steps, None, plan)
    readings, start, limits, _ = inputs
    if plan.counted:
        if (count := _checks.concrete(found.stats["layers"])) is None:
            raise ValueError(
                "under jit, vmap or grad, give layers or start: they set the size of x."
            )
        found, plan = _without_padding(found), plan._replace(layers=int(count))
        limits = jax.tree.map(
            lambda kept, pair: pair if pair is None else pair[:, kept],
            _unpadded(plan.layers),
            limits,
        )
    built = _build(
        (readings, start, limits, found.stats["smoothing"] if plan.smooth else None), plan
    )
    first = jax.lax.stop_gradient(found.stats["x"])
    return built._with(parameters=built.parameters._with(start=first))


def _checked(
    readings: Readings,
    start: Medium | None,
    limits: tuple[Limits, Limits],
    smoothing: ArrayLike | None,
    method: str,
    layers: int | None,
    max_layers: int,
    starts: int,
    robust: bool,
) -> tuple[_Inputs, _Plan]:
    dtype = readings.apparent.dtype
    _checks.one_of("method", method, ("layered", "smooth"))
    smooth = method == "smooth"
    if not smooth and smoothing is not None:
        raise ValueError("smoothing needs method='smooth'.")
    if smooth and limits[0] is not None:
        raise ValueError("thickness_bounds needs method='layered'; give a start instead.")
    if smoothing is not None:
        smoothing = _checks.positive_number("smoothing", smoothing, dtype)
    if start is not None:
        start = checked_medium("start", start, dtype)
        _checks.positive("start.thickness", start.thickness)
        if layers not in (None, len(start.resistivity)):
            raise ValueError(f"layers is {layers}, but start has {len(start.resistivity)}.")
        layers = len(start.resistivity)
    counted = layers is None and not smooth
    if counted:
        # Fewer unknowns than readings, or every count would fit.
        layers = min(_checks.count("max_layers", max_layers), max(len(readings.ab2) // 2, 1))
    layers = _checks.count("layers", _SMOOTH_LAYERS if layers is None else layers)
    bounds = (
        checked_limits("thickness_bounds", limits[0], layers - 1, dtype),
        checked_limits("resistivity_bounds", limits[1], layers, dtype),
    )
    plan = _Plan(layers, smooth, counted, _checks.count("starts", starts), bool(robust))
    return (readings, start, bounds, smoothing), plan


@_sharding.jit(static_argnames="plan")
def _build(inputs: _Inputs, plan: _Plan) -> fitting.Problem:
    return _problem.build(*inputs, layers=plan.layers, smooth=plan.smooth, robust=plan.robust)[0]


@partial(_compile.jit, static_argnames="plan")
def _fit(
    inputs: _Inputs, max_steps: ArrayLike, bed_std: Array | None, plan: _Plan
) -> Result[Medium]:
    _, start, _, smoothing = inputs
    layers, smooth, counted, starts, robust = plan
    problem, readings = _problem.build(*inputs, layers=layers, smooth=smooth, robust=robust)
    held, held_readings = jax.lax.stop_gradient((problem, readings))
    count = jnp.asarray(layers)

    def despite_blunders(find: Any, **options: Any) -> _search.Found:
        find = partial(find, held, max_steps=max_steps, **options)
        return _search.despite_blunders(held, held_readings, find)

    if counted:
        end, _, count, _ = despite_blunders(_search.best_count, starts=starts)
        problem = _problem.with_count(problem, count)
    elif smooth and smoothing is None:
        found = despite_blunders(_search.best_smoothing)
        end = found.end
        smoothing = _search.attach_smoothing(problem, readings.without(end.outliers[0]), found)
        problem = _problem.with_smoothing(problem, smoothing)
    elif smooth or start is not None:
        end = search(problem, method=_search.METHOD, max_steps=max_steps)
    else:
        end = despite_blunders(_search.best_of_starts, count=count, starts=starts).end

    def plausible(x: Array) -> tuple:
        return _problem.plausible_priors(problem, problem.model(x))

    result = conclude(problem, end, method=_search.METHOD, plausible=plausible if smooth else None)
    smoothing = jnp.zeros_like(end.cost) if smoothing is None else smoothing
    trusted = readings.without(end.outliers[0])
    if bed_std is not None:
        result = narrow(result, result.valid, (~(bed_std >= 0), Status.NOT_PHYSICAL))
    if not smooth:
        result = _beds.widened(result, problem, trusted, bed_std)
    return _judged(result, problem, trusted, count, smoothing, smooth)


def _judged(
    result: Result[Medium],
    problem: fitting.Problem,
    trusted: Readings,
    count: Array,
    smoothing: Array,
    smooth: bool,
) -> Result[Medium]:
    """With the `valid` and the `stats` of a sounding."""
    assert result.std is not None
    assert problem.parameters.bounds is not None
    medium, x, (lower, upper) = result.value, result.stats["x"], problem.parameters.bounds
    layers = len(medium.resistivity)
    inside = ((x > lower) & (x < upper)) | (lower == upper)
    real = jnp.append(jnp.arange(layers - 1) < count - 1, True)
    valid, spread = real & inside[-layers:], result.std.resistivity / medium.resistivity
    if smooth:
        spread = _problem.beyond_first_order(spread)
        std = result.std._with(resistivity=spread * medium.resistivity)
        result = dataclasses.replace(result, std=std)
        reach = _problem.DEPTH_OF_INVESTIGATION * jnp.where(trusted.present, trusted.ab2, 0).max()
        valid &= jnp.append(0, medium.interfaces) < reach
    valid &= spread < _problem.RESOLVED

    too_many = (2 * count - 1 - jnp.sum(lower == upper) > trusted.present.sum()) & (not smooth)
    stats = {
        "misfit": trusted.misfit(result.stats["predicted"]),
        "shifts": jnp.exp(trusted.log_shifts(result.stats["predicted"])),
        "layers": count,
        "smoothing": smoothing,
    }
    return narrow(result, valid, (too_many, Status.UNDETERMINED), **stats)


def _unpadded(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the thicknesses and the resistivities of `count` layers are, in a padded medium."""
    return np.arange(count - 1), np.append(np.arange(count - 1), -1)


def _without_padding(result: Result[Medium]) -> Result[Medium]:
    if (count := _checks.concrete(result.stats["layers"])) is None:
        return result
    return _trimmed(result, int(count))


@_sharding.jit(static_argnames="count")
def _trimmed(result: Result[Medium], count: int) -> Result[Medium]:
    above, kept = _unpadded(count)

    def trim(medium: Any) -> Medium:
        return Medium(medium.thickness[above], medium.resistivity[kept])

    x, split = result.stats["x"], len(result.value.thickness)
    stats = result.stats | {"x": jnp.concatenate([x[above], x[split:][kept]])}
    return Result(trim(result.value), result.status, result.valid[kept], trim(result.std), stats)
