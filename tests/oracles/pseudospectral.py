"""Acoustic waves in any number of dimensions, with Fourier derivatives on a periodic box.

It solves p_tt = ρc² ∇·(∇p / ρ). Time steps use the Taylor series of the exact cosine recurrence,
and the box is so tall that nothing returns from its ends, so there is no absorbing layer. On smooth
media it is accurate to about six digits.
"""

import math

import numpy as np


def derivative_matrix(points, step):
    """Takes periodic samples to their derivative half a step further on."""
    wavenumber = 2 * np.pi * np.fft.fftfreq(points, step)
    symbol = 1j * wavenumber * np.exp(0.5j * wavenumber * step)
    return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real


def propagate(density, speed, axes, before, now, dt):
    """Yield the pressure at every step of `dt`, from `now` on. `before` is one step earlier.

    `density` and `speed` are functions of the coordinates in `axes`, which are evenly spaced.
    `dt` must be below 1 / (speed · |Nyquist wavenumber|) times 2.
    """
    grid = np.meshgrid(*axes, indexing="ij")
    modulus = density(*grid) * speed(*grid) ** 2
    terms = []
    for axis, points in enumerate(axes):
        if len(points) > 1:
            step = points[1] - points[0]
            between = [x + step / 2 * (other == axis) for other, x in enumerate(grid)]
            terms.append((axis, derivative_matrix(len(points), step), 1 / density(*between)))

    def along(matrix, field, axis):
        return np.moveaxis(np.tensordot(matrix, field, (1, axis)), 0, axis)

    def acceleration(p):
        return -modulus * sum(along(d.T, b * along(d, p, axis), axis) for axis, d, b in terms)

    while True:
        yield now
        term, after = now, 2 * now - before
        for order in (2, 4, 6):
            term = dt**2 * acceleration(term)
            after = after + 2 * term / math.factorial(order)
        before, now = now, after


def plane_wave(density, speed, lateral, *, dt, samples, width, slowness=0.0, dz=None):
    """The upgoing pressure `[*lateral, samples]` at z = 0, low-passed by a Gaussian of `width`.

    `density(x, z)` or `density(x, y, z)` and `speed` must be constant for z ≤ 0. `lateral` lists
    the periodic horizontal axes. `slowness` is along a further axis on which nothing depends.
    """

    def apparent(*point):
        return (speed(*point) ** -2.0 - slowness**2) ** -0.5 + 0 * point[-1]

    top = float(apparent(*np.zeros(len(lateral) + 1)))
    dz = dz or 0.6 * top * width
    lead = math.ceil(6 * width / dt)
    reach = (samples + lead) * dt / 2
    probe = np.meshgrid(*lateral, np.linspace(0, 2 * top * reach, 200), indexing="ij")
    fastest = apparent(*probe).max()
    above = math.ceil(top * max(reach, 13 * width) / dz)
    z = dz * np.arange(-above, math.ceil(fastest * reach / dz))
    axes = [*lateral, z]
    nyquist = np.pi * math.hypot(*(1 / (x[1] - x[0]) for x in axes if len(x) > 1))
    substeps = math.ceil(dt * fastest * nyquist / 2)

    def incident(time):
        return dt * np.exp(-0.5 * (time / width) ** 2) / (width * np.sqrt(2 * np.pi))

    shape = [len(x) for x in axes]
    start = [incident(-lead * dt - back - z / top) for back in (dt / substeps, 0)]
    fields = propagate(
        lambda *point: density(*point) + 0 * point[-1],
        apparent,
        axes,
        *(np.broadcast_to(field, shape) for field in start),
        dt / substeps,
    )
    surface = [next(fields)[..., above] for _ in range((lead + samples) * substeps)]
    total = np.stack(surface[lead * substeps :: substeps], axis=-1)
    return total - incident(dt * np.arange(samples))
