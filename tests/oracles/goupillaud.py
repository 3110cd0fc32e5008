"""Waves in equal-time layers, stepped through time one interface at a time."""

import numpy as np


def simulate(r, *, free_surface=False, probe=None, samples=None):
    """The upgoing pressure at the top, and the downgoing pressure below the last interface.

    The second starts at its first arrival. `probe` is the downgoing source; an impulse by default.
    It computes in the dtype of `r`, so long doubles give a reference with digits to spare.
    """
    r = np.asarray(r)
    layers = len(r)
    samples = samples or layers
    source = np.zeros(samples + layers, r.dtype)
    probe = [1.0] if probe is None else probe
    source[: len(probe)] = probe
    down, up = np.zeros((2, layers), r.dtype)  # the waves that are about to meet each interface
    reflected, transmitted = [], []
    for step in range(2 * samples + layers):  # one-way times
        down[0] = 0 if step % 2 else source[step // 2]
        if free_surface:  # down = source − (what leaves upwards at this same instant)
            down[0] = (down[0] - (1 - r[0]) * up[0]) / (1 + r[0])
        leaving_up = r * down + (1 - r) * up
        leaving_down = (1 + r) * down - r * up
        reflected.append(leaving_up[0])
        transmitted.append(leaving_down[-1])
        down[1:], up[:-1], up[-1] = leaving_down[:-1], leaving_up[1:], 0
    return np.array(reflected[::2][:samples]), np.array(transmitted[layers - 1 :: 2][:samples])


def response(r, **options):
    return simulate(r, **options)[0]


def reflectivity(impedance, top=None):
    impedance = np.asarray(impedance)
    above = np.concatenate([[impedance[0] if top is None else top], impedance[:-1]])
    return (impedance - above) / (impedance + above)
