"""Kunetz's identity, which turns a reflection response into an autocorrelation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core.lattice._plain import divide


def change_surface(response: Float[Array, "n"], *, free: bool) -> Float[Array, "n"]:
    """R / (1 + R) if the surface is to be `free`, and the inverse R / (1 − R) if not."""
    divisor = (response if free else -response).at[0].add(1)
    divisor = divisor.at[0].set(jnp.where(divisor[0] == 0, 1, divisor[0]))
    return divide(response[:, None], divisor[:, None])[:, 0]


def autocorrelation(response: Float[Array, "n"], free_surface: bool) -> Float[Array, "n"]:
    """That of the transmitted wave: 1 − K(z) − K(1/z), with K the free-surface response."""
    free = response if free_surface else change_surface(response, free=True)
    return (-free).at[0].set(1 - 2 * free[0])
