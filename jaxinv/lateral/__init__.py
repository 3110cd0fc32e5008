"""Media that vary sideways as well as with depth."""
