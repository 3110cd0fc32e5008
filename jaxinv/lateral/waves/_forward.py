"""A gridded medium to its plane-wave response."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.lateral import _arguments
from jaxinv.lateral._medium import Medium, checked_medium
from jaxinv.lateral.waves._scheme import COURANT, Grid, simulate

_FEWEST_SUBSTEPS = 4
_DEFAULT_WIDTH = 1.5  # samples


def forward(
    medium: Medium,
    *,
    dx: ArrayLike,
    dz: ArrayLike,
    dt: ArrayLike,
    samples: int,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    slowness: ArrayLike = 0.0,
    top_speed: ArrayLike | None = None,
    top_density: ArrayLike | None = None,
    periodic: bool = False,
    substeps: int | None = None,
) -> Float[Array, "... time"]:
    """The upgoing pressure at z = 0 for a plane wave from above, by finite differences.

    It solves (1/c² − p²) ∂²P/∂t² = ρ ∇·(∇P / ρ), to second order where the medium is smooth. The
    shortest wavelength needs about six cells. The last cells continue downwards for ever. It is
    checkpointed, so the memory of a gradient grows as the square root of the number of steps.

    Args:
        medium: Cells as `[x, depth]` or `[x, y, depth]`, with a receiver above each column.
        dx: The width of a cell: one number, or one for each lateral axis.
        dz: The height of a cell.
        dt: The sample interval.
        samples: The length of each trace.
        wavelet: The incident pressure at z = 0. No grid carries an impulse, so the default is a
            Gaussian low-pass of unit sum and a width of 1.5 samples.
        slowness: For a 2-D medium, the horizontal slowness p along y, on which it does not depend.
            A list of them adds a leading axis. Every cell must have c·|p| < 1.
        top_speed: The speed above z = 0; by default the mean of the first cells.
        top_density: The density above z = 0; by default the mean of the first cells.
        periodic: Whether the sides wrap round. Otherwise the outer columns continue for ever.
        substeps: Time steps per sample. By default as many as stability needs, and at least 4.
            A traced speed cannot be inspected, and if it needs more, the traces are NaN.

    Returns:
        Traces as `[x, time]`, `[x, y, time]` or `[slowness, x, time]`.
    """
    medium = checked_medium("medium", medium)
    dtype = medium.speed.dtype
    with _sharding.eagerly():
        top_speed = medium.speed[..., 0].mean() if top_speed is None else top_speed
        top_density = medium.density[..., 0].mean() if top_density is None else top_density
    grid = checked_grid(medium.speed.ndim, dtype, dx, dz, dt, top_speed, top_density)
    slowness = checked_slowness(slowness, medium.speed.ndim, grid.top_speed, medium.speed)
    if wavelet is None:
        bell = np.exp(-0.5 * (np.arange(-9, 10) / _DEFAULT_WIDTH) ** 2)
        wavelet = bell / bell.sum()
    return respond(
        medium,
        grid,
        slowness,
        _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1), dtype),
        _checks.count("samples", samples),
        checked_substeps(substeps, medium.speed, grid, slowness),
        bool(_arguments.as_periodic(periodic)),
    )


@functools.partial(_sharding.jit, static_argnames=["samples", "substeps", "periodic"])
def respond(
    medium: Medium,
    grid: Grid,
    slowness: Float[Array, "*angles"],
    wavelet: Float[Array, "taps"],
    samples: int,
    substeps: int,
    periodic: bool,
) -> Float[Array, "... time"]:
    def at(slowness: Array) -> Array:
        return simulate(medium, grid, slowness, wavelet, samples, substeps, periodic)

    return jax.lax.map(at, slowness) if slowness.ndim else at(slowness)


def checked_grid(
    axes: int, dtype: Any, dx: Any, dz: Any, dt: Any, top_speed: Any, top_density: Any
) -> Grid:
    dz, *numbers = _arguments.as_positive(
        dtype, dz=dz, dt=dt, top_speed=top_speed, top_density=top_density
    )
    dx = _arguments.as_spacing(dx, axes - 1, dtype)
    with _sharding.eagerly():
        return Grid(jnp.append(dx, dz), *numbers)


def checked_slowness(value: Any, axes: int, *speeds: Array) -> Float[Array, "*angles"]:
    slowness = _arguments.as_slowness(value, *speeds)
    if slowness.ndim > 1 or slowness.size == 0:
        raise ValueError(f"slowness must be a number or a list, but has shape {slowness.shape}.")
    if axes == 3:
        _checks.require("slowness", slowness, lambda p: p == 0, "zero for a 3-D medium")
    return slowness


def checked_substeps(
    substeps: Any, speed: Array, grid: Grid, slowness: Array, headroom: float = 1.0
) -> int:
    """The time steps per sample, judged from whatever is concrete."""
    speeds, top, steps, dt, slant = map(
        _checks.concrete, (speed, grid.top_speed, grid.steps, grid.dt, slowness)
    )
    needed = wanted = 1
    known = [value.max() for value in (speeds, top) if value is not None]
    if known and steps is not None and dt is not None:
        fastest = (max(known) ** -2 - (0 if slant is None else np.max(slant**2))) ** -0.5
        moving = [points > 1 for points in speed.shape[:-1]] + [True]
        least = fastest * dt * np.linalg.norm(1 / steps[moving]) / COURANT
        needed, wanted = math.ceil(least), math.ceil(least * headroom)
    if substeps is None:
        return max(wanted, _FEWEST_SUBSTEPS)
    return _checks.count("substeps", substeps, least=needed)
