"""The layered fluid."""

import dataclasses

from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Layered, checked_layers


@dataclasses.dataclass(frozen=True)
class Medium(Layered):
    """Fluid layers, top first, over a half-space.

    Attributes:
        thickness: Of every layer but the last.
        speed: Of sound, in each layer.
        density: Of each layer.
    """

    speed: Float[Array, "layers"]
    density: Float[Array, "layers"]

    @property
    def impedance(self) -> Float[Array, "layers"]:
        """Density times speed."""
        return self.density * self.speed


def checked_medium(name: str, medium: Medium, dtype: DTypeLike | None = None) -> Medium:
    medium = checked_layers(name, medium, Medium, dtype)
    _checks.positive(f"{name}.speed", medium.speed)
    _checks.positive(f"{name}.density", medium.density)
    return medium
