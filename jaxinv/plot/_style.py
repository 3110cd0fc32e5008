"""What the figures share: the canvas and the meaning of each line style."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "0.65", "linewidth": 3.0}
ESTIMATE: dict[str, Any] = {"color": "tab:blue", "linewidth": 1.3}
BASELINE: dict[str, Any] = {"color": "tab:orange", "linewidth": 1.1, "linestyle": "--"}
UNTRUSTED: dict[str, Any] = {"color": "tab:red", "linewidth": 0.9, "linestyle": ":"}
BAND: dict[str, Any] = {"color": "tab:blue", "alpha": 0.2, "linewidth": 0}


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (8, 4.5), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. It bypasses pyplot, so no global state is touched."""
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axis in axes:
        axis.grid(alpha=0.25)
    return figure, axes


def where(mask: ArrayLike, values: ArrayLike) -> np.ndarray:
    """`values` with NaN outside `mask`, which Matplotlib leaves undrawn."""
    return np.where(np.asarray(mask), np.asarray(values), np.nan)
