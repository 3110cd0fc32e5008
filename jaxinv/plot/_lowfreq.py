"""Figures for the low-frequency layer fit and the inclusion search."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch, Rectangle

from jaxinv.core.result import Result
from jaxinv.lowfreq import layers
from jaxinv.lowfreq.inclusion import Ball, Box, Voxels
from jaxinv.plot import _style
from jaxinv.plot._layers import draw_profile

__all__ = ["inclusions", "layer_fit"]

_AXES = ("x", "y", "depth")


def layer_fit(
    result: Result[layers.Medium],
    data: ArrayLike,
    wavenumber: ArrayLike,
    *,
    truth: layers.Medium | None = None,
) -> Figure:
    """The data with their fit, what is left of them, and the layers. Real parts are drawn.

    Args:
        result: From `lowfreq.layers.fit` or `peel`.
        data: φ at each wavenumber.
        wavenumber: As given to the fit.
        truth: Drawn beneath the estimate, in grey.
    """
    order = np.argsort(np.asarray(wavenumber))
    data, wavenumber = np.asarray(data).real[order], np.asarray(wavenumber)[order]
    fitted = np.real(layers.forward(result.value, wavenumber) + result.stats.get("offset", 0))
    figure, (curve, residual, profile) = _style.panels(1, 3, size=(10, 3.6))
    curve.plot(wavenumber, data, ".", color="0.4", label="data")
    curve.plot(wavenumber, fitted, label="fit", **_style.ESTIMATE)
    curve.set(xlabel="wavenumber", ylabel="φ")
    curve.legend(fontsize="small")
    residual.plot(wavenumber, data - fitted, ".", color="0.4")
    residual.set(xlabel="wavenumber", ylabel="data − fit")
    result, truth = jax.tree.map(np.real, (result, truth))
    draw_profile(profile, "index", result, truth=truth)
    profile.legend(fontsize="small")
    return figure


def inclusions(
    estimate: Box | Ball | Voxels | Result[Any],
    *,
    truth: Box | Ball | None = None,
    baseline: Box | Ball | Result[Any] | None = None,
    region: Box | None = None,
) -> Figure:
    """Bodies seen from above and from two sides. Voxels show their largest contrast along the view.

    Args:
        estimate: A body, or a `Result` that holds one. It is dotted unless all of it is `valid`.
        truth: Drawn beneath, in grey.
        baseline: Another estimate, dashed.
        region: The limits of the panels. By default they fit the bodies.
    """
    trusted = not isinstance(estimate, Result) or all(map(np.all, jax.tree.leaves(estimate.valid)))
    label = "estimate" if trusted else "estimate (not all valid)"
    drawn = [
        ("truth", truth, _style.TRUTH),
        ("baseline", baseline, _style.BASELINE),
        (label, estimate, _style.ESTIMATE | {"linestyle": "-" if trusted else ":"}),
    ]
    figure, axes = _style.panels(1, 3, size=(10, 3.6))
    for axis, view in zip(axes, [[0, 1], [0, 2], [1, 2]], strict=True):
        for name, item, style in drawn:
            body = item.value if isinstance(item, Result) else item
            if isinstance(body, Voxels):
                contrast = np.asarray(body.contrast)
                edges = (
                    np.linspace(body.lower[n], body.upper[n], contrast.shape[n] + 1) for n in view
                )
                largest = contrast.max(axis=3 - sum(view)).T
                mesh = axis.pcolormesh(*edges, largest, cmap="Blues", vmin=0, vmax=contrast.max())
                if axis is axes[-1]:
                    figure.colorbar(mesh, label="contrast")
            elif body is not None:
                for number, patch in enumerate(_outlines(body, view)):
                    patch.set(fill=False, label=None if number else name, zorder=2, **style)
                    axis.add_patch(patch)
        axis.set(xlabel=_AXES[view[0]], ylabel=_AXES[view[1]], aspect="equal")
        axis.autoscale_view()
        if region is not None:
            across, down = ((float(region.lower[n]), float(region.upper[n])) for n in view)
            axis.set(xlim=across, ylim=down)
        axis.yaxis.set_inverted(view[1] == 2)
    if axes[0].patches:
        figure.legend(
            handles=axes[0].get_legend_handles_labels()[0], loc="outside upper center", ncols=3
        )
    return figure


def _outlines(body: Any, view: list[int]) -> Iterator[Patch]:
    if isinstance(body, Box):
        for lower, upper in zip(*np.atleast_2d(body.lower, body.upper), strict=True):
            yield Rectangle(tuple(lower[view]), *(upper - lower)[view])
    elif isinstance(body, Ball):
        centres = np.atleast_2d(body.centre)
        for centre, radius in zip(centres, np.broadcast_to(body.radius, len(centres)), strict=True):
            yield Circle(tuple(centre[view]), float(radius))
    else:
        raise ValueError(f"A body must be a Box, a Ball or Voxels, not {type(body).__name__}.")
