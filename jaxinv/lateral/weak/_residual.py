"""What the residual of the even part says: of thin beds, and of the slowness at the top."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core._propagate import safe_sqrt

_ORDER = 8  # of the differences that remove a low-passed signal and leave the noise
# What the discretisation and thin beds alone make of `top_error`; measured on random media.
_TOP_FLOOR = 0.004


def white_noise(traces: Float[Array, "count time"], smooth: Bool[Array, "time"]) -> Array:
    """The std of white noise, from the frequencies that the low-pass has emptied."""
    samples = len(smooth)
    difference = np.diff(np.eye(samples, dtype=traces.dtype), _ORDER, axis=0)
    clear = jnp.abs(difference) @ ~smooth == 0
    squares = (jnp.where(smooth[None], traces, 0) @ difference.T) ** 2 * clear[None]
    terms = len(traces) * jnp.maximum(clear.sum(), 1)
    return safe_sqrt(squares.sum() / terms / math.comb(2 * _ORDER, _ORDER))


def unexplained(
    residual: Float[Array, "count time"],
    smooth: Bool[Array, "time"],
    width: Float[Array, ""],
    noise: Float[Array, ""],
) -> Float[Array, "count time"]:
    """The mean square of `residual` within two widths of each sample, less that of the noise."""
    index = np.arange(len(smooth), dtype=residual.dtype)
    window = jnp.exp(-0.5 * (np.subtract.outer(index, index) / (2 * width)) ** 2) * smooth[:, None]
    window /= window.sum(axis=0, keepdims=True) + jnp.finfo(window.dtype).eps
    return jnp.maximum(residual**2 @ window - noise**2, 0)


def top_error(
    modelled: Float[Array, "count time"],
    residual: Float[Array, "count time"],
    squared: Float[Array, "count"],
    smooth: Bool[Array, "time"],
    redness: Float[Array, ""] | float,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The relative error of the slowness that the wavenumbers' disagreement shows, and its std.

    What differs between wavenumbers is proportional to ξ²/n, so it gives n by itself. With a single
    magnitude of ξ the error is zero.
    """
    contrast = squared - squared.mean()
    distinct = jnp.abs(contrast).max() > 1e-3 * squared.max()
    contrast = jnp.where(distinct, contrast, 0) / jnp.where(distinct, jnp.abs(contrast).max(), 1)
    pattern, left = (jnp.where(smooth, contrast @ each, 0) for each in (modelled, residual))
    power = jnp.where(pattern @ pattern > 0, pattern @ pattern, 1)
    error = pattern @ left / power
    scatter = jnp.sum((left - error * pattern) ** 2) / jnp.maximum(smooth.sum() - 1, 1)
    # The background is made from the same noisy data, which about doubles the variance.
    return error, jnp.sqrt(2 * redness * scatter / power + _TOP_FLOOR**2)
