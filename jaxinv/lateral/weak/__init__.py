"""A point source on a medium that varies weakly sideways (Blagovestchenskii, Kurylev, Zalipaev).

To first order in the lateral variation, the even part of the record gives the profile under the
source and the depth of an interface, and the odd part gives the lateral gradient and the dip.
"""

from jaxinv.lateral.weak._aperture import invert_record
from jaxinv.lateral.weak._forward import forward
from jaxinv.lateral.weak._invert import invert, potential
from jaxinv.lateral.weak._medium import Medium, Profile, Response
from jaxinv.lateral.weak._record import decompose, epsilon, forward_record

__all__ = [
    "Medium",
    "Profile",
    "Response",
    "decompose",
    "epsilon",
    "forward",
    "forward_record",
    "invert",
    "invert_record",
    "potential",
]
