"""Apparent resistivity, by the Pekeris recursion and a Hankel filter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core.transforms import hankel
from jaxinv.electric.resistivity._medium import Medium, checked_medium

# Guptasarma and Singh (1997). Of libdlf's filters, it copes best with kernels that level off at
# small wavenumbers, as these do.
FILTER = "gupt_120_1997"


def forward(medium: Medium, ab2: ArrayLike, mn2: ArrayLike) -> Float[Array, "*readings"]:
    """The apparent resistivity for electrodes A, M, N, B in a line, symmetric about its centre.

    A current I at the surface raises the potential (I/2π) ∫ T(λ) J₀(λr) dλ. The resistivity
    transform T starts as ρ of the half-space and is carried up through each layer by

        T ← ρ (T + ρ tanh λh) / (ρ + T tanh λh).

    Args:
        medium: The layers.
        ab2: Half the distance between the current electrodes.
        mn2: Half that between the potential electrodes; it broadcasts against `ab2`. Zero is the
            ideal Schlumberger array. A Wenner array of spacing a has `ab2=1.5*a`, `mn2=0.5*a`.
    """
    medium = checked_medium("medium", medium)
    return _symmetric(medium, *checked_spacings(ab2, mn2, medium.resistivity.dtype))


def forward_electrodes(
    medium: Medium, a: ArrayLike, b: ArrayLike, m: ArrayLike, n: ArrayLike
) -> Float[Array, "readings"]:
    """The apparent resistivity for any four electrodes on the surface.

    With P(r) = ∫ T(λ) J₀(λr) dλ as in `forward`, it is

        (P(AM) − P(AN) − P(BM) + P(BN)) / (1/AM − 1/AN − 1/BM + 1/BN).

    Args:
        medium: The layers.
        a: Where the current enters: `[readings]` along a line, or `[readings, 2]` on a map.
            The four positions broadcast, and `inf` is a remote electrode.
        b: Where it leaves.
        m: One potential electrode.
        n: The other.
    """
    medium = checked_medium("medium", medium)
    given = {"a": a, "b": b, "m": m, "n": n}
    with _sharding.eagerly():
        points = [_as_points(name, x, medium.resistivity.dtype) for name, x in given.items()]
        if len({len(point) for point in points} - {1}) > 1:
            counts = ", ".join(str(len(point)) for point in points)
            raise ValueError(f"a, b, m and n must hold as many positions each, not {counts}.")
        distance, sign = _pairs(jnp.stack(jnp.broadcast_arrays(*points)))
        _checks.positive("the distance from a or b to m or n", distance)
        balance = jnp.abs(jnp.sum(sign / distance, axis=0)) * distance.min(axis=0)
    wanted = "off the equipotentials of a uniform earth, with a voltage between them"
    _checks.require("m and n", balance, lambda x: x > 8 * np.finfo(x.dtype).eps, wanted)
    return _any_four(medium, distance, sign)


def _as_points(name: str, position: ArrayLike, dtype: DTypeLike) -> Float[Array, "readings 2"]:
    points = jnp.atleast_1d(_checks.as_real(name, position, dtype))
    _checks.require(name, points, lambda x: ~np.isnan(x), "a position or inf")
    if points.ndim == 1:
        return jnp.stack([points, jnp.zeros_like(points)], axis=1)
    if points.shape[1:] != (2,):
        raise ValueError(
            f"{name} must have shape (readings,) or (readings, 2), not {points.shape}."
        )
    return points


def _pairs(points: Float[Array, "4 readings 2"]) -> tuple[Array, Array]:
    """AM, AN, BM and BN, and the sign of each; that is zero if either electrode is remote."""
    current, potential = points[np.array([0, 0, 1, 1])], points[np.array([2, 3, 2, 3])]
    near = ~(jnp.isinf(current) | jnp.isinf(potential)).any(axis=-1, keepdims=True)
    offset = jnp.where(near, current, 1) - jnp.where(near, potential, 0)
    sign = jnp.array([[1], [-1], [-1], [1]], points.dtype) * near[..., 0]
    return jnp.linalg.norm(offset, axis=-1), sign


def checked_spacings(ab2: ArrayLike, mn2: ArrayLike, dtype: DTypeLike) -> tuple[Array, Array]:
    ab2, mn2 = _checks.as_real("ab2", ab2, dtype), _checks.as_real("mn2", mn2, dtype)
    _checks.positive("ab2", ab2)
    _checks.non_negative("mn2", mn2)
    with _sharding.eagerly():
        mn2 = _checks.broadcast("mn2", mn2, ab2.shape)
    if (outer := _checks.concrete(ab2)) is not None:
        _checks.require("mn2", mn2, lambda inner: inner < outer, "less than ab2")
    return ab2, mn2


def transform(medium: Medium, wavenumber: Float[Array, "*k"]) -> Float[Array, "*k"]:
    """T(λ). Each layer's values may also be arrays that are shaped as `wavenumber`."""

    def climb(below: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
        thickness, resistivity = layer
        tanh, ratio = jnp.tanh(wavenumber * thickness), below / resistivity
        return resistivity * (ratio + tanh) / (1 + ratio * tanh), None

    bottom = jnp.broadcast_to(medium.resistivity[-1], wavenumber.shape)
    return jax.lax.scan(climb, bottom, (medium.thickness, medium.resistivity[:-1]), reverse=True)[0]


def symmetric_pairs(ab2: Array, mn2: Array) -> tuple[Float[Array, "2 *readings"], Array]:
    """AM and AN with their signs. BM and BN only repeat them."""
    # This floor balances the error of a finite MN against that of rounding.
    mn2 = jnp.maximum(mn2, ab2 * float(jnp.finfo(ab2.dtype).eps) ** (1 / 3))
    return jnp.stack([ab2 - mn2, ab2 + mn2]), jnp.stack([jnp.ones_like(ab2), -jnp.ones_like(ab2)])


def measure(kernel: Callable[[Array], Array], distance: Array, sign: Array) -> Array:
    """The apparent resistivity for the transform `kernel`, with pairs on the first axis."""
    potential = hankel(kernel, distance, filter=FILTER)
    return jnp.sum(sign * potential, axis=0) / jnp.sum(sign / distance, axis=0)


@_sharding.jit
def _any_four(medium: Medium, distance: Array, sign: Array) -> Float[Array, "*readings"]:
    # The top layer's share is known exactly, which leaves less to cancel.
    top = medium.resistivity[0]
    return top + measure(lambda wavenumber: transform(medium, wavenumber) - top, distance, sign)


@_sharding.jit
def _symmetric(medium: Medium, ab2: Array, mn2: Array) -> Float[Array, "*readings"]:
    return _any_four(medium, *symmetric_pairs(ab2, mn2))
