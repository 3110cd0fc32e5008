"""The media that these tests share, in km, km/s and g/cm³."""

import numpy as np

from jaxinv import io
from jaxinv.acoustic import Medium

DT = 0.0025
# Slownesses above 1/3.6 are totally reflected at 0.69 km.
FAST_BELOW = (
    np.array([0.15, 0.12, 0.14, 0.13, 0.15, 0.16, 0.15]),
    np.array([2.0, 2.2, 2.1, 2.5, 2.8, 3.6, 3.9, 4.0]),
    np.array([2.0, 2.1, 2.05, 2.2, 2.3, 2.4, 2.35, 2.5]),
)
# The speed is 2 + 2z, so the slowness p turns at z = 1/2p − 1.
GRADIENT = (np.full(199, 0.005), 2.005 + 0.01 * np.arange(200), np.linspace(2, 2.5, 200))


def middles(layers):
    thickness = np.append(layers[0], layers[0][-1])
    return np.cumsum(thickness) - thickness / 2


def cells_at(medium, depths):
    return np.searchsorted(np.cumsum(np.asarray(medium.thickness)), depths, side="right")


def errors(medium, layers):
    """Of speed and density, relative, at the middle of each true layer."""
    cell = cells_at(medium, middles(layers))
    return np.array([medium.speed, medium.density])[:, cell] / np.array(layers[1:]) - 1


def blocked_well(path, thickness):
    log = io.read_las(path)
    logged = np.isfinite(log.vp * log.density)
    block = ((log.depth[logged] - log.depth[logged][0]) // thickness).astype(int)
    slowness, density = (
        (np.bincount(block, curve[logged]) / np.bincount(block))[:-1]
        for curve in (1 / log.vp, log.density)
    )
    return Medium(np.full(len(density) - 1, float(thickness)), 1 / slowness, density)
