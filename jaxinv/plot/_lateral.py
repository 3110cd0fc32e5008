"""Sections through media that vary sideways."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxinv.core.result import Result
from jaxinv.plot import _style

__all__ = ["lateral_sections"]


def lateral_sections(
    result: Result[Any],
    *,
    dx: float,
    dz: float,
    truth: Any = None,
    baselines: dict[str, Any] | None = None,
    label: str = "density",
    y: int | None = None,
) -> Figure:
    """Draw what a `lateral` method recovered, with one row of panels for each property.

    Cells that are not valid are grey. Wavefronts are drawn where the result has them.

    Args:
        result: Its value is an array or a `Medium`, as `[x, depth]` or `[x, y, depth]`.
        dx: The width of a cell.
        dz: The height of a cell.
        truth: Like the value, to draw beside it on the same colour scale.
        baselines: Other estimates like the value, by title.
        label: The name of a value that is one array.
        y: Which section of a volume to draw; by default the middle one.
    """

    def section(field: Any) -> np.ndarray:
        cells = np.broadcast_to(np.asarray(field), result.valid.shape)
        return cells if cells.ndim == 2 else cells[:, cells.shape[1] // 2 if y is None else y]

    def properties(value: Any) -> dict[str, Any]:
        return vars(value) if hasattr(value, "speed") else {label: value}

    columns = {"truth": truth, "recovered": result.value, **(baselines or {})}
    columns = {title: properties(value) for title, value in columns.items() if value is not None}
    names, valid = list(columns["recovered"]), section(result.valid)
    size = (1.2 + 2.9 * len(columns), 0.5 + 2.3 * len(names))
    figure, axes = _style.panels(len(names), len(columns), size=size, sharex=True, sharey=True)
    across, down = dx * np.arange(valid.shape[0]), dz * (np.arange(valid.shape[1]) + 0.5)
    extent = (-dx / 2, across[-1] + dx / 2, down[-1] + dz / 2, 0)

    for index, name in enumerate(names):
        row = axes[index * len(columns) : (index + 1) * len(columns)]
        shown = {title: section(fields[name]) for title, fields in columns.items()}
        reference = shown.get("truth", shown["recovered"][valid | ~valid.any()])
        centre = np.median(reference)
        norm = CenteredNorm(centre, np.abs(reference - centre).max() or 0.01 * centre)
        shown["recovered"] = _style.where(valid, shown["recovered"])
        for axis, (title, cells) in zip(row, shown.items(), strict=True):
            image = axis.imshow(cells.T, "RdBu_r", norm, aspect="auto", extent=extent)
            axis.set(title=title, facecolor="0.75", xlabel="x", ylabel="depth")
            axis.grid(False)
            axis.label_outer()
            if title == "recovered" and "time" in result.stats and min(valid.shape) > 1:
                time = np.reshape(result.stats["time"], (-1, *valid.shape))[0]
                axis.contour(
                    across, down, _style.where(valid, time).T, colors="0.3", linewidths=0.5
                )
        figure.colorbar(image, ax=row, label=name)
    return figure
