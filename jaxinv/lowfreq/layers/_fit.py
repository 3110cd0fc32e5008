"""The least-squares fit of layers to φ(λ)."""

import dataclasses
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv import fitting
from jaxinv.core import _checks, _flat
from jaxinv.core._doubts import checked_doubts
from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.lowfreq.layers import _count, _posterior, _search
from jaxinv.lowfreq.layers._medium import Medium, checked_data, checked_depth, checked_medium
from jaxinv.lowfreq.layers._scaled import Inputs
from jaxinv.lowfreq.layers._search import Found, Plan, Unknowns

_MAX_STEPS = {"projection": 100, "penalty": 5000}
_MOST_STARTS = 16


def fit(
    data: ArrayLike,
    wavenumber: ArrayLike,
    *,
    depth: ArrayLike,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    offset: bool = False,
    select: str = "misfit",
    max_layers: int = 10,
    start: Medium | None = None,
    method: str = "projection",
    starts: int | None = None,
    max_steps: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
    bed_std: ArrayLike | None = None,
) -> Result[Medium]:
    """The layers, with positive thicknesses and indices, whose response is nearest to the data.

    It needs no starting model. By variable projection, the indices are solved for linearly and
    Levenberg-Marquardt moves the depths alone, from many starts, as layers are added one at a time.
    A weak prior on the ratios of thicknesses keeps undetermined layers from collapsing; it vanishes
    with the misfit.

    The result is differentiable in `data`, `wavenumber`, `depth` and `noise`, at a fixed count.

    Args:
        data: φ at each wavenumber. Complex data give complex indices.
        wavenumber: Horizontal wavenumbers, in any order.
        depth: The depth of the bottom of the last layer.
        layers: How many there are. None finds the number, by `select`. Under `jit` or `vmap` the
            arrays then have `max_layers` entries, and those past `stats["layers"]` have zero
            thickness, repeat the last index and are not `valid`. Otherwise they are cut to length.
        noise: The standard deviation of the data's errors (of each part, if complex): one number,
            or one for each datum. None or 0 estimates it from the misfit.
        offset: Whether the data also hold an unknown constant, which is fitted too.
        select: "misfit" adds a layer if it lowers the misfit by more than noise would, about 999
            times in 1,000. "rank" uses the Hankel test of `count`.
        max_layers: The most that `layers=None` may choose. Few data lower it.
        start: Look only for the minimum nearest to this medium, stretched to end at `depth`.
        method: "projection", or "penalty" for the formulation of Li (1987), which moves indices and
            depths together from `start` and keeps them in order by exterior penalties.
        starts: How many starts to try in each round. By default two for each layer, up to 16.
        max_steps: The most steps from each start. By default 100, or 5,000 for "penalty".
        wavelet_std: The relative error of the source's strength, which scales every index.
        noise_correlation: The correlation length of the noise, in samples by ascending wavenumber.
        robust: Whether to look for blunders, which no profile explains, and leave them out.
        bed_std: The relative spread of the index within a layer. A few layers explain almost any
            data, so thin beds seldom show in the residual. Given this, an index stands for the mean
            over its layer, and its `std` allows for them. By default it does so only if the
            residual is smooth, or if the count ended at a weak jump or an uncertain layer.

    Returns:
        The medium and its linearised `std`. A layer is `valid` if its index and thickness are known
        to 10%, `wavelet_std` apart; the `std` of other layers is a rough guide only. `stats` has
        those of `fitting.solve`, and `layers`, `misfit` (the rms error), `noise` (as stated or
        estimated) and `offset`. The status is POOR_FIT if the noise cannot explain the misfit, and
        UNDETERMINED (in float32, PRECISION_LOST) if the data are exact and a layer is not valid.
    """
    inputs, strength, found, plan = _searched(
        (data, wavenumber, depth, noise),
        (layers, select, max_layers),
        (start, method, starts, max_steps),
        bool(offset),
        bool(robust),
        wavelet_std=wavelet_std,
        noise_correlation=noise_correlation,
    )
    if bed_std is not None:
        bed_std = _checks.as_real("bed_std", bed_std, inputs.depth.dtype, ndim=0)
        _checks.non_negative("bed_std", bed_std)
    counted = layers is None and start is None
    result = _posterior.concluded(inputs, strength, bed_std, found, counted, plan, bool(offset))
    if not counted or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        return report(result)
    count = int(found.layers)
    padded = {"value": result.value, "std": result.std, "valid": result.valid}
    cut = jax.tree.map(lambda leaf: leaf[:count], padded)
    stats = result.stats | {"x": _cut(result.stats["x"], count)}
    return report(dataclasses.replace(result, stats=stats, **cut))


def problem(
    data: ArrayLike,
    wavenumber: ArrayLike,
    *,
    depth: ArrayLike,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    offset: bool = False,
    select: str = "misfit",
    max_layers: int = 10,
    start: Medium | None = None,
    method: str = "projection",
    starts: int | None = None,
    max_steps: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, from the same arguments but `bed_std`.

    It starts from `start`, or else from the layers that `fit` finds, and their number is fixed.
    x holds the depths of the interfaces over `depth`, and the indices as `[part, layer]` (real,
    then any imaginary) over the largest datum. Its data are in order of wavenumber.
    """
    inputs, strength, found, plan = _searched(
        (data, wavenumber, depth, noise),
        (layers, select, max_layers),
        (start, method, starts, max_steps),
        bool(offset),
        bool(robust),
        wavelet_std=wavelet_std,
        noise_correlation=noise_correlation,
    )
    if start is not None:
        found = found._replace(x=_search.given_start(jax.lax.stop_gradient(inputs).screened()[0]))
    elif (count := _checks.concrete(found.layers)) is not None:
        found = found._replace(x=_cut(found.x, int(count)))
    return _posterior.posterior(inputs, strength, found, plan, bool(offset))


def _searched(
    measured: tuple[Any, ...],
    counting: tuple[Any, ...],
    searching: tuple[Any, ...],
    offset: bool,
    robust: bool,
    **doubts: Any,
) -> tuple[Inputs, Array | None, Found, Plan]:
    """The checked inputs and `wavelet_std`, the end of the search, and its static options."""
    (data, wavenumber, depth, noise), (layers, select, max_layers) = measured, counting
    start, method, starts, max_steps = searching
    data, wavenumber = checked_data(data, wavenumber)
    depth = checked_depth(depth, wavenumber.dtype)
    noise = _count.checked_noise(0.0 if noise is None else noise, wavenumber)
    _checks.one_of("method", method, _MAX_STEPS)
    _checks.one_of("select", select, ("misfit", "rank"))
    if start is not None:
        start = checked_medium("start", start, wavenumber.dtype)
        _checks.positive("start.thickness", start.thickness)
        if layers not in (None, len(start.index)):
            raise ValueError(f"layers is {layers}, but start has {len(start.index)}.")
        layers = len(start.index)
    elif method == "penalty":
        raise ValueError("method='penalty' needs a start.")

    most = (len(data) + 1 - offset) // 2
    if layers is None:
        # Leave three spare data, with which to judge the last layer.
        room = max(min(_checks.count("max_layers", max_layers), (len(data) - 2 - offset) // 2), 1)
    else:
        room = _checks.count("layers", layers)
    if room > most:
        raise ValueError(f"layers is {room}, but {len(data)} data determine at most {most}.")
    starts = min(2 * room, _MOST_STARTS) if starts is None else _checks.count("starts", starts)
    if max_steps is None:
        max_steps = _MAX_STEPS[method]
    run = _count.longest_run(wavenumber) if layers is None and select == "rank" else None
    limit = _flat.as_limit("max_steps", max_steps, least=1)
    declared = checked_doubts(wavenumber.dtype, **doubts)
    inputs = Inputs(data, wavenumber, depth, noise, declared.noise_correlation, start)
    plan = Plan(room, starts, method, robust)
    found = _search.search(inputs, offset, layers or 0, run, limit, plan)
    return inputs, declared.wavelet_std, found, plan


def _cut(x: Any, layers: int) -> Any:
    """x without the entries of the layers that are not in use."""
    if not isinstance(x, Unknowns):
        return _cut(x[0], layers), x[1]
    return Unknowns(x.interfaces[: layers - 1], x.indices[:, :layers])
