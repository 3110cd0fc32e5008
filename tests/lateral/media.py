"""Small smooth media, in units where the top speed, top density and depth step are 1."""

import functools

import numpy as np

from tests.oracles.pseudospectral import plane_wave

DT = 2.0
WIDTH = 1.5  # of the data's low-pass, in samples
WAVELET = np.exp(-0.5 * (np.arange(-9, 10) / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))


def uniform(*point):
    return 1 + 0 * point[-1]


def lens(strength, centre, size, dip=0.0):
    """A Gaussian body with standard deviations `size`, sheared by `dip`."""

    def field(x, z):
        across = x - centre[0]
        squared = (across / size[0]) ** 2 + ((z - centre[1] - dip * across) / size[1]) ** 2
        return 1 + strength * np.exp(-squared / 2) * (z > 0)

    return field


def beds(*steps):
    """Flat steps of the logarithm, each given as (depth, size)."""
    return lambda *point: np.exp(
        sum(size * (1 + np.tanh((point[-1] - depth) / 2)) / 2 for depth, size in steps)
    )


def cells(field, traces, dx, layers, dz=1.0):
    x, z = dx * np.arange(traces), dz * (np.arange(layers) + 0.5)
    return field(*np.meshgrid(x, z, indexing="ij"))


@functools.cache
def record(density, speed, traces, dx, samples, slowness=0.0):
    x = dx * np.arange(traces, dtype=float)
    return plane_wave(
        density, speed, [x], dt=DT, samples=samples, width=WIDTH * DT, slowness=slowness
    )


def error(estimate, truth):
    """The rms error over the rms of the anomaly."""
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth - 1)
