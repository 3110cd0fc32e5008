"""Reflection coefficients of equal-time layers to their impulse response, and back.

Time is the last axis, and any leading axes are a batch. Mapping with `vmap` compiles to the same
program as passing the batch.
"""

from jaxinv.core.lattice._forward import forward, transmission
from jaxinv.core.lattice._strip import condition, strip

__all__ = ["condition", "forward", "strip", "transmission"]
