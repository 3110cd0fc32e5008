"""Nonlinear least squares by Marquardt's method, on pytrees, under `jit`, `vmap` and `grad`."""

from jaxinv.core.marquardt._solve import multistart, solve

__all__ = ["multistart", "solve"]
