"""Transmission lines: S-parameters to impedance and loss along the line, and back."""

from jaxinv.electric.line._coupled import invert_lossy
from jaxinv.electric.line._fit import fit, problem
from jaxinv.electric.line._forward import forward
from jaxinv.electric.line._invert import invert
from jaxinv.electric.line._medium import Medium

__all__ = ["Medium", "fit", "forward", "invert", "invert_lossy", "problem"]
