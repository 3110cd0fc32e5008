"""A damped stack of layers to its scattered field."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._layered import Layered, checked_layers

Frequencies = Float[Array, "frequencies"]
Field = Complex[Array, "frequencies"]


@dataclasses.dataclass(frozen=True)
class Medium(Layered):
    """Damped layers of one density, top first. The first continues above the source.

    Attributes:
        thickness: Of every layer but the last.
        speed: v, in each layer.
        damping: γ, per second. At high frequency a wave decays as exp(−γt/2).
    """

    speed: Float[Array, "layers"]
    damping: Float[Array, "layers"]


def forward(
    medium: Medium, frequency: ArrayLike, *, corners: ArrayLike | None = None, method: str = "exact"
) -> Field:
    """The scattered field at the source, R / 2ik₀.

    Args:
        medium: The layers.
        frequency: In Hz, above 0.
        corners: Those of a `trapezoid` band, by which the field is multiplied.
        method: "exact" has every multiple, with r = (k_above − k_below) / (k_above + k_below).
            "born" is ∫ (k² − k₀²) g² dx, with g the Green's function of the top layer.
    """
    medium = checked_layers("medium", medium, Medium)
    _checks.positive("medium.speed", medium.speed)
    _checks.non_negative("medium.damping", medium.damping)
    _checks.one_of("method", method, ("exact", "born"))
    frequency = checked_frequency(frequency, medium.speed.dtype)
    return band(frequency, corners) * scattered(medium, frequency, method)


def trapezoid(frequency: ArrayLike, corners: ArrayLike) -> Float[Array, "*frequency"]:
    """The band that rises from 0 to 1 between the first two corners, and falls between the last.

    Equal corners make a sharp edge. Its transform in time is `wavelets.ormsby`.
    """
    frequency = _checks.as_real("frequency", frequency)
    corners = _checks.as_real("corners", corners, frequency.dtype, ndim=1)
    if corners.shape != (4,):
        raise ValueError(f"corners must be four frequencies, but has shape {corners.shape}.")
    _checks.non_negative("corners", corners)
    known = _checks.concrete(corners)
    if known is not None and not known[0] <= known[1] <= known[2] <= known[3] != known[0]:
        raise ValueError(f"corners must increase, but are {known}.")
    shape = jnp.array([0, 1, 1, 0], frequency.dtype)
    return jnp.interp(jnp.abs(frequency), corners, shape)


def checked_frequency(frequency: ArrayLike, dtype: DTypeLike) -> Frequencies:
    frequency = _checks.as_real("frequency", frequency, dtype, ndim=1)
    _checks.positive("frequency", frequency)
    return frequency


def band(frequency: Frequencies, corners: ArrayLike | None) -> Frequencies:
    return jnp.ones_like(frequency) if corners is None else trapezoid(frequency, corners)


def wavenumber(frequency: Array, speed: Array, damping: Array) -> Array:
    """The root of k² with which exp(−ikx) travels down and decays."""
    omega = 2 * jnp.pi * frequency
    return jnp.sqrt(omega) * jnp.sqrt(omega - 1j * damping) / speed


@functools.partial(_sharding.jit, static_argnames="method")
def scattered(medium: Medium, frequency: Frequencies, method: str = "exact") -> Field:
    k = wavenumber(frequency[None], medium.speed[:, None], medium.damping[:, None])
    if method == "born":
        echoes = jnp.exp(-2j * k[:1] * medium.interfaces[:, None])
        return jnp.sum(jnp.diff(k**2, axis=0) * echoes, axis=0) / (2j * k[0]) ** 3

    def add_layer(below: Field, layer: Any) -> tuple[Field, None]:
        r, round_trip = layer
        return round_trip * (r + below) / (1 + r * below), None

    layers = (
        (k[:-1] - k[1:]) / (k[:-1] + k[1:]),
        jnp.exp(-2j * k[:-1] * medium.thickness[:, None]),
    )
    reflection, _ = jax.lax.scan(add_layer, jnp.zeros_like(k[0]), layers, reverse=True)
    return reflection / (2j * k[0])
