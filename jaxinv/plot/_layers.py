"""Depth profiles of any layered medium."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinv.core._layered import Layered, _properties
from jaxinv.core.result import Result
from jaxinv.plot import _style

__all__ = ["profiles"]


def profiles(
    estimate: Layered | Result[Any],
    *,
    truth: Layered | None = None,
    baseline: Layered | Result[Any] | None = None,
    depth: float | None = None,
    log: Collection[str] = (),
    units: Mapping[str, str] | None = None,
) -> Figure:
    """One panel for each property of a layered medium, against depth.

    Args:
        estimate: A medium, or a `Result` that holds one. Its `std` is drawn as a band, and the
            layers that are not `valid` are dotted.
        truth: Drawn beneath, in grey.
        baseline: Another estimate, dashed.
        depth: Where the panels end. By default a little below the last interface.
        log: The fields to draw on a logarithmic axis, which may include "depth".
        units: The unit of each field and of "depth", for the labels.
    """
    fields = list(_properties(_medium("estimate", estimate)))
    figure, axes = _style.panels(1, len(fields), size=(1.5 + 3 * len(fields), 5), sharey=True)
    for axis, field in zip(axes, fields, strict=True):
        draw_profile(
            axis, field, estimate, truth=truth, baseline=baseline, depth=depth, log=log, units=units
        )
        axis.label_outer()
    if len(axes[0].get_legend_handles_labels()[1]) > 1:
        axes[0].legend(fontsize="small")
    return figure


def draw_profile(
    axis: Axes,
    field: str,
    estimate: Layered | Result[Any],
    *,
    truth: Layered | None = None,
    baseline: Layered | Result[Any] | None = None,
    depth: float | None = None,
    log: Collection[str] = (),
    units: Mapping[str, str] | None = None,
) -> None:
    """One panel of `profiles`, for figures that show the data beside it."""
    given = {"estimate": estimate, "truth": truth, "baseline": baseline}
    media = {name: _medium(name, item) for name, item in given.items() if item is not None}
    if depth is None:
        depth = max(_bottom(medium, "depth" in log) for medium in media.values())

    def staircase(name: str) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(getattr(media[name], field))
        edges = np.concatenate([[0], np.cumsum(np.asarray(media[name].thickness))])
        edges = np.append(edges, max(depth, edges[-1]))[: len(values) + 1]
        return np.repeat(values, 2), np.repeat(edges, 2)[1:-1]

    for name, style in [("truth", _style.TRUTH), ("baseline", _style.BASELINE)]:
        if name in media and getattr(media[name], field, None) is not None:
            values, depths = staircase(name)
            axis.plot(_style.where(_valid(given[name], field), values), depths, label=name, **style)

    values, depths = staircase("estimate")
    valid = np.broadcast_to(_valid(estimate, field), values.shape)
    axis.plot(_style.where(valid, values), depths, label="estimate", **_style.ESTIMATE)
    if not valid.all():
        axis.plot(_style.where(~valid, values), depths, label="not valid", **_style.UNTRUSTED)
    if field in log:
        axis.set_xscale("log")
    if isinstance(estimate, Result) and getattr(estimate.std, field, None) is not None:
        std = np.repeat(np.asarray(getattr(estimate.std, field)), 2)
        _draw_band(axis, depths, values, _style.where(valid, std), field in log)

    top = 0.0
    if "depth" in log:
        axis.set_yscale("log")
        top = depths[depths > 0].min() / 3
    axis.set(ylim=(depth, top), xlabel=_label(field, units), ylabel=_label("depth", units))


def _draw_band(
    axis: Axes, depths: np.ndarray, values: np.ndarray, std: np.ndarray, log: bool
) -> None:
    # One undetermined layer must not set the scale of the panel.
    left, right = axis.get_xlim()
    if log:
        factor = np.exp(np.minimum(std / values, 50))
        low, high = np.maximum(values / factor, left / 3), np.minimum(values * factor, right * 3)
    else:
        margin = (right - left) / 2
        low, high = (
            np.maximum(values - std, left - margin),
            np.minimum(values + std, right + margin),
        )
    axis.fill_betweenx(depths, low, high, label="±1 std", **_style.BAND)


def _medium(name: str, item: Any) -> Layered:
    medium = item.value if isinstance(item, Result) else item
    if not isinstance(medium, Layered):
        raise ValueError(f"{name} must be a layered medium or a Result of one.")
    if np.ndim(medium.thickness) != 1:
        raise ValueError(f"{name} is a batch of media; pick one with jax.tree.map.")
    return medium


def _valid(item: Any, field: str) -> np.ndarray:
    """Whether each corner of the staircase is trusted. `valid` is per layer, or per field too."""
    if not isinstance(item, Result):
        return np.array(True)
    valid = np.asarray(getattr(item.valid, field, item.valid))
    return np.repeat(valid, 2) if valid.ndim else valid


def _bottom(medium: Layered, log: bool) -> float:
    total = float(np.sum(np.asarray(medium.thickness)))
    layers = len(next(iter(_properties(medium).values())))
    if layers == len(medium.thickness):  # no half-space
        return total
    return (total or 1.0) * (3.0 if log else 1 + min(0.25, 1.5 / layers))


def _label(name: str, units: Mapping[str, str] | None) -> str:
    return f"{name} ({units[name]})" if units and name in units else name
