"""A line of seismic traces beside its impedance."""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinv import Result
from jaxinv.plot import _style

__all__ = ["impedance_section"]


def impedance_section(
    impedance: Result | Float[ArrayLike, "*trace time"],
    traces: Float[ArrayLike, "*trace time"] | None = None,
    *,
    dt: float,
    t0: float = 0.0,
    step: int = 1,
    label: str = "impedance",
) -> Figure:
    """Impedance against trace number and two-way time; a single trace is drawn as a curve.

    Args:
        impedance: Values, or the result of `normal.fit`. Only valid, positive ones are drawn.
        traces: The data, to draw alongside.
        dt: The sample interval in seconds.
        t0: The time of the first sample.
        step: How many traces of the line each row stands for.
        label: The name of the colour scale.
    """
    if isinstance(impedance, Result):
        impedance = _style.where(impedance.valid, impedance.value)
    values = np.atleast_2d(np.asarray(impedance, float))
    if values.ndim != 2:
        raise ValueError(f"impedance must be one line of traces, but has shape {values.shape}.")
    sections = [(_style.where(values > 0, values), label, "viridis")]
    if traces is not None:
        data = np.atleast_2d(np.asarray(traces, float))
        if data.shape != values.shape:
            raise ValueError(f"traces has shape {data.shape}, but impedance has {values.shape}.")
        sections.insert(0, (data, "amplitude", "gray_r"))

    figure, axes = _style.panels(1, len(sections), size=(4.5 * len(sections), 4.5), sharey=True)
    time = t0 + dt * np.arange(values.shape[1])
    for axis, (section, name, colours) in zip(axes, sections, strict=True):
        if len(section) == 1:
            axis.plot(section[0], time, **_style.ESTIMATE)
            axis.set(xlabel=name)
            axis.ticklabel_format(axis="x", scilimits=(-3, 3))
        else:
            extent = (1 - step / 2, 1 + step * (len(section) - 0.5), time[-1] + dt / 2, t0 - dt / 2)
            _draw_image(axis, section, extent, name, colours)
    axes[0].set(ylabel="two-way time (s)", ylim=(time[-1] + dt / 2, t0 - dt / 2))
    return figure


def _draw_image(
    axis: Axes,
    section: np.ndarray,
    extent: tuple[float, float, float, float],
    name: str,
    colours: str,
) -> None:
    known = section[np.isfinite(section)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
    image = axis.imshow(section.T, aspect="auto", extent=extent, cmap=colours, vmin=low, vmax=high)
    axis.grid(visible=False)
    axis.set(xlabel="trace")
    axis.figure.colorbar(image, ax=axis, label=name, extend="both")
