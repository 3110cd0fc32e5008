"""Reflection coefficients of equal-time layers to their impulse response, and back.

Time is the last axis, and any leading axes are a batch. Mapping with `vmap` compiles to the same
program as passing the batch. On a CPU, compiled kernels stand in for the JAX recursions.
"""

from jaxinv.core.lattice._forward import forward, transmission
from jaxinv.core.lattice._kernel import backend, use_kernel
from jaxinv.core.lattice._strip import condition, strip

__all__ = ["backend", "condition", "forward", "strip", "transmission", "use_kernel"]
