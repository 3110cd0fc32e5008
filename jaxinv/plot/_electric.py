"""Impedance along a line, and resistivity soundings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from jaxinv.core.result import Result
from jaxinv.electric import line, resistivity
from jaxinv.plot import _style
from jaxinv.plot._layers import draw_profile

__all__ = ["line_impedance", "sounding"]


def line_impedance(
    estimate: Result[line.Medium],
    *,
    others: Mapping[str, Result[line.Medium]] | None = None,
    label: str = "estimate",
    speed: float | None = None,
) -> Figure:
    """Impedance against two-way time or distance. What is not `valid` is dotted.

    Args:
        estimate: From `line.invert`, `line.invert_lossy` or `line.fit`.
        others: More results to draw, dashed, under their labels.
        label: That of `estimate`.
        speed: Of waves on the line, in m/s, to draw against distance.
    """
    figure, (axis,) = _style.panels()

    def position(medium: line.Medium) -> np.ndarray:
        return np.asarray(medium.time if speed is None else medium.distance(speed))

    for index, (name, other) in enumerate((others or {}).items()):
        style: dict[str, Any] = {**_style.BASELINE, "color": f"C{index + 1}"}
        trusted = _style.where(other.valid, other.value.impedance)
        axis.plot(position(other.value), trusted, label=name, **style)
    along, impedance = position(estimate.value), np.asarray(estimate.value.impedance)
    valid = np.asarray(estimate.valid)
    axis.plot(along, _style.where(valid, impedance), label=label, **_style.ESTIMATE)
    if not valid.all():
        axis.plot(along, _style.where(~valid, impedance), label="not valid", **_style.UNTRUSTED)
    if estimate.std is not None:
        std = _style.where(valid, estimate.std.impedance)
        axis.fill_between(along, impedance - std, impedance + std, **_style.BAND)
    if impedance.max() > 10 * impedance.min():
        axis.set_yscale("log")
    axis.xaxis.set_major_formatter(EngFormatter("s" if speed is None else "m"))
    axis.set(xlabel="two-way time" if speed is None else "distance", ylabel="impedance (Ω)")
    axis.legend(fontsize="small")
    return figure


def sounding(
    estimate: Result[resistivity.Medium],
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    equivalents: Result[resistivity.Medium] | None = None,
    baseline: Result[resistivity.Medium] | None = None,
) -> Figure:
    """The sounding curve on logarithmic axes, beside the model. The labels assume SI units.

    Args:
        estimate: From `resistivity.fit` or `resistivity.invert`.
        apparent: The measured apparent resistivities.
        ab2: Their half-spacings of the current electrodes.
        mn2: Those of the potential electrodes. The curve breaks where they step.
        equivalents: From `resistivity.equivalents`, drawn in grey.
        baseline: Another model, dashed.
    """
    figure, axes = _style.panels(1, 2, size=(9, 4))
    draw_sounding(axes, estimate, apparent, ab2, mn2, equivalents=equivalents, baseline=baseline)
    return figure


def draw_sounding(
    axes: list[Axes],
    estimate: Result[resistivity.Medium],
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    equivalents: Result[resistivity.Medium] | None = None,
    baseline: Result[resistivity.Medium] | None = None,
) -> None:
    """The two panels of `sounding`, for figures that hold several."""
    curve, model = axes
    outer, inner = np.broadcast_arrays(np.asarray(ab2), np.asarray(mn2))
    predicted = np.asarray(resistivity.forward(estimate.value, outer, inner))
    predicted = predicted * np.asarray(estimate.stats.get("shifts", 1))
    order = np.lexsort((outer, inner))
    breaks = np.flatnonzero(np.diff(outer[order]) <= 0) + 1
    points = np.insert(np.stack([outer, predicted])[:, order], breaks, np.nan, axis=1)
    curve.loglog(outer, np.asarray(apparent), "o", color="0.3", markersize=4, label="measured")
    curve.loglog(*points, label="predicted", **_style.ESTIMATE)
    if (blunders := np.asarray(estimate.stats.get("outliers", False))).any():
        left_out = outer[blunders], np.asarray(apparent)[blunders]
        curve.loglog(*left_out, "x", color="C3", markersize=9, label="blunder")
    curve.set(xlabel="AB/2 (m)", ylabel="apparent resistivity (Ω·m)")
    curve.legend(fontsize="small")

    depth = max(outer.max() / 2, 1.5 * float(np.sum(np.asarray(estimate.value.thickness))))
    if equivalents is not None:
        values = np.asarray(equivalents.value.resistivity)
        tops = np.cumsum(np.asarray(equivalents.value.thickness), axis=-1)
        tops = np.pad(tops, ((0, 0), (0, 0), (1, 1)), constant_values=(0, depth))
        for index in np.ndindex(values.shape[:2]):
            corners = np.repeat(values[index], 2), np.repeat(tops[index], 2)[1:-1]
            model.plot(*corners, color="0.8", linewidth=0.7)
    units = {"resistivity": "Ω·m", "depth": "m"}
    draw_profile(
        model,
        "resistivity",
        estimate,
        baseline=baseline,
        depth=depth,
        log=["resistivity"],
        units=units,
    )
    model.set(yscale="log", ylim=(depth, outer.min() / 10))
    model.legend(fontsize="small")
