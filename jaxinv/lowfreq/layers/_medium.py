"""A finite stack of layers and its low-frequency response."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxinv.core import _checks, _sharding
from jaxinv.core._layered import Layered


@dataclasses.dataclass(frozen=True)
class Medium(Layered):
    """Layers, top first, down to a known depth. Unlike other media it has no half-space.

    Attributes:
        thickness: Of every layer, the last included.
        index: The coefficient n = 1/speed² of each layer. An absorbing layer's is complex.
    """

    thickness: Float[Array, "layers"]
    index: Inexact[Array, "layers"]


def forward(medium: Medium, wavenumber: ArrayLike) -> Inexact[Array, "*wavenumbers"]:
    """φ(λ) = Σⱼ nⱼ (exp(−2λ topⱼ) − exp(−2λ bottomⱼ)), equation (5) of Li (1987).

    It keeps its relative accuracy for thin layers and small wavenumbers, and is differentiable in
    the medium and in the wavenumbers.

    Args:
        medium: The layers.
        wavenumber: Horizontal wavenumbers λ ≥ 0 of any shape, in radians per unit length.

    Returns:
        φ, shaped as `wavenumber`; complex if the indices are.
    """
    medium = checked_medium("medium", medium)
    wavenumber = _checks.as_real("wavenumber", wavenumber, medium.thickness.dtype)
    _checks.non_negative("wavenumber", wavenumber)
    return _forward(medium, wavenumber)


@_sharding.jit
def _forward(medium: Medium, wavenumber: Float[Array, "..."]) -> Inexact[Array, "..."]:
    return jnp.matmul(basis(medium.thickness, wavenumber), medium.index, precision="highest")


def basis(
    thickness: Float[Array, "layers"], wavenumber: Float[Array, "*wavenumbers"]
) -> Float[Array, "*wavenumbers layers"]:
    """The response of each layer at unit index."""
    top = jnp.cumsum(jnp.pad(thickness[:-1], (1, 0)))
    decay, absorbed = (jnp.tensordot(-2 * wavenumber, span, axes=0) for span in (top, thickness))
    return -jnp.exp(decay) * jnp.expm1(absorbed)


def checked_medium(name: str, medium: Any, dtype: DTypeLike | None = None) -> Medium:
    if not isinstance(medium, Medium):
        raise ValueError(f"{name} must be a lowfreq.layers.Medium, not {type(medium).__name__}.")
    thickness = _checks.as_real(f"{name}.thickness", medium.thickness, ndim=1)
    index = _checks.as_inexact(f"{name}.index", medium.index, ndim=1)
    if len(index) != len(thickness) or len(index) == 0:
        raise ValueError(
            f"{name}.index has {len(index)} values and {name}.thickness has {len(thickness)}: "
            "this medium has one or more layers, each with a thickness, and no half-space."
        )
    _checks.non_negative(f"{name}.thickness", thickness)
    check_index(f"{name}.index", index)
    dtype = dtype or jnp.finfo(jnp.result_type(thickness, index)).dtype
    index = index.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(index) else dtype)
    return Medium(thickness.astype(dtype), index)


def check_index(name: str, index: Array) -> None:
    _checks.finite(name, index)
    _checks.require(name, index, lambda value: value.real > 0, "positive in its real part")


def checked_data(
    data: ArrayLike, wavenumber: ArrayLike
) -> tuple[Inexact[Array, "wavenumbers"], Float[Array, "wavenumbers"]]:
    data = _checks.as_inexact("data", data, ndim=1)
    wavenumber = _checks.as_real("wavenumber", wavenumber, jnp.finfo(data.dtype).dtype, ndim=1)
    if data.shape != wavenumber.shape or data.size == 0:
        raise ValueError(
            f"data and wavenumber must hold one or more values and match, "
            f"but have {len(data)} and {len(wavenumber)}."
        )
    _checks.non_negative("wavenumber", wavenumber)
    return data, wavenumber


def checked_depth(depth: ArrayLike, dtype: DTypeLike) -> Float[Array, ""]:
    depth = _checks.as_real("depth", depth, dtype, ndim=0)
    _checks.positive("depth", depth)
    return depth
