"""Real orthogonal transforms, as matrices.

At the sizes of a survey they run as fast as FFTs do, and they compile several times faster.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float


def along(matrix: ArrayLike, field: Array, axis: int) -> Array:
    """Apply `matrix` to one axis of `field`."""
    matrix = jnp.asarray(matrix, field.dtype)
    if axis in (-1, field.ndim - 1):
        return jnp.tensordot(field, matrix, (-1, 1), precision="highest")
    return jnp.moveaxis(jnp.tensordot(matrix, field, (1, axis), precision="highest"), 0, axis)


def phases(points: int) -> Float[np.ndarray, "points"]:
    """The wavenumber of each row of `hartley_matrix`, in radians per sample."""
    return 2 * np.pi * np.fft.fftfreq(points)


def hartley_matrix(points: int) -> Float[np.ndarray, "points points"]:
    """It is its own inverse, and it diagonalises every even periodic filter."""
    angle = np.outer(phases(points), np.arange(points))
    return (np.cos(angle) + np.sin(angle)) / np.sqrt(points)


def hartley(field: Array, axes: int) -> Array:
    """The Hartley transform along each of the first `axes` axes."""
    for axis in range(axes):
        field = along(hartley_matrix(field.shape[axis]), field, axis)
    return field


def cosine_matrix(samples: int) -> Float[np.ndarray, "samples samples"]:
    """The DCT-II, which mirrors a trace at its ends. Row j has πj/`samples` radians per sample."""
    index = np.arange(samples)
    scale = np.sqrt(np.where(index == 0, 1, 2) / samples)
    return scale[:, None] * np.cos(np.outer(index, index + 0.5) * np.pi / samples)


def interpolation_matrix(positions: np.ndarray, points: int) -> Float[np.ndarray, "new points"]:
    """Fourier interpolation of `points` periodic samples at fractional `positions`."""
    shifts = np.exp(1j * np.outer(positions, phases(points)))
    return np.fft.fft(shifts, axis=1).real / points
