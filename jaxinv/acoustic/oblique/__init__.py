"""Plane waves at oblique incidence, which separate speed from density."""

from jaxinv.acoustic.oblique._fit import fit, problem
from jaxinv.acoustic.oblique._forward import forward
from jaxinv.acoustic.oblique._invert import invert
from jaxinv.acoustic.oblique._turning import check_turning

__all__ = ["check_turning", "fit", "forward", "invert", "problem"]
