"""Rules that limit a step: by a radius, or by the damping μ itself.

Each has a `first` limit and a `next` one. The gain ratio is the actual over the predicted fall in
cost, and is negative for a step that must not be taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._problem import Point, nonzero

# Gain ratios, as in Moré (1978).
ACCEPT_ABOVE = 1e-4
SHRINK_BELOW = 0.25
GROW_ABOVE = 0.75

# Of ‖Dx‖. Tuned on NIST's problems, where a bolder first step more often leaves the start's basin.
_FIRST_RADIUS = 0.2
# Of the largest diagonal entry of the scaled JᵀJ. Tuned on soundings.
_FIRST_DAMPING = 1e-2


class TrustRegion(NamedTuple):
    """A bound on ‖D·step‖, after Moré (1978)."""

    radius: Array | None = None  # the first; by default from the size of the start

    def first(self, point: Point, scaling: Vector) -> Array:
        if self.radius is not None:
            return self.radius
        scaled = jnp.where(point.columns > 0, scaling * point.x, 0)
        return _FIRST_RADIUS * nonzero(jnp.maximum(jnp.linalg.norm(scaled), jnp.sqrt(point.cost)))

    def next(self, radius: Array, length: Array, gain: Array) -> Array:
        shorter = jnp.minimum(radius, length)
        shrunk = jnp.where(gain > -1, shorter / 2, shorter / 4)  # harder if it clearly went uphill
        kept = jnp.where(gain > GROW_ABOVE, jnp.maximum(radius, 2 * length), radius)
        return jnp.where(gain > SHRINK_BELOW, kept, shrunk)


class NielsenDamping(NamedTuple):
    """A damping that changes smoothly with the gain ratio, after Nielsen (1999)."""

    damping: Array | None  # the first; by default from the size of JᵀJ
    factor: Array  # the most by which it changes in one step
    share: Array | None = None  # of that size

    def first(self, point: Point, scaling: Vector) -> Array:
        if self.damping is not None:
            return self.damping
        share = _FIRST_DAMPING if self.share is None else self.share
        return share * nonzero(jnp.max(point.columns / scaling)) ** 2

    def next(self, damping: Array, length: Array, gain: Array) -> Array:
        smooth = damping * jnp.clip(1 - (2 * gain - 1) ** 3, 1 / self.factor, 2)
        least = jnp.finfo(damping.dtype).max ** -0.5
        return jnp.where(gain > ACCEPT_ABOVE, jnp.maximum(smooth, least), damping * self.factor)


class LiDamping(NamedTuple):
    """Li's (1987) schedule: divide the damping before each new step, multiply after a failure."""

    damping: Array
    factor: Array

    def first(self, point: Point, scaling: Vector) -> Array:
        return self.damping / self.factor

    def next(self, damping: Array, length: Array, gain: Array) -> Array:
        lower = jnp.maximum(damping / self.factor, jnp.finfo(damping.dtype).tiny)
        return jnp.where(gain > ACCEPT_ABOVE, lower, damping * self.factor)
