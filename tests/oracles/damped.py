"""Damped waves by propagator matrices, in the time convention exp(−iωt) of the physics papers."""

import numpy as np


def scattered(thickness, speed, damping, frequency):
    """The scattered field at the source, conjugated into the convention of `numpy.fft`."""
    omega = 2 * np.pi * np.asarray(frequency)
    k = [np.sqrt(omega**2 + 1j * omega * g) / v for v, g in zip(speed, damping, strict=True)]
    value, slope = np.ones_like(k[0]), 1j * k[-1]  # the half-space holds only a downgoing wave
    for wavenumber, length in zip(k[-2::-1], thickness[::-1], strict=True):
        cos, sin = np.cos(wavenumber * length), np.sin(wavenumber * length)
        value, slope = (
            cos * value - sin / wavenumber * slope,
            wavenumber * sin * value + cos * slope,
        )
    # The slope jumps by −1 at the source, and above it there is only an upgoing wave.
    total = -value / (slope + 1j * k[0] * value)
    return np.conj(total - 1j / (2 * k[0]))
