"""P-SV plane waves in a layered solid: vp, vs and density from reflection data."""

from jaxinv.elastic._fitting._fit import fit
from jaxinv.elastic._fitting._problem import problem
from jaxinv.elastic._medium import Medium
from jaxinv.elastic._modelling._forward import coefficients, forward, spectrum
from jaxinv.elastic._modelling._surface import to_velocities, to_waves
from jaxinv.elastic._stripping._invert import invert

__all__ = [
    "Medium",
    "coefficients",
    "fit",
    "forward",
    "invert",
    "problem",
    "spectrum",
    "to_velocities",
    "to_waves",
]
