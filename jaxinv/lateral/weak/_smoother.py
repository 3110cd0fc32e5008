"""Local polynomial regression, which smooths, resamples and bridges gaps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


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
