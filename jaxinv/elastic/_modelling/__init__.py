"""The forward model: interface coefficients, Kennett's recursion and the free surface."""
