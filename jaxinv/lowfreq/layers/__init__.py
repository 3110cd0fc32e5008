"""Layers from the low-frequency limit of the field of one point source, after Li (1987)."""

from jaxinv.lowfreq.layers._count import count
from jaxinv.lowfreq.layers._fit import fit, problem
from jaxinv.lowfreq.layers._medium import Medium, forward
from jaxinv.lowfreq.layers._peel import peel
from jaxinv.lowfreq.layers._reduce import reduce

__all__ = ["Medium", "count", "fit", "forward", "peel", "problem", "reduce"]
