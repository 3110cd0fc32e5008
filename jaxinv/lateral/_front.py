"""From the impedance of ray tubes to the medium, by following the wavefronts down.

Each angle has its own travel time T(x, z) and ray label e(x, z). With q = ∂T/∂z, and p the
slowness along the axis on which nothing depends,

    q = ρ (∂e/∂x) / Y(T, e),    q² = 1/c² − p² − (∂T/∂x)²,    q ∂e/∂z = −(∂e/∂x)(∂T/∂x).

The factor ∂e/∂x is the spreading of the rays. One angle gives c if ρ is known, or ρ if c is; two
give both. Speed and density are in units of their values at the surface, and time in half samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.lateral import _basis
from jaxinv.lateral._basis import along
from jaxinv.lateral._march import wiener

_MOST_SPREADING = 8.0  # of a tube's width, either way
_NARROWEST_TUBE = 0.2  # as a part of its width at the surface; below it a caustic is near


class Fronts(NamedTuple):
    """Values at the centre of each cell."""

    log_speed: Float[Array, "x depth"]
    log_density: Float[Array, "x depth"]
    time: Float[Array, "angles x depth"]
    shift: Float[Array, "angles x depth"]  # e − x
    stretch: Float[Array, "angles x depth"]  # c/h over its value at the surface
    alive: Bool[Array, "depth"]


def follow(
    log_tubes: Float[Array, "angles x time"],
    slowness: Float[Array, "angles"],
    known: dict[str, Float[Array, "x depth"]],
    dx: Float[Array, ""],
    dz: Float[Array, ""],
    gain: Float[Array, "x"],
    layers: int,
) -> Fronts:
    """March by the midpoint rule. `known` holds the logarithm of "speed", "density" or neither."""
    angles, points, _ = log_tubes.shape
    dtype = log_tubes.dtype
    top_vertical = jnp.sqrt(1 - slowness**2)[:, None]
    phases = _basis.phases(points)
    derivative = np.fft.ifft(1j * phases[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
    growth = np.abs(phases).astype(dtype) * dz / dx
    columns = np.arange(points, dtype=dtype)[None]

    def slopes(state: Array, given: dict[str, Array]) -> tuple[Array, Fronts]:
        # The filtered copy of the time steers the rays; the full one finds the echoes.
        time, _, shift = state
        tilt, crowding = along(derivative, state[1:], -1) / dx
        crowding += 1
        log_tube = jax.vmap(_look_up)(log_tubes, columns + shift / dx, time - 0.5)
        good = (crowding > 1 / _MOST_SPREADING) & (crowding < _MOST_SPREADING)
        crowding = jnp.where(good, crowding, 1)
        admittance = crowding * top_vertical * jnp.exp(-log_tube)
        horizontal = slowness[:, None] ** 2 + tilt**2
        log_speed, log_density, real = _separate(admittance, horizontal, given)
        vertical = jnp.exp(log_density)[None] * admittance
        stretch = crowding * top_vertical / vertical
        good &= real[None] & (jnp.abs(tilt) < 2 * vertical)
        rates = jnp.stack([vertical, vertical, -crowding * tilt / vertical])
        return rates, Fronts(log_speed, log_density, time, shift, stretch, good.all())

    def half_step(carry: tuple, item: tuple) -> tuple[tuple, Fronts]:
        state, trial, last = carry
        index, given = item
        rates, here = slopes(trial, given)
        alive = last.alive & here.alive
        here = jax.tree.map(lambda new, old: jnp.where(alive, new, old), here, last)
        here = here._replace(time=trial[0], alive=alive)
        rates = jnp.where(alive, rates, np.array([1, 0, 0], dtype)[:, None, None])
        layer, finishing = index // 2, index % 2 == 1
        trial = state + jnp.where(finishing, dz, dz / 2) * rates
        kept = wiener(layer * growth, ((index + 1) / 2 - layer) * growth, gain)
        basis = _basis.hartley_matrix(points)
        filtered = along(basis, kept[None, None] * along(basis, trial[1:], -1), -1)
        trial = jnp.concatenate([trial[:1], filtered])
        return (jnp.where(finishing, trial, state), trial, here), here

    state, flat = jnp.zeros((3, angles, points), dtype), jnp.zeros(points, dtype)
    surface = Fronts(flat, flat, state[0], state[0], state[0] + 1, jnp.array(True))
    given = {name: along(_to_half_steps(layers), field, -1).T for name, field in known.items()}
    steps = np.arange(2 * layers, dtype=dtype)
    _, fronts = jax.lax.scan(half_step, (state, state, surface), (steps, given))
    return jax.tree.map(lambda field: jnp.moveaxis(field[1::2], 0, -1), fronts)


def to_rays(
    fields: Float[Array, "fields x depth"],
    time: Float[Array, "x depth"],
    shift: Float[Array, "x depth"],
    samples: int,
) -> Float[Array, "fields ray time"]:
    """Resample at the centre of each step of travel time on each ray. `shift` is in traces."""
    points = len(time)
    centres = np.arange(samples, dtype=time.dtype) + 0.5
    layer = jax.vmap(jnp.interp, (None, 0, None))(
        centres, time, np.arange(time.shape[1], dtype=time.dtype)
    )
    rays = np.arange(points, dtype=time.dtype)[:, None] + np.zeros_like(centres)
    on_fronts = jax.vmap(_look_up, (0, None, None))(
        jnp.concatenate([shift[None], fields]), rays, layer
    )
    times = np.broadcast_to(centres - 0.5, rays.shape)
    # The ray e is where x = e − shift(x).
    place = jax.lax.fori_loop(0, 6, lambda _, x: rays - _look_up(on_fronts[0], x, times), rays)
    return jax.vmap(_look_up, (0, None, None))(on_fronts[1:], place, times)


def before_caustic(
    log_speed: Float[Array, "x depth"],
    slowness: Float[Array, ""],
    dx: Float[Array, ""],
    dz: Float[Array, ""],
) -> Bool[Array, "depth"]:
    """Whether the rays through a recovered medium are still apart, at each depth.

    The filter hides a caustic from `follow`. Here only detail finer than a Fresnel zone is left
    out, as it would focus rays but not waves.
    """
    points, layers = log_speed.shape
    dtype, cosine = log_speed.dtype, _basis.cosine_matrix(points)
    if points == 1:
        return jnp.ones(layers, bool)
    blur = np.outer((np.arange(points) * np.pi / points) ** 2, np.arange(layers)).astype(dtype)
    kept = jnp.exp(-blur * dz / (8 * dx**2))
    smooth = along(cosine.T, kept * along(cosine, log_speed, 0), 0)
    squared = jnp.exp(-2 * smooth) - slowness**2
    force = along(np.asarray(np.gradient(np.eye(points), axis=0)), squared, 0) / (2 * dx)
    columns = np.arange(points, dtype=dtype)

    def step(rays: tuple, row: Array) -> tuple[tuple, Array]:
        place, tilt = rays
        here, push = _look_up(row, np.arange(2, dtype=dtype)[:, None], place[None])
        vertical = jnp.sqrt(jnp.maximum(here - tilt**2, 1e-4))
        tilt += dz * push / vertical
        place += dz / dx * tilt / vertical
        return (place, tilt), jnp.all(jnp.diff(place) > _NARROWEST_TUBE)

    rows = jnp.stack([squared.T, force.T], axis=1)
    return jax.lax.scan(step, (columns, np.zeros_like(columns)), rows)[1]


def _separate(
    admittance: Float[Array, "angles x"],
    horizontal: Float[Array, "angles x"],
    given: dict[str, Float[Array, "x"]],
) -> tuple[Float[Array, "x"], Float[Array, "x"], Bool[Array, "x"]]:
    """ln c and ln ρ from the line admittance² = (1/c² − horizontal) / ρ², if they exist."""
    height, place = jnp.mean(admittance**2, axis=0), horizontal.mean(axis=0)
    if "density" in given:
        slope = jnp.exp(-2 * given["density"])
    elif "speed" in given:
        room = jnp.exp(-2 * given["speed"]) - place
        slope = jnp.where(room > 0, height, 0) / jnp.where(room > 0, room, 1)
    else:
        offset = horizontal - place[None]
        scatter = jnp.sum(offset**2, axis=0)
        fall = jnp.sum(offset * (height[None] - admittance**2), axis=0)
        slope = fall / jnp.where(scatter > 0, scatter, 1)
    real = slope > 1e-4 * height
    slope = jnp.where(real, slope, 1)
    return -jnp.log(height / slope + place) / 2, -jnp.log(slope) / 2, real


def _look_up(table: Float[Array, "rows columns"], row: ArrayLike, column: ArrayLike) -> Array:
    """Bilinear interpolation. Rows wrap round, and the end columns continue."""
    rows, columns = table.shape
    row, column = jnp.broadcast_arrays(row, jnp.clip(column, 0, columns - 1))
    top, left = jnp.floor(row), jnp.floor(column)
    corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]).reshape(2, 4, *[1] * row.ndim)
    index = (top.astype(int)[None] + corners[0]) % rows * columns
    index += jnp.minimum(left.astype(int)[None] + corners[1], columns - 1)
    weight = jnp.where(corners[0], (row - top)[None], (1 - row + top)[None])
    weight *= jnp.where(corners[1], (column - left)[None], (1 - column + left)[None])
    return jnp.sum(weight * jnp.take(table.ravel(), index, mode="clip"), axis=0)


def _to_half_steps(layers: int) -> np.ndarray:
    """Takes values at the centres of cells to the top and the centre of each."""
    position = np.maximum(np.arange(2 * layers) / 2 - 0.5, 0)
    return np.maximum(1 - np.abs(np.subtract.outer(position, np.arange(layers))), 0)
