"""Files to arrays in SI units, and back. Needs the `cli` extra."""
