"""P-SV plane waves in a layered solid: vp, vs and density from reflection data."""

from jaxinv.elastic._fit import fit
from jaxinv.elastic._forward import coefficients, forward, spectrum
from jaxinv.elastic._invert import invert
from jaxinv.elastic._medium import Medium
from jaxinv.elastic._surface import to_velocities, to_waves

__all__ = [
    "Medium",
    "coefficients",
    "fit",
    "forward",
    "invert",
    "spectrum",
    "to_velocities",
    "to_waves",
]
