"""Plane waves in a gridded fluid: finite-difference modelling, and fitting by it."""

from jaxinv.lateral._medium import Medium
from jaxinv.lateral.waves._fit import fit, problem
from jaxinv.lateral.waves._forward import forward

__all__ = ["Medium", "fit", "forward", "problem"]
