"""The Bessel function J₀ and its zeros. JAX's own is a recurrence that fails at large arguments."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Both forms below are good to 1e-10 here.
_CROSSOVER = 16.0


def j0(argument: Float[Array, "..."]) -> Float[Array, "..."]:
    """J₀, by a Chebyshev series near zero and Hankel's expansion beyond."""
    argument = jnp.abs(argument)
    near = argument < _CROSSOVER
    scaled = 2 * (jnp.where(near, argument, 0) / _CROSSOVER) ** 2 - 1
    current = following = jnp.zeros_like(argument)
    for coefficient in _CHEBYSHEV[:0:-1]:
        current, following = coefficient + 2 * scaled * current - following, current
    series = _CHEBYSHEV[0] + scaled * current - following

    far = jnp.where(near, _CROSSOVER, argument)
    even = odd = jnp.zeros_like(far)
    for order in reversed(range(0, len(_HANKEL), 2)):
        even, odd = _HANKEL[order] - even / far**2, _HANKEL[order + 1] - odd / far**2
    phase = far - np.pi / 4
    expansion = jnp.sqrt(2 / np.pi / far) * (even * jnp.cos(phase) + odd / far * jnp.sin(phase))
    return jnp.where(near, series, expansion)


def fourier_bessel(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The zeros jₙ of J₀ and the weights 2/J₁(jₙ)², so that ∫ f(k) k dk ≈ Σ f(jₙ/L)·weight / L²."""
    leading = (np.arange(count) + 0.75) * np.pi
    # McMahon's expansion, which is exact to rounding once Newton has polished the first few.
    zeros = leading + 1 / (8 * leading) - 31 / (384 * leading**3) + 3779 / (15360 * leading**5)
    weights = np.pi * zeros * (1 - 1 / (8 * zeros**2) + 27 / (128 * zeros**4))
    first = zeros[:20]
    for _ in range(3):
        first += _by_quadrature(0, first) / _by_quadrature(1, first)
    weights[:20] = 2 / _by_quadrature(1, first) ** 2
    return zeros, weights


def _by_quadrature(order: int, argument: np.ndarray) -> np.ndarray:
    """Bessel's integral, for arguments below 100."""
    angle = (np.arange(80) + 0.5) * np.pi / 80
    return np.cos(order * angle - np.outer(argument, np.sin(angle))).mean(axis=1)


_NODES = np.polynomial.chebyshev.chebpts1(20)
_CHEBYSHEV: list[float] = np.polynomial.chebyshev.chebfit(
    _NODES, _by_quadrature(0, _CROSSOVER * np.sqrt((_NODES + 1) / 2)), len(_NODES) - 1
).tolist()
_HANKEL: list[float] = np.cumprod([1] + [(2 * k - 1) ** 2 / (8 * k) for k in range(1, 12)]).tolist()
