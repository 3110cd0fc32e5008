"""What every layered `Medium` shares."""

import copy
import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._export import serialisable


@dataclasses.dataclass(frozen=True)
class Record:
    """A frozen dataclass of arrays that is a pytree. Lists given to it become arrays.

    A field whose metadata say "static" is an option, and not a leaf.
    """

    def __init_subclass__(cls) -> None:
        @functools.cache
        def names(static: bool) -> list[str]:
            fields = dataclasses.fields(cls)
            return [field.name for field in fields if field.metadata.get("static", False) == static]

        def flatten(record: Record) -> tuple[list[Any], tuple | None]:
            children = [(jax.tree_util.GetAttrKey(n), getattr(record, n)) for n in names(False)]
            return children, tuple(getattr(record, n) for n in names(True)) or None

        def unflatten(options: tuple | None, leaves: Any) -> Record:
            # JAX rebuilds pytrees around arbitrary objects, which must not be converted.
            record = object.__new__(cls)
            record.__dict__.update(zip(names(False), leaves, strict=True))
            record.__dict__.update(zip(names(True), options or (), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        serialisable(cls)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple):
                object.__setattr__(self, name, _checks.as_inexact(name, value))

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def _set(self, **fields: Any) -> None:
        """For `__post_init__`."""
        self.__dict__.update(fields)

    def _with(self, **fields: Any) -> Self:
        """`replace` without the checks."""
        record = copy.copy(self)
        record._set(**fields)
        return record


@dataclasses.dataclass(frozen=True)
class Layered(Record):
    """Layers listed top first. Each other field holds one value for each layer, or is None."""

    thickness: Float[Array, "layers-1"]

    @property
    def interfaces(self) -> Float[Array, "layers-1"]:
        """The depth of the bottom of each layer that has one."""
        return jnp.cumsum(self.thickness, axis=-1)

    def at(self, depths: ArrayLike) -> Self:
        """The same fields sampled at `depths`; a depth on an interface takes the layer below.

        The thicknesses of the result are the steps between the depths.
        """
        depths = _checks.as_real("depths", depths)
        _checks.non_negative("depths", depths)
        layer = jnp.searchsorted(self.interfaces, depths, side="right")
        sampled = {
            name: jnp.take(jnp.asarray(values), layer, mode="clip")
            for name, values in _properties(self).items()
        }
        return self.replace(thickness=jnp.diff(jnp.ravel(depths)), **sampled)


def _properties(medium: Layered) -> dict[str, Any]:
    return {n: v for n, v in vars(medium).items() if n != "thickness" and v is not None}


def checked_layers(name: str, medium: Any, kind: type, dtype: DTypeLike | None = None) -> Any:
    """`medium` with real arrays of one dtype, n values per field and n − 1 thicknesses.

    The caller checks the range of each property, which depends on the physics.
    """
    if not isinstance(medium, kind) or not isinstance(medium, Layered):
        raise ValueError(f"{name} must be a {kind.__name__}, not {type(medium).__name__}.")
    fields = {
        field: _checks.as_real(f"{name}.{field}", values, ndim=1)
        for field, values in {"thickness": medium.thickness, **_properties(medium)}.items()
    }
    thickness = fields["thickness"]
    for field, values in fields.items():
        if field != "thickness" and len(values) != len(thickness) + 1:
            raise ValueError(
                f"{name}.{field} has {len(values)} values, but {name}.thickness has "
                f"{len(thickness)}: n layers take n − 1 thicknesses, the last being a half-space."
            )
    _checks.non_negative(f"{name}.thickness", thickness)
    dtype = dtype or jnp.result_type(*(values for values in fields.values() if values.size))
    return medium.replace(**{n: _checks.as_real(n, v, dtype) for n, v in fields.items()})
