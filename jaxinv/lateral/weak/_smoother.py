"""Local polynomial regression, which smooths, resamples and bridges gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# How far the trend of a logarithm is expected to carry it across a gap; tuned on random media.
_TREND = 0.05


def smoother(
    position: Float[Array, "points"],
    weight: Float[Array, "#targets points"],
    target: Float[Array, "targets"],
    reach: Float[Array, ""],
    degree: int,
) -> Float[Array, "targets points"]:
    """The matrix that evaluates at each target the polynomial fitted to the points within `reach`.

    The window has slow tails, so in a gap the fit is that of the nearest points with any weight.
    """
    distance = (position[None] - target[:, None]) / reach
    exponent = jnp.where(weight > 0, jnp.log(jnp.where(weight > 0, weight, 1)), -1e3)
    window = jax.nn.softmax(exponent - 6 * jnp.log1p(distance**2 / 3), axis=1)

    if degree == 0:
        return window

    def mean(values: Array) -> Array:
        return (window * values).sum(axis=1, keepdims=True)

    # Polynomials that are orthogonal under each window, and their values at the target.
    centre = mean(distance)
    line = distance - centre
    variance = mean(line**2) + 1e-9
    total = 1 - centre * line / variance
    if degree == 2:
        skew = mean(line**3) / variance
        parabola = line * (line - skew) - variance
        total += parabola * (centre * (centre + skew) - variance) / (mean(parabola**2) + 1e-9)
    return window * total


class Roughness(NamedTuple):
    """Beds too fine to follow, as a random walk seen through the low-pass. Lengths are in cells."""

    rate: Float[Array, ""]  # half the variance that the walk gains in a cell
    width: Float[Array, ""]

    def variogram(self, first: Float[Array, "m"], second: Float[Array, "n"]) -> Float[Array, "m n"]:
        blur = 2 * self.width / jnp.pi**0.5  # the mean distance between two points of the low-pass
        return self.rate * (jnp.hypot(first[:, None] - second[None], blur) - blur)

    def variance(
        self, matrix: Float[Array, "targets points"], position: Array, target: Array
    ) -> Float[Array, "targets"]:
        """Of the error that the walk causes in estimates whose weights sum to 1."""
        among = matrix @ self.variogram(position, position)
        return jnp.maximum((matrix * (2 * self.variogram(target, position) - among)).sum(axis=1), 0)

    def smoother(
        self, position: Array, weight: Array, target: Array, reach: Array
    ) -> Float[Array, "targets points"]:
        """The quadratic `smoother`, shrunk to a mean where the beds would throw it off."""
        mean, curve = (smoother(position, weight, target, reach, degree) for degree in (0, 2))
        kept = 1 / (1 + self.variance(curve, position, target) / _TREND**2)
        return mean + kept[:, None] * (curve - mean)


def roughness(
    logs: Float[Array, "cells"],
    below: Bool[Array, "cells"],
    clear: Bool[Array, "cells"],
    width: Float[Array, ""],
    reach: Float[Array, ""],
) -> Roughness:
    """From what a smoother leaves of the `clear` cells on each side of the interface."""
    cell = jnp.arange(len(logs), dtype=logs.dtype)
    weight = ((below[:, None] == below[None]) & clear[None]).astype(logs.dtype)
    smooth = smoother(cell, weight, cell, reach, 2)
    expected = Roughness(jnp.ones_like(width), width).variance(smooth, cell, cell)
    found = jnp.sum((smooth @ logs - logs) ** 2, where=clear)
    return Roughness(found / (jnp.sum(expected, where=clear) + jnp.finfo(logs.dtype).eps), width)
