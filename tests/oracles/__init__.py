"""Independent NumPy references. Nothing here imports jaxinv or JAX."""
