"""Phase factors, which would otherwise take most of the time of a recursion over layers."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


def delay(cycles: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """exp(−2πi·cycles), to a few rounding errors.

    XLA takes sines and cosines one number at a time on a CPU, but vectorises a polynomial.
    """
    size = jnp.exp(2 * jnp.pi * cycles.imag)
    turn = cycles.real - jnp.round(cycles.real)
    return known_delay(jax.lax.complex(size * _cosine(turn), size * _cosine(turn + 0.25)), cycles)


@jax.custom_jvp
def known_delay(value: Array, cycles: Array) -> Array:
    """`value`, which equals `delay(cycles)`, differentiated through `cycles` alone.

    Do not stop the gradient of `value`: JAX drops this rule in the second derivative of a scan.
    """
    return value


@known_delay.defjvp
def _known_delay_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    value = known_delay(*primals)
    return value, -2j * jnp.pi * value * tangents[1]


def _cosine(turn: Float[Array, "..."]) -> Float[Array, "..."]:
    """cos(2π·turn) for |turn| ≤ 1, as the sine of an angle within ±π/2."""
    angle = 2 * jnp.pi * (jnp.abs(jnp.abs(turn) - 0.5) - 0.25)
    series = jnp.zeros_like(angle)
    for power in range(21, 0, -2):
        series = 1 / math.factorial(power) - series * angle**2
    return series * angle
