"""Recover layered media from surface measurements, differentiably, in JAX."""

from jaxinv.core.result import InversionError, InversionWarning, Result, Status

__version__ = "0.1.0"

__all__ = ["InversionError", "InversionWarning", "Result", "Status", "__version__"]
