"""The layered solid."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Layered, checked_layers

# Above this vs/vp the bulk modulus is negative.
MAX_SPEED_RATIO = 3**0.5 / 2
_RATIO_RULE = "below √3/2, for a positive bulk modulus"


@dataclasses.dataclass(frozen=True)
class Medium(Layered):
    """Isotropic elastic layers, top first, over a half-space.

    Attributes:
        thickness: Of every layer but the last.
        vp: The speed of P waves in each layer.
        vs: The speed of S waves in each layer; zero in a liquid.
        density: Of each layer.
    """

    vp: Float[Array, "layers"]
    vs: Float[Array, "layers"]
    density: Float[Array, "layers"]

    @property
    def lame_lambda(self) -> Float[Array, "layers"]:
        """Lamé's first parameter, λ = ρ(vp² − 2vs²)."""
        return self.density * (self.vp**2 - 2 * self.vs**2)

    @property
    def lame_mu(self) -> Float[Array, "layers"]:
        """The shear modulus, μ = ρ vs²."""
        return self.density * self.vs**2


class Material(NamedTuple):
    """What fills one layer, or each of several."""

    vp: Array
    vs: Array
    density: Array


def materials(medium: Medium, layers: int | slice = slice(None)) -> Material:
    return Material(medium.vp[layers], medium.vs[layers], medium.density[layers])


def is_physical(material: Material) -> Bool[Array, "..."]:
    vp, vs, density = material
    return jnp.isfinite(vp + density) & (density > 0) & (vs >= 0) & (vs < MAX_SPEED_RATIO * vp)


def checked_medium(name: str, medium: Medium, dtype: DTypeLike | None = None) -> Medium:
    medium = checked_layers(name, medium, Medium, dtype)
    _check_ranges(f"{name}.", Material(medium.vp, medium.vs, medium.density))
    return medium


def checked_top(vp: ArrayLike, vs: ArrayLike, density: ArrayLike, dtype: DTypeLike) -> Material:
    named = {"top_vp": vp, "top_vs": vs, "top_density": density}
    top = Material(*(_checks.as_real(name, value, dtype, ndim=0) for name, value in named.items()))
    _check_ranges("top_", top)
    return top


def _check_ranges(prefix: str, material: Material) -> None:
    _checks.positive(f"{prefix}vp", material.vp)
    _checks.non_negative(f"{prefix}vs", material.vs)
    _checks.positive(f"{prefix}density", material.density)
    vp, vs = _checks.concrete(material.vp), _checks.concrete(material.vs)
    if vp is not None and vs is not None:
        name = f"({prefix}vs / {prefix}vp)"
        _checks.require(name, vs / vp, lambda ratio: ratio < MAX_SPEED_RATIO, _RATIO_RULE)
