"""Speed and density from the admittances of several slownesses at one depth.

Everything here is relative to the top layer: its speed and its density are 1.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# A wave with cos(angle) below this counts as turned: Yagle's (4-113).
GRAZING = 0.15


class Profile(NamedTuple):
    """What both methods return, for each layer asked for."""

    speed: Float[Array, "layers"]
    density: Float[Array, "layers"]
    errors: Float[Array, "2 layers"]  # the relative standard deviations of those two
    physical: Bool[Array, "layers"]
    used: Bool[Array, "slowness layers"]
    turned: Bool[Array, "slowness layers"]
    broken: Bool[Array, "slowness layers"]


class Line(NamedTuple):
    speed: Float[Array, "depth"]
    density: Float[Array, "depth"]
    speed_variance: Float[Array, "depth"]  # relative
    density_variance: Float[Array, "depth"]
    scatter: Float[Array, "depth"]  # χ² for each degree of freedom
    physical: Bool[Array, "depth"]


def fit_line(
    squared_admittance: Float[Array, "slowness depth"],
    variance: Float[Array, "slowness depth"],
    used: Bool[Array, "slowness depth"],
    slowness: Float[Array, "slowness"],
) -> Line:
    """Fit 1/Z² = 1/(ρc)² − p²/ρ² at each depth, given the `variance` of ln Z."""
    variance = 4 * squared_admittance**2 * variance
    # Capping the range of the weights keeps the sums accurate in float32.
    worst = _sum(jnp.where(used, variance, 0))
    worst = jnp.where(worst > 0, worst, 1)
    weight = jnp.where(used, 1 / (variance / worst + 1e-5), 0)
    total = _sum(weight)
    weight = weight / jnp.where(total > 0, total, 1)

    centre = _sum(weight * slowness[:, None] ** 2)
    lever = centre - slowness[:, None] ** 2
    spread = _sum(weight * lever**2)
    count = _sum(used.astype(weight.dtype))
    solvable = (count >= 2) & (spread > 1e-15)
    influence = weight * lever / jnp.where(solvable, spread, 1)
    mean = _sum(weight * squared_admittance)
    slope = _sum(influence * (squared_admittance - mean))
    misses = squared_admittance - mean - slope * lever
    scatter = _sum(jnp.where(used, misses**2 / variance, 0)) / jnp.maximum(count - 2, 1)

    # No fluid is a hundred times denser than its neighbours predict; such a slope is noise.
    physical = solvable & (slope > 1e-4 * mean)
    slope = jnp.where(physical, slope, 1)
    intercept = jnp.where(physical, mean + slope * centre, 1)
    on_density = influence / (2 * slope)
    on_speed = on_density - (weight + influence * centre) / (2 * intercept)
    line = Line(
        speed=jnp.sqrt(slope / intercept),
        density=jax.lax.rsqrt(slope),
        speed_variance=_sum(on_speed**2 * variance),
        density_variance=_sum(on_density**2 * variance),
        scatter=jnp.where(count > 2, scatter, 0),
        physical=physical,
    )
    return Line(*(row[0] for row in line))


def _sum(values: Float[Array, "slowness depth"]) -> Float[Array, "1 depth"]:
    # XLA fuses a few additions with their neighbours, but runs a short reduction alone and slowly.
    if len(values) <= 6:
        return functools.reduce(jnp.add, list(values[:, None]))
    return values.sum(axis=0, keepdims=True)


def hold_last(values: Float[Array, "fields n"], good: Bool[Array, "n"]) -> Float[Array, "fields n"]:
    """Where not `good`, the last good value above, or else that of the top layer."""
    last = jax.lax.cummax(jnp.where(good, jnp.arange(len(good)), -1))
    return jnp.where(last[None] >= 0, values[:, last], 1)
