"""Integral transforms between offset and wavenumber or slowness."""

from jaxinv.core.transforms._hankel import hankel
from jaxinv.core.transforms._slant import slant_stack

__all__ = ["hankel", "slant_stack"]
