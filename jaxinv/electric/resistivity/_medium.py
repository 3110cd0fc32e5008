"""The layered earth, as direct current sees it."""

import dataclasses

from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Layered, checked_layers


@dataclasses.dataclass(frozen=True)
class Medium(Layered):
    """Conducting layers, top first, over a half-space.

    Attributes:
        thickness: Of every layer but the last.
        resistivity: Of each layer.
    """

    resistivity: Float[Array, "layers"]


def checked_medium(name: str, medium: Medium, dtype: DTypeLike | None = None) -> Medium:
    medium = checked_layers(name, medium, Medium, dtype)
    _checks.positive(f"{name}.resistivity", medium.resistivity)
    return medium
