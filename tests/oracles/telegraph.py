"""S-parameters of lines: scikit-rf for uniform sections, an ODE solver for smooth ones."""

import numpy as np
import skrf
from scipy.integrate import solve_ivp
from skrf.media import DistributedCircuit


def rlgc(frequency, length, resistance, inductance, conductance, capacitance, z0=50.0):
    """Sections in cascade. Each of R, L, G and C may have a second axis, of frequency."""
    band = skrf.Frequency.from_f(frequency, unit="Hz")
    sections = [
        DistributedCircuit(band, z0_port=z0, R=r, L=ind, G=g, C=c).line(size, "m")
        for size, r, ind, g, c in zip(
            length, resistance, inductance, conductance, capacitance, strict=True
        )
    ]
    return skrf.network.cascade_list(sections).s


def board(frequency, delay, impedance, skin=0.0, loss_tangent=0.0, reference=1e9):
    """Sections with skin loss and a constant-Q dielectric, written out as real R, L, G and C."""
    omega, ratio = 2 * np.pi * frequency, frequency / reference
    ones, impedance = np.ones_like(ratio), np.asarray(impedance, float)[:, None]
    resistance = impedance * skin * 2 * np.pi * reference * np.sqrt(ratio)
    inductance = impedance * ones + resistance / omega
    capacitance = ratio ** (-2 * np.arctan(loss_tangent) / np.pi) / impedance
    return rlgc(
        frequency, delay, resistance, inductance, omega * capacitance * loss_tangent, capacitance
    )


def reflection(frequency, delay, impedance, load, z0=50.0):
    """S11 of lossless sections that end in `load`, by the textbook's input impedance."""
    seen = np.full(len(frequency), load, complex)
    for time, z in zip(delay[::-1], impedance[::-1], strict=True):
        cos, sin = np.cos(2 * np.pi * frequency * time), np.sin(2 * np.pi * frequency * time)
        seen = z * (seen * cos + 1j * z * sin) / (z * cos + 1j * seen * sin)
    return (seen - z0) / (seen + z0)


def smooth(frequency, impedance, series, shunt, z0=50.0):
    """A line of unit delay, from Z, R/L and G/C as functions of the one-way time."""
    rate, count = 2j * np.pi * frequency, len(frequency)

    def slope(time, chain):
        left, right = chain.reshape(2, 2, count)
        z = impedance(time)
        return np.ravel([right * (rate + shunt(time)) / z, left * (rate + series(time)) * z])

    start = np.repeat(np.eye(2, dtype=complex).ravel(), count)
    end = solve_ivp(slope, (0, 1), start, "DOP853", t_eval=[1], rtol=1e-9, atol=1e-11).y
    return skrf.network.a2s(end.reshape(2, 2, count).T, z0)
