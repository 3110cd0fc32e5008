"""Damped waves at constant density, and their Born inversion.

The field of a source at x = 0 obeys u″ + k² u = −δ(x), with k² = (ω² − iωγ) / v². The data are the
scattered part of u at the source, against frequency.
"""

from jaxinv.acoustic.born._fit import fit, problem
from jaxinv.acoustic.born._forward import Medium, forward, trapezoid
from jaxinv.acoustic.born._invert import Image, invert

__all__ = ["Image", "Medium", "fit", "forward", "invert", "problem", "trapezoid"]
