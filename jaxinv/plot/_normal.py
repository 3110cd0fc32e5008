"""Figures for waves at normal incidence."""

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from jaxinv.core.result import Result
from jaxinv.plot._style import BAND, BASELINE, ESTIMATE, TRUTH, UNTRUSTED, panels, where

__all__ = ["impedance", "synthetic"]


def impedance(
    result: Result,
    *,
    dt: float,
    trace: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    baseline: ArrayLike | None = None,
    baseline_label: str = "ignoring multiples",
) -> Figure:
    """One profile from `normal.invert` or `normal.fit` against two-way time, under its trace."""
    value = np.asarray(result.value)
    if value.ndim != 1:
        raise ValueError(f"result must hold one profile, but its value has shape {value.shape}.")
    time = dt * np.arange(len(value))
    figure, axes = panels(1 if trace is None else 2, size=(8, 5.5), sharex=True)
    if trace is not None:
        axes[0].plot(time, trace, color="black", linewidth=0.8)
        axes[0].set_ylabel("trace")
    axis = axes[-1]
    valid = np.asarray(result.valid)
    curves = [
        (truth, "truth", TRUTH),
        (baseline, baseline_label, BASELINE),
        (where(valid, value), "recovered", ESTIMATE),
        (None if valid.all() else where(~valid, value), "not valid", UNTRUSTED),
    ]
    for curve, label, style in curves:
        if curve is not None:
            axis.step(time, curve, where="post", label=label, **style)
    if result.std is not None:
        spread = 2 * where(valid, result.std)
        axis.fill_between(time, value - spread, value + spread, step="post", label="±2 std", **BAND)
    axis.set(xlabel="two-way time (s)", ylabel="impedance")
    axis.legend()
    return figure


def synthetic(
    impedance: ArrayLike, trace: ArrayLike, *, dt: float, primaries: ArrayLike | None = None
) -> Figure:
    """A blocked well above the trace that it makes."""
    time = dt * np.arange(np.size(trace))
    figure, (above, below) = panels(2, size=(8, 5.5), sharex=True)
    above.step(time, impedance, where="post", **ESTIMATE)
    above.set_ylabel("impedance")
    if primaries is not None:
        below.plot(time, primaries, label="primaries only", **BASELINE)
    below.plot(time, trace, label="all multiples", **ESTIMATE)
    below.set(xlabel="two-way time (s)", ylabel="trace")
    below.legend()
    return figure
