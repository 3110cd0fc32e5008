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
        quality: The quality factor Q of each layer, or None for no loss. Only `oblique` and
            `point_source` model loss.
    """

    speed: Float[Array, "layers"]
    density: Float[Array, "layers"]
    quality: Float[Array, "layers"] | None = None

    @property
    def impedance(self) -> Float[Array, "layers"]:
        """Density times speed."""
        return self.density * self.speed


def checked_medium(
    name: str, medium: Medium, dtype: DTypeLike | None = None, *, lossy: bool = False
) -> Medium:
    """`medium` with checked arrays. A caller that models loss says so with `lossy`."""
    medium = checked_layers(name, medium, Medium, dtype)
    _checks.positive(f"{name}.speed", medium.speed)
    _checks.positive(f"{name}.density", medium.density)
    if medium.quality is not None:
        if not lossy:
            raise ValueError(f"{name}.quality must be None, because this method has no loss.")
        _checks.require(f"{name}.quality", medium.quality, lambda q: q > 0, "positive")
    return medium
