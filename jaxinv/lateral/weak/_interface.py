"""Finding the interface in the apparent medium, and making it sharp. Lengths are in cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.lateral.weak._smoother import Roughness, roughness


class Interface(NamedTuple):
    cell: Int[Array, ""]  # the first one below it
    found: Bool[Array, ""]


def find(
    reflection: Float[Array, "time"], good: Bool[Array, "time"], guard: Int[Array, ""]
) -> Interface:
    """The pulse that stands out most from the trend. A pulse reaches `guard` cells each way."""
    cell, last = jnp.arange(len(good)), good.sum() - 1
    trend = sum(reflection[jnp.clip(cell + side * guard, guard, last)] for side in (-1, 1)) / 2
    searched = good & (cell >= guard)
    score = jnp.where(searched, jnp.abs(reflection - trend), 0)
    peak = jnp.argmax(score)
    elsewhere = searched & (jnp.abs(cell - peak) > 1.5 * guard)
    clutter = jnp.where(elsewhere, score, 0).sum() / jnp.maximum(elsewhere.sum(), 1)
    found = (score[peak] > 6 * clutter + 1e-4) & (peak >= guard + 3) & (peak <= last - guard - 2)
    return Interface(jnp.where(found, peak, len(good) - 2), found)


def pulses(interface: Interface, samples: int, guard: Int[Array, ""]) -> Int[Array, "time"]:
    """1 within the reflection from the interface, 2 to 4 within its surface multiples, else 0."""
    sample = jnp.arange(samples)
    order = jnp.clip((sample + interface.cell // 2) // interface.cell, 1, 4)
    return order * (interface.found & (jnp.abs(sample - order * interface.cell) <= guard))


class Sharpened(NamedTuple):
    admittance: Float[Array, "count time"]
    duration: Float[Array, "count time"]
    beds: Roughness
    weights: Float[Array, "time time"]  # of the blurred logarithms in each sharp one
    variance: Float[Array, ""]  # of the interface's place, due to the beds


def unchanged(
    log_admittance: Float[Array, "count time"],
    good: Bool[Array, "time"],
    guard: Array,
    width: Array,
) -> Sharpened:
    """For a medium without an interface."""
    dtype = log_admittance.dtype
    beds = roughness(log_admittance.mean(axis=0), good, good, width, guard.astype(dtype))
    ones, identity = jnp.ones_like(log_admittance), jnp.eye(len(good), dtype=dtype)
    return Sharpened(jnp.exp(log_admittance), ones, beds, identity, jnp.zeros((), dtype))


def sharpen(
    log_admittance: Float[Array, "count time"],
    interface: Interface,
    good: Bool[Array, "time"],
    guard: Int[Array, ""],
    width: Float[Array, ""],
) -> Sharpened:
    """Replace the blurred step by a sharp one.

    Both sides are extended to the interface, and stretched to keep ∫σ dy and ∫dy/σ. These are all
    that low frequencies see, so the depth of the step, and all below it, are right to second order.
    """
    dtype = log_admittance.dtype
    offset = (jnp.arange(len(good)) - interface.cell).astype(dtype) + 0.5
    below = offset > 0
    zone = (
        interface.found
        & (offset > -guard)
        & (offset < _tail(log_admittance, interface, good, guard))
    )
    weight = ((below[:, None] == below[None]) & (good & ~zone)[None]).astype(dtype)
    sides = jnp.stack([zone & ~below, zone & below]).astype(dtype)
    sides = sides / jnp.maximum(sides.sum(axis=1, keepdims=True), 1)
    # Stretching a side moves its cells away from its outer edge.
    outer = jnp.cumsum(sides, axis=1) - sides / 2 - jnp.array([[0], [1]], dtype)
    moved = jnp.where(sides > 0, outer, 0)
    blurred, reach = jnp.exp(log_admittance), guard.astype(dtype)
    clear = good & ~zone & (pulses(interface, len(good), guard) == 0)
    beds = roughness(log_admittance.mean(axis=0), below, clear, width, reach)

    def balance(stretch: Float[Array, "count 2"], _: None) -> tuple[Array, tuple]:
        centres = offset + stretch.mean(axis=0) @ moved
        extend = beds.smoother(offset, weight, centres, reach)
        sharp = jnp.where(zone[None], jnp.exp(log_admittance @ extend.T), blurred)
        (upper, lower), (over_upper, over_lower) = sides @ sharp.T, sides @ (1 / sharp).T
        compliance, mass = (blurred - sharp).sum(axis=1), (1 / blurred - 1 / sharp).sum(axis=1)
        determinant = upper * over_lower - lower * over_upper
        stretch = (
            jnp.stack(
                [compliance * over_lower - mass * lower, mass * upper - compliance * over_upper],
                axis=1,
            )
            / jnp.where(jnp.abs(determinant) > 1e-6, determinant, 1)[:, None]
        )
        # Noise must not move a faint interface out of its own pulse.
        return jnp.clip(stretch, -guard / 2, guard / 2).astype(dtype), (sharp, extend)

    first = jnp.zeros((len(blurred), 2), dtype)
    stretch, (sharp, extend) = jax.lax.scan(balance, first, length=2)
    identity = jnp.eye(len(good), dtype=dtype)
    weights = jnp.where(zone[:, None], extend[-1], identity)
    # What the extension misses of the beds is made up for by moving the step.
    missed = (weights - identity).sum(axis=0)
    jump = jnp.diff(sides @ jnp.log(sharp[-1]).mean(axis=0))[0]
    variance = jnp.abs(missed @ beds.variogram(offset, offset) @ missed)
    variance /= jump**2 + variance / reach**2 + jnp.finfo(dtype).eps
    return Sharpened(sharp[-1], 1 + stretch @ sides, beds, weights, variance)


def _tail(
    log_admittance: Float[Array, "count time"],
    interface: Interface,
    good: Bool[Array, "time"],
    guard: Int[Array, ""],
) -> Float[Array, ""]:
    """How far below the interface its blur exceeds the error of the discretisation.

    Stripping a pulse r of width w leaves a tail that falls as r²·exp(−κy/w), with κ² = −2 ln|r|.
    """
    ends = log_admittance[
        :, jnp.clip(interface.cell + jnp.array([-guard, guard]), 0, len(good) - 1)
    ]
    squared = jnp.clip(jnp.tanh(jnp.diff(ends).mean() / 2) ** 2, 1e-6, 0.9)
    widths = jnp.log(2 * squared * len(good) ** 2) / jnp.sqrt(-jnp.log(squared))
    return jnp.clip(widths * (guard - 1) / 4, guard, good.sum() - interface.cell - 4)
