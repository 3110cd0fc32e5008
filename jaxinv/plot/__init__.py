"""One figure for each kind of result. Needs the `cli` extra.

Each function returns a Matplotlib `Figure` that belongs to no window: call its `savefig`.
"""

from jaxinv.plot._born import born_image
from jaxinv.plot._elastic import elastic_inversion
from jaxinv.plot._electric import line_impedance, sounding
from jaxinv.plot._harmonic import harmonic_probing
from jaxinv.plot._lateral import lateral_sections
from jaxinv.plot._layers import profiles
from jaxinv.plot._lowfreq import inclusions, layer_fit
from jaxinv.plot._normal import impedance, synthetic
from jaxinv.plot._oblique import plane_wave_traces, shot_gather
from jaxinv.plot._seismic import impedance_section
from jaxinv.plot._weak import lateral_gradient

__all__ = [
    "born_image",
    "elastic_inversion",
    "harmonic_probing",
    "impedance",
    "impedance_section",
    "inclusions",
    "lateral_gradient",
    "lateral_sections",
    "layer_fit",
    "line_impedance",
    "plane_wave_traces",
    "profiles",
    "shot_gather",
    "sounding",
    "synthetic",
]
