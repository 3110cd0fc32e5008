"""The prior of the fit: a random field, diagonal in cosines sideways and sines downwards."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.lateral import _basis
from jaxinv.lateral._basis import along
from jaxinv.lateral.waves._scheme import Grid

_SPECTRAL_DECAY = 2.5  # a Matérn field, which in 2-D can be differentiated once
# Thin beds; the last two were tuned on smooth bodies, random beds and real logs.
_SIGNIFICANT = 3.0  # standard deviations of the noise's power, beyond which detail counts
_DETAIL_POWER = 12  # of the frequency, in the weight that picks out the finest recorded detail
_CROSSOVER = 2.0  # the squared frequency at which beds begin, over the wavelet's mean square one


def bases(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, the orthogonal matrix from coefficients to cells.

    In depth they are sines that vanish at the surface: a jump there would be an echo of its own.
    """
    centres = np.arange(shape[-1]) + 0.5
    sines = np.sin(np.outer(centres, centres) * np.pi / shape[-1]) * np.sqrt(2 / shape[-1])
    return [*(_basis.cosine_matrix(points).T for points in shape[:-1]), sines]


def phases(like: Float[Array, "*cells"]) -> Float[np.ndarray, "axes *cells"]:
    """The wavenumbers of each coefficient, in radians per cell."""
    orders = [np.arange(points) / points for points in like.shape]
    orders[-1] += 0.5 / like.shape[-1]
    return (np.pi * np.stack(np.meshgrid(*orders, indexing="ij"))).astype(like.dtype)


def power_passed(wavelet: Float[Array, "taps"], frequency: Array) -> Array:
    """The wavelet's squared spectrum, at frequencies in radians per sample."""
    delays = jnp.tensordot(frequency, np.arange(len(wavelet), dtype=wavelet.dtype), 0)
    return (jnp.cos(delays) @ wavelet) ** 2 + (jnp.sin(delays) @ wavelet) ** 2


def smooth_variance(
    like: Float[Array, "*cells"], std: Array, width: Array, aspect: float = 1.0
) -> Float[Array, "*cells"]:
    """Of each coefficient of a field with this `std`, correlated over `width` cells in depth.

    Sideways it is correlated over `aspect` times as many.
    """
    *sideways, down = phases(like) ** 2
    power = (1 + width**2 * (aspect**2 * sum(sideways) + down)) ** -_SPECTRAL_DECAY
    return std**2 * power / power.mean()


def bed_variance(
    like: Float[Array, "*cells"],
    traces: Float[Array, "angles *lateral time"],
    grid: Grid,
    wavelet: Float[Array, "taps"],
    noise: Float[Array, ""],
    neighbour_correlation: Array | float,
) -> Float[Array, "*cells"]:
    """Of each coefficient, for beds with a white reflectivity; zero unless the traces show some.

    A smooth prior would leave their echoes unexplained, and `std` would not count them.
    """
    for axis, points in enumerate(traces.shape[1:], 1):
        traces = along(_basis.cosine_matrix(points), traces, axis)
    frequency = jnp.arange(traces.shape[-1], dtype=traces.dtype) * (np.pi / traces.shape[-1])
    kept, passed = neighbour_correlation, power_passed(wavelet, frequency)
    floor = (1 - kept**2) / (1 + kept**2 - 2 * kept * jnp.cos(frequency))
    weight = (frequency / np.pi) ** _DETAIL_POWER * passed / passed.max()
    chance = _SIGNIFICANT * jnp.linalg.norm(weight * floor) * (2 / len(traces)) ** 0.5
    excess = jnp.mean(traces**2, axis=0) @ weight - noise**2 * (weight @ floor + chance)
    reflectivity = jnp.maximum(excess, 0) / (weight @ passed + jnp.finfo(noise.dtype).tiny)

    # An echo is half the derivative of the logarithm.
    cells_per_sample = grid.top_speed * grid.dt / (2 * grid.steps[-1])
    squared = (cells_per_sample * phases(like)[-1]) ** 2
    middle = jnp.sum(jnp.diff(jnp.pad(wavelet, 1)) ** 2) / jnp.sum(wavelet**2)
    shape = squared / (squared**2 + (_CROSSOVER * middle) ** 2)
    return 4 * cells_per_sample * reflectivity[..., None] * shape
