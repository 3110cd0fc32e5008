"""Buried bodies from the low-frequency limit of surface fields, after Zou and Ramm (1991)."""

from jaxinv.lowfreq.inclusion._bodies import Ball, Box, Voxels
from jaxinv.lowfreq.inclusion._find import find, problem
from jaxinv.lowfreq.inclusion._forward import forward
from jaxinv.lowfreq.inclusion._image import image
from jaxinv.lowfreq.inclusion._reduce import reduce
from jaxinv.lowfreq.inclusion._search import search

__all__ = ["Ball", "Box", "Voxels", "find", "forward", "image", "problem", "reduce", "search"]
