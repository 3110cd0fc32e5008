"""Elastic responses beside the profiles recovered from them."""

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from jaxinv.core import _checks
from jaxinv.core.result import Result
from jaxinv.elastic import Medium
from jaxinv.elastic._responses import PLACES
from jaxinv.plot import _style
from jaxinv.plot._layers import draw_profile

__all__ = ["elastic_inversion"]


def elastic_inversion(
    traces: ArrayLike,
    estimate: Medium | Result[Medium],
    *,
    dt: float,
    truth: Medium | None = None,
    baseline: Medium | Result[Medium] | None = None,
    units: Mapping[str, str] | None = None,
) -> Figure:
    """The responses against time, and vp, vs and density against depth.

    Args:
        traces: `[slowness, 2, 2, time]`, or `[slowness, time]` for PP alone. Each slowness has its
            own shade. Responses that are all zero or NaN are left out.
        estimate: From `elastic.invert` or `elastic.fit`.
        dt: The sample interval.
        truth: Drawn beneath, in grey.
        baseline: Another estimate, dashed.
        units: The units of "time", "depth", "vp", "vs" and "density", for the labels.
    """
    _checks.positive("dt", dt)
    data = np.asarray(traces)
    if data.ndim == 2:
        responses = {"pp": data}
    elif data.ndim == 4 and data.shape[1:3] == (2, 2):
        responses = {name: data[:, *PLACES[name]] for name in ("pp", "ps", "ss")}
    else:
        raise ValueError(
            f"traces must be [slowness, 2, 2, time] or [slowness, time]: {data.shape}."
        )
    responses = {name: np.nan_to_num(response) for name, response in responses.items()}
    responses = {name: response for name, response in responses.items() if response.any()}

    figure, (gather, *axes) = _style.panels(1, 4, size=(10, 4.6))
    time = dt * np.arange(data.shape[-1])
    gain = 0.5 / max((np.abs(response).max() for response in responses.values()), default=1)
    for place, response in enumerate(responses.values()):
        for shade, trace in zip(np.linspace(0, 0.7, len(response)), response, strict=True):
            gather.plot(place + gain * trace, time, color=f"{shade:.2f}", linewidth=0.8)
    gather.set_xticks(range(len(responses)), [name.upper() for name in responses])
    gather.set_ylabel(f"time ({units['time']})" if units and "time" in units else "time")
    gather.set_ylim(time[-1] + dt, 0)

    for axis, field in zip(axes, ("vp", "vs", "density"), strict=True):
        draw_profile(axis, field, estimate, truth=truth, baseline=baseline, units=units)
    for axis in axes[1:]:
        axis.set(ylabel="", yticklabels=[])
    if len(axes[0].get_legend_handles_labels()[1]) > 1:
        axes[0].legend(fontsize="small")
    return figure
