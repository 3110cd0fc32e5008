"""Well logs to layers. This prepares data with NumPy, outside `jit`: the log sets the sizes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Record

__all__ = ["TimeLayers", "gardner", "to_layers"]

_MAX_LAYERS = 10_000_000


@dataclasses.dataclass(frozen=True)
class TimeLayers(Record):
    """Layers of equal two-way time, ready for `normal.forward`.

    Attributes:
        impedance: Of each layer.
        time: The two-way time of each layer's top, counted from the first.
        depth: The depth of each layer's top.
        filled: The share of each layer's time that lies in gaps of the log.
    """

    impedance: Float[Array, "n"]
    time: Float[Array, "n"]
    depth: Float[Array, "n"]
    filled: Float[Array, "n"]


def to_layers(
    depth: Float[ArrayLike, "log"],
    speed: Float[ArrayLike, "log"],
    density: Float[ArrayLike, "log"],
    *,
    dt: float,
) -> TimeLayers:
    """Block a log into layers of two-way time `dt`.

    Each layer gets the impedance √(∫Z dτ / ∫dτ/Z), the root of its mass over its compliance, which
    is what a long wave sees (Backus's average). The layers run from the first depth at which both
    curves are logged towards the last; what remains there, less than one layer, is left out. Gaps
    between the two are interpolated linearly, and `filled` says where.

    Args:
        depth: Increasing, evenly or not.
        speed: Compressional speed, with NaN in gaps.
        density: With NaN in gaps. `gardner` can stand in where it was not logged.
        dt: The two-way time of one layer.
    """
    _checks.positive("dt", dt)
    depth, slowness, density, gap = _without_gaps(depth, speed, density)
    # Each sample holds from halfway to the one above down to halfway to the one below.
    edges = np.concatenate([depth[:1], (depth[1:] + depth[:-1]) / 2, depth[-1:]])
    durations = 2 * slowness * np.diff(edges)
    clock = np.concatenate([[0], np.cumsum(durations)])
    count = int(clock[-1] / dt + 1e-9)
    if not 1 <= count <= _MAX_LAYERS:
        raise ValueError(
            f"dt is {dt:g}, but the log spans a two-way time of {clock[-1]:g}; that must make "
            f"from 1 to {_MAX_LAYERS:,} layers."
        )
    times = dt * np.arange(count + 1)

    def mean(values: np.ndarray) -> np.ndarray:
        integral = np.concatenate([[0], np.cumsum(values * durations)])
        return np.diff(np.interp(times, clock, integral)) / dt

    impedance = density / slowness
    blocked = np.sqrt(mean(impedance) / mean(1 / impedance))
    fields = (blocked, times[:-1], np.interp(times[:-1], clock, edges), mean(gap).clip(0, 1))
    return TimeLayers(*map(jnp.asarray, fields))


def gardner(speed: ArrayLike) -> Float[Array, "*shape"]:
    """The density 310·speed^¼ of a typical sediment, in kg/m³ from m/s (Gardner's relation)."""
    return 310 * _checks.as_real("speed", speed) ** 0.25


def _without_gaps(depth: ArrayLike, speed: ArrayLike, density: ArrayLike) -> list[np.ndarray]:
    """Depth, slowness and density over the logged interval, and where they are interpolated."""
    depth, speed, density = (np.asarray(curve, float) for curve in (depth, speed, density))
    if not depth.ndim == 1 or not depth.shape == speed.shape == density.shape:
        raise ValueError(
            "depth, speed and density must be 1-D and of one length, but have shapes "
            f"{depth.shape}, {speed.shape} and {density.shape}."
        )
    _checks.finite("depth", depth)
    _checks.require("depth", depth, lambda z: np.diff(z, prepend=-np.inf) > 0, "increasing")
    for name, curve in (("speed", speed), ("density", density)):
        _checks.require(
            name, curve, lambda x: ~(x <= 0) & ~np.isinf(x), "positive, or NaN in a gap"
        )
    gap = np.isnan(speed) | np.isnan(density)
    logged = np.flatnonzero(~gap)
    if len(logged) < 2:
        raise ValueError("speed and density must both be logged at two depths or more.")
    curves = [np.interp(depth, depth[~np.isnan(x)], x[~np.isnan(x)]) for x in (1 / speed, density)]
    return [curve[logged[0] : logged[-1] + 1] for curve in (depth, *curves, gap)]
