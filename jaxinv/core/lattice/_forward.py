"""Reflection coefficients to the reflected and the transmitted wave."""

import functools

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core.lattice import _guarded, _plain

METHODS = ("auto", "plain")


def forward(
    r: Float[ArrayLike, "*batch n"], *, free_surface: bool = False, method: str = "auto"
) -> Float[Array, "*batch n"]:
    """The impulse response of interfaces one sample of two-way time apart, with all multiples.

    With z a delay of one sample, it is the power series of R₀, where

        Rₖ = (r[k] + z Rₖ₊₁) / (1 + r[k] z Rₖ₊₁),   Rₙ = 0.

    Pad `r` with zeros for a longer record.

    Args:
        r: Reflection coefficients for pressure or voltage, top first, between −1 and 1.
        free_surface: Whether the upgoing wave returns downwards, reversed, giving R / (1 + R).
        method: "auto" divides and conquers in O(n log² n), and redoes with "plain" any trace on
            which that would lose digits. "plain" steps the waves through time in O(n²).
    """
    r = _checks.as_series("r", r)
    _checks.require("r", r, lambda r: np.abs(r) <= 1, "between −1 and 1")
    _checks.one_of("method", method, METHODS)
    if free_surface:
        _checks.require("r[..., 0]", r[..., 0], lambda r: r > -1, "above −1 under a free surface")
    return _respond(r, bool(free_surface), False, method)


def transmission(
    r: Float[ArrayLike, "*batch n"], *, free_surface: bool = False, method: str = "auto"
) -> Float[Array, "*batch n"]:
    """The wave T that leaves the last interface downwards, counted from its first arrival.

    It is normalised by energy, so that |R|² + |T|² = 1 at each frequency without a free surface.
    Multiply by √(Z_last / Z_top) for pressure. The arguments are those of `forward`, with |r| < 1.
    """
    r = checked_coefficients(r)
    _checks.one_of("method", method, METHODS)
    return _respond(r, bool(free_surface), True, method)


def checked_coefficients(r: ArrayLike) -> Float[Array, "*batch n"]:
    r = _checks.as_series("r", r)
    _checks.require("r", r, lambda r: np.abs(r) < 1, "strictly between −1 and 1")
    return r


@functools.partial(_sharding.jit, static_argnames=["free_surface", "transmitted", "method"])
def _respond(
    r: Float[Array, "*batch n"], free_surface: bool, transmitted: bool, method: str
) -> Float[Array, "*batch n"]:
    rows = r.reshape(-1, r.shape[-1])
    if method == "plain":
        return _plain.simulate(rows.T, free_surface, transmitted).T.reshape(r.shape)
    return _guarded.respond(rows, free_surface, transmitted)[0].reshape(r.shape)
