"""Map a function over a batch too large for one call: in chunks, on many devices and machines."""

from jaxinv.core.batching._map import map

__all__ = ["map"]
