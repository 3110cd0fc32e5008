"""Shot gathers over a layered fluid, from a point or a line source."""

from jaxinv.acoustic.point_source._forward import forward
from jaxinv.acoustic.point_source._invert import invert, plane_waves

__all__ = ["forward", "invert", "plane_waves"]
