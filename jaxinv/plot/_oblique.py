"""Plane-wave traces and shot gathers."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinv.plot import _style

__all__ = ["plane_wave_traces", "shot_gather"]


def plane_wave_traces(
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: float,
    predicted: Float[ArrayLike, "slowness time"] | None = None,
) -> Figure:
    """The trace of each slowness against intercept time, on one scale, with `predicted` on top."""
    figure, (axis,) = _style.panels(size=(6, 5))
    draw_traces(axis, traces, slowness, dt=dt, predicted=predicted)
    return figure


def draw_traces(
    axis: Axes,
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: float,
    predicted: Float[ArrayLike, "slowness time"] | None = None,
) -> None:
    measured, labels = _rows("traces", traces, "slowness", slowness)
    time = dt * np.arange(measured.shape[1])
    gain = 0.9 / _peak(measured)
    places = np.arange(len(measured))
    style = _style.ESTIMATE if predicted is None else _style.TRUTH | {"linewidth": 1.0}
    axis.plot(places + gain * measured.T, time, **style)[0].set_label("measured")
    if predicted is not None:
        model = _rows("predicted", predicted, "slowness", slowness)[0]
        axis.plot(places + gain * model.T, time, **_style.ESTIMATE)[0].set_label("predicted")
        axis.legend(fontsize="small", loc="lower left")
    every = 1 + len(places) // 10
    axis.set_xticks(places[::every], [f"{value:.2g}" for value in labels[::every]])
    axis.set(ylim=(time[-1], 0), xlabel="slowness", ylabel="intercept time")


def shot_gather(
    gather: Float[ArrayLike, "offset time"],
    offsets: Float[ArrayLike, "offset"],
    *,
    dt: float,
    clip: float = 0.3,
) -> Figure:
    """Pressure against offset and time. Colours saturate at the share `clip` of the peak."""
    values, distance = _rows("gather", gather, "offsets", offsets)
    order, limit = np.argsort(distance), clip * _peak(values)
    figure, (axis,) = _style.panels(size=(6, 5))
    time = dt * np.arange(values.shape[1])
    image = axis.pcolormesh(
        distance[order], time, values[order].T, cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    figure.colorbar(image, label="pressure", extend="both")
    axis.set(ylim=(time[-1], 0), xlabel="offset", ylabel="time")
    return figure


def _rows(
    name: str, values: ArrayLike, axis_name: str, axis: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    rows, labels = np.asarray(values), np.asarray(axis)
    if rows.ndim != 2 or labels.shape != rows.shape[:1]:
        raise ValueError(
            f"{name} needs a row for each entry of {axis_name}, "
            f"but their shapes are {rows.shape} and {labels.shape}."
        )
    return rows, labels


def _peak(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
