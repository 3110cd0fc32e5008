"""Staggered leapfrog, of fourth order in space and second in time, with perfectly matched layers.

Pressure lives at the centres of the cells and velocity on their faces. Every axis wraps round; an
open side is an absorbing layer in front of the seam.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.lateral._medium import Medium

COURANT = 0.95 * 6 / 7  # the most that c·δt·√(Σ 1/δx²) may be
_ABSORBING = 16  # cells
_GAP = 3  # uniform cells above z = 0; the source is in the highest
_LEAD = 8  # samples for the source to reach z = 0


class Grid(NamedTuple):
    """The numbers of a simulation."""

    steps: Float[Array, "axes"]  # dx, perhaps dy, and dz
    dt: Float[Array, ""]
    top_speed: Float[Array, ""]
    top_density: Float[Array, ""]


def simulate(
    medium: Medium,
    grid: Grid,
    slowness: Float[Array, ""],
    wavelet: Float[Array, "taps"],
    samples: int,
    substeps: int,
    periodic: bool,
) -> Float[Array, "*lateral time"]:
    """The upgoing pressure at z = 0, or NaN if the input is not physical or the step too long."""
    shape, dtype = medium.speed.shape, medium.speed.dtype
    top_vertical = jnp.sqrt(grid.top_speed**-2 - slowness**2)
    # A wave that slants along y sees a plane medium whose speed is 1/√(1/c² − p²).
    speed = jax.lax.rsqrt(medium.speed**-2 - slowness**2) * top_vertical
    density = medium.density / grid.top_density
    courants = grid.dt / substeps / (top_vertical * grid.steps)
    moving = np.array([points > 1 for points in shape[:-1]] + [True])
    sound = jnp.maximum(speed.max(), 1) * jnp.linalg.norm(courants[moving]) < COURANT / 0.95
    sound &= jnp.all(medium.speed > 0) & jnp.all(density > 0) & jnp.all(courants > 0)

    lead, taps = len(wavelet) // 2 + _LEAD, np.arange(len(wavelet), dtype=dtype) - len(wavelet) // 2
    times = ((np.arange((lead + samples - 1) * substeps) + 0.5) / substeps - lead).astype(dtype)
    early = times + (_GAP - 0.5) / (courants[-1] * substeps)
    source = jnp.sum(jnp.sinc(early[:, None] - taps[None]) * wavelet[None], axis=1)

    sides = [0 if periodic or points == 1 else _ABSORBING for points in shape[:-1]]

    def surround(field: Array) -> Array:
        field = jnp.pad(field, [(side, side) for side in sides] + [(0, _ABSORBING + 2)], "edge")
        return jnp.pad(field, [(0, 0)] * len(sides) + [(_ABSORBING + _GAP, 0)], constant_values=1)

    total = _run(surround(speed), surround(density), courants, [*sides, _ABSORBING], source)
    # Subtracting the scheme's own incident wave leaves exactly nothing in a uniform medium.
    column = jnp.ones((1,) * len(sides) + (2 * (_ABSORBING + _GAP),), dtype)
    incident = _run(column, column, courants, [0] * len(sides) + [_ABSORBING], source)
    inside = [slice(side, side + points) for side, points in zip(sides, shape, strict=False)]
    upgoing = (total - incident)[(slice(lead * substeps - 1, None, substeps), *inside)]
    return jnp.where(sound, jnp.moveaxis(upgoing, 0, -1), jnp.nan)


def _run(
    speed: Float[Array, "*cells"],
    density: Float[Array, "*cells"],
    courants: Float[Array, "axes"],
    absorbing: list[int],
    source: Float[Array, "steps"],
) -> Float[Array, "steps *lateral"]:
    """The pressure at z = 0 after each step."""
    shape, dtype = speed.shape, speed.dtype
    axes = [axis for axis, points in enumerate(shape) if points > 1]
    modulus = density * speed**2
    buoyancy = {axis: 2 / (density + jnp.roll(density, -1, axis)) for axis in axes}
    surface = _ABSORBING + _GAP
    emitter = np.eye(1, shape[-1], _ABSORBING, dtype).reshape(*[1] * (len(shape) - 1), -1)

    def difference(field: Array, memory: Array | None, axis: int, forwards: bool) -> tuple:
        """δt·∂/∂x half a cell on or back, with the memory of the absorbing layer if it has one."""
        change = courants[axis] * _difference(field, axis, forwards)
        if memory is None:
            return change, None
        depth = _depth_in_layer(shape, axis, absorbing[axis], forwards).astype(dtype)
        # Damping stops what propagates; stretching gives what is evanescent room to die away.
        fading = -jnp.expm1(-1.2 * courants[axis] * depth**2)
        faded = memory + fading * (change - memory)
        return (change - (memory + faded) / 2) / (1 + 30 * depth**5), faded

    def step(state: tuple, strength: Array) -> tuple[tuple, Array]:
        pressure, velocities, memories = state
        velocities, memories = dict(velocities), dict(memories)
        for axis in axes:
            push, at_faces = difference(pressure, memories[axis][0], axis, True)
            velocities[axis] -= buoyancy[axis] * push
            memories[axis] = (at_faces, memories[axis][1])
        for axis in axes:
            outflow, at_centres = difference(velocities[axis], memories[axis][1], axis, False)
            pressure -= modulus * outflow
            memories[axis] = (memories[axis][0], at_centres)
        pressure += 2 * courants[-1] * strength * emitter
        near = pressure[..., surface - 2 : surface + 2]
        at_surface = (9 * (near[..., 1] + near[..., 2]) - near[..., 0] - near[..., 3]) / 16
        return (pressure, velocities, memories), at_surface

    # Only the state between chunks is stored, so a gradient's memory grows as √steps.
    chunk = math.isqrt(len(source))
    chunks = jnp.pad(source, (0, -len(source) % chunk)).reshape(-1, chunk)
    rest = jnp.zeros(shape, dtype)
    memories = {axis: (rest, rest) if absorbing[axis] else (None, None) for axis in axes}
    _, recorded = jax.lax.scan(
        jax.checkpoint(lambda state, part: jax.lax.scan(step, state, part)),
        (rest, dict.fromkeys(axes, rest), memories),
        chunks,
    )
    return recorded.reshape(-1, *shape[:-1])[: len(source)]


def _difference(field: Array, axis: int, forwards: bool) -> Array:
    points = field.shape[axis]
    widths = [(0, 0)] * field.ndim
    widths[axis] = (1, 2) if forwards else (2, 1)
    padded = jnp.pad(field, widths, "wrap")
    far_back, back, on, far_on = (
        jax.lax.slice_in_dim(padded, start, start + points, axis=axis) for start in range(4)
    )
    return 9 / 8 * (on - back) - (far_on - far_back) / 24


def _depth_in_layer(shape: tuple[int, ...], axis: int, cells: int, at_faces: bool) -> np.ndarray:
    """From 0 where an absorbing layer starts to 1 at the seam, shaped to broadcast."""
    place = np.arange(shape[axis]) + (1 if at_faces else 0.5)
    depth = np.maximum(1 - np.minimum(place, shape[axis] - place) / cells, 0)
    return depth.reshape([-1 if other == axis else 1 for other in range(len(shape))])
