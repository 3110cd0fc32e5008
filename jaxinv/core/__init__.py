"""Numerical building blocks, free of physics."""
