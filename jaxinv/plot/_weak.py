"""The figure for a medium that varies weakly sideways."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinv.core.result import Result
from jaxinv.lateral.weak import Medium
from jaxinv.plot import _style

__all__ = ["lateral_gradient"]


def lateral_gradient(result: Result[Medium], *, truth: Medium | None = None) -> Figure:
    """The admittance under the source, and the lateral gradient of n² in each direction.

    Args:
        result: From `lateral.weak.invert` or `invert_record`. What is not valid is dotted.
        truth: Drawn beneath the estimate, in grey.
    """
    fields, depths = _fields(result.value), np.ravel(result.value.depths)
    flags = [result.valid.slowness]
    if result.valid.gradient is not None:
        flags += list(np.reshape(result.valid.gradient, (-1, depths.size)))
    figure, axes = _style.panels(1, len(fields), size=(1 + 3 * len(fields), 4), sharey=True)
    if truth is not None:
        for axis, values in zip(axes, _fields(truth), strict=False):
            axis.plot(values, np.ravel(truth.depths), label="truth", **_style.TRUTH)
    labels = ("admittance n₀/ρ", "∂n²/∂x", "∂n²/∂y")
    for axis, values, valid, label in zip(axes, fields, flags, labels, strict=False):
        _draw(axis, values, depths, np.ravel(valid))
        axis.set_xlabel(label)
    if result.value.dip is not None and result.value.dip.size:
        for axis, dip in zip(axes[1:], np.ravel(result.value.dip), strict=True):
            axis.set_title(f"dip {dip:.3g}", fontsize="medium")
    if len(result.value.thickness) > 1:
        axes[0].set_title(f"interface at {result.value.thickness[0]:.4g}", fontsize="medium")
    axes[0].set(ylabel="depth", ylim=(depths[-1], 0))
    axes[0].legend(fontsize="small")
    return figure


def _fields(medium: Medium) -> list[np.ndarray]:
    admittance = np.ravel(np.asarray(medium.slowness) / np.asarray(medium.density)[:, None])
    if medium.gradient is None:
        return [admittance]
    return [admittance, *np.reshape(np.asarray(medium.gradient), (-1, admittance.size))]


def _draw(axis: Axes, values: np.ndarray, depths: np.ndarray, valid: np.ndarray) -> None:
    axis.plot(_style.where(valid, values), depths, label="estimate", **_style.ESTIMATE)
    if not valid.all():
        axis.plot(_style.where(~valid, values), depths, label="not valid", **_style.UNTRUSTED)
