"""Regularised linear least squares, for a matrix or a linear function."""

from jaxinv.core.tikhonov._solve import solve

__all__ = ["solve"]
