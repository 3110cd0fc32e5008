"""A fluid on a grid of cells."""

import dataclasses

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._layered import Record


@dataclasses.dataclass(frozen=True)
class Medium(Record):
    """Cells as `[x, depth]` or `[x, y, depth]`. Cell k spans the depths from k·dz to (k + 1)·dz.

    Attributes:
        speed: Of sound, in each cell, or anything that broadcasts against `density`.
        density: Of each cell, or anything that broadcasts against `speed`.
    """

    speed: Float[Array, "*#lateral depth"]
    density: Float[Array, "*#lateral depth"]


def checked_medium(name: str, medium: Medium, dtype: DTypeLike | None = None) -> Medium:
    """`medium` with two positive arrays of one shape and dtype."""
    if not isinstance(medium, Medium):
        raise ValueError(f"{name} must be a lateral Medium, not {type(medium).__name__}.")
    fields = {key: _checks.as_real(f"{name}.{key}", value) for key, value in vars(medium).items()}
    for key, field in fields.items():
        _checks.positive(f"{name}.{key}", field)
    shapes = [field.shape for field in fields.values()]
    try:
        shape = jnp.broadcast_shapes(*shapes)
    except ValueError:
        shape = ()
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"{name}.speed and {name}.density must broadcast to [x, depth] or [x, y, depth], "
            f"but have shapes {shapes[0]} and {shapes[1]}."
        )
    dtype = dtype or jnp.result_type(*(field for field in fields.values() if field.ndim))
    with _sharding.eagerly():
        return Medium(*(jnp.broadcast_to(field.astype(dtype), shape) for field in fields.values()))
