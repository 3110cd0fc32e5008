"""Fluids at one frequency: the depth equation integrated for p and p′/ρ, and closed forms."""

import numpy as np
from scipy import integrate, special


def vertical(squared):
    """The root that travels down or decays."""
    return -1j * np.sqrt(-squared + 0j)


def _upgoing(pressure, flux, top, density, free_surface):
    ratio = density * flux / (-1j * top)
    up, down = (pressure - ratio) / 2, (pressure + ratio) / 2
    return up / (pressure if free_surface else down)


def layered(thickness, speed, density, frequency, wavenumber, free_surface=False):
    """The upgoing wave [frequency, wavenumber], by propagator matrices."""
    omega = 2 * np.pi * np.asarray(frequency, float)[:, None]
    k = [vertical((omega / c) ** 2 - np.asarray(wavenumber) ** 2) for c in speed]
    pressure, flux = np.ones_like(k[-1]), -1j * k[-1] / density[-1]
    for h, q, rho in reversed(list(zip(thickness, k, density, strict=False))):
        tangent = np.tan(q * h)  # the common factor cos(qh) is dropped
        pressure, flux = pressure - rho * tangent / q * flux, flux + q * tangent / rho * pressure
    return _upgoing(pressure, flux, k[0], density[0], free_surface)


def smooth(speed, density, bottom, frequency, wavenumber, free_surface=False):
    """The same for functions of depth that are constant below `bottom`, by Runge-Kutta."""
    omega = 2 * np.pi * np.asarray(frequency, float)[:, None]

    def squared(z):
        return (omega / speed(z)) ** 2 - np.asarray(wavenumber) ** 2

    def slope(z, state):
        pressure, flux = state.reshape(2, *deepest.shape)
        return np.ravel([density(z) * flux, -squared(z) / density(z) * pressure])

    deepest = vertical(squared(bottom))
    start = np.ravel([np.ones_like(deepest), -1j * deepest / density(bottom)])
    end = integrate.solve_ivp(slope, (bottom, 0), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    top = vertical(squared(0.0))
    return _upgoing(*end.reshape(2, *top.shape), top, density(0.0), free_surface)


def against_range(upgoing, top_speed, frequency, offsets, *, decay, free_surface=False, nodes=600):
    """Sommerfeld's integral along the real axis, for media that guide no mode.

    `upgoing(wavenumber)` takes a row for each frequency, and must be negligible once the waves
    decay at the rate `decay`. The variables of integration are the angle and that rate.
    """
    grazing = 2 * np.pi * np.asarray(frequency, float)[:, None] / top_speed
    x, w = special.roots_legendre(nodes)
    angle, rate = np.pi / 4 * (x + 1), decay / 2 * (x + 1) + 0 * grazing
    wavenumber = np.hstack([grazing * np.sin(angle), np.hypot(grazing, rate)])
    k = np.hstack([grazing * np.cos(angle), -1j * rate])
    step = np.hstack([-1j * grazing * np.sin(angle) * np.pi / 4 * w, decay / 2 * w + 0 * grazing])
    spectrum = upgoing(wavenumber) * step * (-4 * k**2 if free_surface else 1) / (4 * np.pi)
    bessel = special.j0(wavenumber[:, None] * np.asarray(offsets)[:, None])
    return np.einsum("fpn,fn->fp", bessel, spectrum)


def even_in_vertical(frequency, speed, count):
    """Horizontal wavenumbers of travelling waves, whose vertical ones are evenly spaced."""
    cosine = (np.arange(count) + 0.5) / count
    return np.outer(2 * np.pi * np.asarray(frequency) / speed, np.sqrt(1 - cosine**2))


def constant_potential(height, depth, free_surface=False):
    """The response, against ζ, of a potential that is `height` at every depth below 0.

    Under a free surface and for a negative height, it is Yagle's (7-61).
    """
    root, depth = np.sqrt(height + 0j), np.maximum(depth, 1e-30)
    if free_surface:
        return (-root * special.jv(1, root * depth) / depth).real
    return (-2 * special.jv(2, root * depth) / depth).real
