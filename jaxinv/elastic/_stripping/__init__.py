"""Layer stripping, the direct inverse."""
