"""Sound waves in layered fluids."""

from jaxinv.acoustic._medium import Medium

__all__ = ["Medium"]
