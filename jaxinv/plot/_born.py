"""The figure of a Born image."""

import numpy as np
from matplotlib.figure import Figure

from jaxinv.core._layered import Layered
from jaxinv.core.result import Result
from jaxinv.plot._style import BAND, ESTIMATE, TRUTH, panels, where

__all__ = ["born_image"]


def born_image(result: Result, *, truth: Layered | None = None) -> Figure:
    """The perturbation and the reflectivity from `born.invert`, beside a true `born.Medium`."""
    figure, axes = panels(2, size=(8, 5.5), sharex=True)
    depth = np.asarray(result.value.depth)
    if truth is not None:
        speed = np.asarray(vars(truth.at(np.r_[0, depth]))["speed"])
        axes[0].plot(depth, (speed[0] / speed[1:]) ** 2 - 1, label="truth", **TRUTH)
        for interface in np.asarray(truth.interfaces):
            axes[1].axvline(interface, **TRUTH)
    for axis, name in zip(axes, ["perturbation", "reflectivity"], strict=True):
        value = where(result.valid, getattr(result.value, name))
        axis.plot(depth, value, label="Born", **ESTIMATE)
        if result.std is not None:
            spread = 2 * np.asarray(getattr(result.std, name))
            axis.fill_between(depth, value - spread, value + spread, **BAND)
        axis.set_ylabel(name)
    axes[0].legend()
    axes[1].set_xlabel("depth")
    return figure
