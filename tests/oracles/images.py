"""Direct-current potentials by Maxwell's method of images, with no Hankel transform."""

import numpy as np
from scipy.signal import lfilter


def potential(distance, resistivity, unit, images=4000):
    """2π V / I at the surface, over layers that are each `unit` thick."""
    resistivity = np.asarray(resistivity, float)
    reflection = np.diff(resistivity) / (resistivity[1:] + resistivity[:-1])
    up, down = np.zeros(1), np.ones(1)
    for k in reflection[::-1]:
        up, down = np.append(0, up + k * down), np.append(down + k * up, 0)
    strength = lfilter(up, down - up, np.eye(1, images)[0])
    distance = np.asarray(distance, float)[..., None]
    field = 1 / np.hypot(distance, 2 * unit * np.arange(images))
    return resistivity[0] * (1 / distance[..., 0] + 2 * field @ strength)


def apparent(ab2, mn2, resistivity, unit, images=4000):
    near, far = (potential(ab2 + side * mn2, resistivity, unit, images) for side in (-1, 1))
    return (near - far) * (ab2**2 - mn2**2) / (2 * mn2)
