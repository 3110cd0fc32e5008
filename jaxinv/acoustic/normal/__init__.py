"""Plane waves at normal incidence: impedance against two-way time."""

from jaxinv.acoustic.normal._fit import fit
from jaxinv.acoustic.normal._forward import forward, reflectivity
from jaxinv.acoustic.normal._invert import invert
from jaxinv.acoustic.normal._problem import problem
from jaxinv.acoustic.normal._wavelet import spectral_wavelet, tie_wavelet

__all__ = ["fit", "forward", "invert", "problem", "reflectivity", "spectral_wavelet", "tie_wavelet"]
