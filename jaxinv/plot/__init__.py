"""One figure for each kind of result. Needs the `cli` extra.

Each function returns a Matplotlib `Figure` that belongs to no window: call its `savefig`.
"""

from jaxinv.plot._born import born_image
from jaxinv.plot._normal import impedance, synthetic

__all__ = ["born_image", "impedance", "synthetic"]
