"""The figure of probing at single frequencies."""

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from jaxinv.core._layered import Layered
from jaxinv.core.result import Result
from jaxinv.plot._layers import draw_profile
from jaxinv.plot._style import panels

__all__ = ["harmonic_probing"]


def harmonic_probing(
    result: Result,
    data: ArrayLike,
    frequency: ArrayLike,
    *,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    truth: Layered | None = None,
    baseline: Layered | Result | None = None,
) -> Figure:
    """The magnitude of the data, beside the profiles from `harmonic.invert` or `harmonic.fit`."""
    if (wavenumber is None) == (offsets is None):
        raise ValueError("Give either wavenumber or offsets, to say where the data are taken.")
    magnitude = np.abs(np.asarray(data))
    points = np.broadcast_to(
        np.asarray(offsets if wavenumber is None else wavenumber), magnitude.shape
    )
    figure, axes = panels(1, 3, size=(10, 4.2))
    for hertz, place, row in zip(np.asarray(frequency), points, magnitude, strict=True):
        order = place.argsort()
        axes[0].semilogy(place[order], row[order], ".-", markersize=3, label=f"{hertz:g} Hz")
    axes[0].set(xlabel="range" if wavenumber is None else "horizontal wavenumber", ylabel="|data|")
    axes[0].legend(fontsize="small")
    depth = float(np.sum(np.asarray(result.value.thickness))) * 1.05 or None
    for axis, field in zip(axes[1:], ["speed", "density"], strict=True):
        draw_profile(axis, field, result, truth=truth, baseline=baseline, depth=depth)
    axes[2].legend(fontsize="small")
    return figure
