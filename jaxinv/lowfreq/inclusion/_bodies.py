"""The shapes of an inclusion. Points are (x, y, depth)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Record


@dataclasses.dataclass(frozen=True)
class Box(Record):
    """A box with its faces along the axes. A leading axis on every field lists several boxes.

    Attributes:
        lower: The corner of least x, y and depth.
        upper: The opposite corner.
        contrast: The value of v inside. None means 1.
    """

    lower: Float[Array, "*bodies 3"]
    upper: Float[Array, "*bodies 3"]
    contrast: Float[Array, "*bodies"] | None = None

    @property
    def centre(self) -> Float[Array, "*bodies 3"]:
        """The point midway between the corners."""
        return (self.lower + self.upper) / 2

    @property
    def sides(self) -> Float[Array, "*bodies 3"]:
        """The extent along x, y and depth."""
        return self.upper - self.lower

    @property
    def volume(self) -> Float[Array, "*bodies"]:
        """The product of the sides."""
        return self.sides.prod(axis=-1)


@dataclasses.dataclass(frozen=True)
class Ball(Record):
    """A ball. A leading axis on every field lists several balls.

    Attributes:
        centre: As (x, y, depth).
        radius: At most the depth of the centre.
        contrast: The value of v inside. None means 1.
    """

    centre: Float[Array, "*bodies 3"]
    radius: Float[Array, "*bodies"]
    contrast: Float[Array, "*bodies"] | None = None

    @property
    def volume(self) -> Float[Array, "*bodies"]:
        """4π radius³ / 3."""
        return 4 / 3 * jnp.pi * self.radius**3


@dataclasses.dataclass(frozen=True)
class Voxels(Record):
    """A box divided into equal cells, each with its own contrast.

    Attributes:
        lower: The corner of least x, y and depth.
        upper: The opposite corner.
        contrast: The value of v in each cell.
    """

    lower: Float[Array, "3"]
    upper: Float[Array, "3"]
    contrast: Float[Array, "x y depth"]


Body = Box | Ball | Voxels


def checked_body(name: str, body: Any, dtype: DTypeLike | None = None) -> Any:
    """`body` with arrays of one dtype and matching shapes, lying under the surface."""
    if not isinstance(body, Body):
        raise ValueError(f"{name} must be a Box, a Ball or Voxels, not {type(body).__name__}.")
    given = {field: value for field, value in vars(body).items() if value is not None}
    fields = {field: _checks.as_real(f"{name}.{field}", value) for field, value in given.items()}
    dtype = dtype or jnp.result_type(*fields.values())
    anchor = "centre" if isinstance(body, Ball) else "lower"
    shape = fields[anchor].shape
    if shape[-1:] != (3,) or len(shape) > (1 if isinstance(body, Voxels) else 2):
        raise ValueError(f"{name}.{anchor} must be (x, y, depth), but has shape {shape}.")
    for field, value in fields.items():
        _checks.finite(f"{name}.{field}", value)
    _check_extent(name, fields)
    if isinstance(body, Voxels) and np.ndim(fields.get("contrast", 0)) != 3:
        raise ValueError(f"{name}.contrast must have three axes: x, y and depth.")
    for field in [] if isinstance(body, Voxels) else fields.keys() & {"radius", "contrast"}:
        fields[field] = _checks.broadcast(f"{name}.{field}", fields[field], shape[:-1])
    return body.replace(**{n: _checks.as_real(n, value, dtype) for n, value in fields.items()})


def _check_extent(name: str, fields: dict[str, Array]) -> None:
    known = {field: _checks.concrete(value) for field, value in fields.items()}
    if "radius" in fields:
        _checks.non_negative(f"{name}.radius", fields["radius"])
        centre, radius = known["centre"], known["radius"]
        if centre is None or radius is None or radius.shape not in [(), centre.shape[:-1]]:
            return
        top = centre[..., 2] - radius
    else:
        if fields["upper"].shape != fields["lower"].shape:
            raise ValueError(f"{name}.upper must have the shape of {name}.lower.")
        lower, upper = known["lower"], known["upper"]
        if lower is None or upper is None:
            return
        if (upper < lower).any():
            raise ValueError(f"{name}.upper must not be less than {name}.lower along any axis.")
        top = lower[..., 2]
    if (top < 0).any():
        raise ValueError(
            f"{name} must lie under the surface, but reaches depth {top.min():.3g}. "
            "Depth is positive down."
        )


def checked_region(region: Any, dtype: DTypeLike) -> Box:
    """A single box with a volume, from a `Box` or a pair of corners."""
    if not isinstance(region, Box):
        if not hasattr(region, "__len__") or len(region) != 2:
            raise ValueError("region must be a Box or a pair of corners.")
        region = Box(*region)
    region = checked_body("region", Box(region.lower, region.upper), dtype)
    if region.lower.ndim != 1:
        raise ValueError(
            f"region must be one box, but its corners have shape {region.lower.shape}."
        )
    lower, upper = _checks.concrete(region.lower), _checks.concrete(region.upper)
    if lower is not None and upper is not None and (upper == lower).any():
        raise ValueError("region must have a positive extent along every axis.")
    return region
