"""Integral transforms between wavenumber or slowness and offset."""

from jaxinv.core.transforms._hankel import hankel

__all__ = ["hankel"]
