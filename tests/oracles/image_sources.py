"""A source in a fluid layer over a rigid bottom, as a sum of image sources."""

import numpy as np


def ricker(time, frequency):
    phase = (np.pi * frequency * time) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def gather(depth, speed, offsets, time, frequency, *, source="point", free_surface=False):
    """The upgoing pressure at the top, for a Ricker wavelet of the given peak frequency."""
    total = np.zeros((len(offsets), len(time)))
    last = int(speed * (time[-1] + 2 / frequency) / (2 * depth)) if free_surface else 1
    for bounce in range(1, last + 1):
        distance = np.hypot(offsets, 2 * depth * bounce)[:, None]
        if source == "point":
            wave = ricker(time - distance / speed, frequency) / (4 * np.pi * distance)
        else:
            # A line is a row of points at distances d·cosh(u), and dy / distance = du.
            stretch, step = np.linspace(-4, 4, 4001, retstep=True)
            lag = time[:, None] - distance[..., None] * np.cosh(stretch) / speed
            wave = ricker(lag, frequency).sum(axis=-1) * step / (4 * np.pi)
        total -= (-1) ** bounce * wave
    return total
