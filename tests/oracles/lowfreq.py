"""References for the low-frequency problems, by other routes than the library's."""

import numpy as np
from scipy import integrate, special


def layer_data(thickness, index, wavenumber):
    """φ as a sum over the jumps of the index, in extended precision."""
    depths = np.append(0, np.cumsum(np.asarray(thickness, np.longdouble)))
    jumps = np.diff(np.asarray(index, np.clongdouble), prepend=0, append=0)
    data = (np.exp(-2 * np.multiply.outer(wavenumber, depths)) @ jumps).astype(complex)
    return data if np.iscomplexobj(index) else data.real


def layered_field(thickness, index, wavenumber, frequency, above, below):
    """The exact ũ at the surface, `[frequency, wavenumber]`, by carrying ũ′/ũ upwards."""

    def decay(value):
        return np.sqrt(wavenumber**2 - (2 * np.pi * frequency[:, None]) ** 2 * value)

    ratio = decay(below)
    for height, value in zip(thickness[::-1], index[::-1], strict=True):
        rate = decay(value)
        slope = np.tanh(rate * height)
        ratio = rate * (ratio + rate * slope) / (rate + ratio * slope)
    return 1 / (ratio + decay(above))


def _on_surface(positions):
    return np.pad(np.asarray(positions, float), ((0, 0), (0, 1)))


def box_data(lower, upper, sources, receivers, order=24):
    """f as a flux through the six faces, since ∇² ln(r₁ + r₂ + R) = 1/(r₁r₂)."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    ends = _on_surface(sources), _on_surface(receivers)
    offset = np.linalg.norm(ends[0] - ends[1], axis=1)[:, None]
    nodes, weights = special.roots_sh_legendre(order)
    lines = lower[:, None] + np.outer(upper - lower, nodes)
    total = 0
    for axis in range(3):
        area = np.prod(np.delete(upper - lower, axis)) * np.outer(weights, weights).ravel()
        for sign, level in [(-1, lower[axis]), (1, upper[axis])]:
            face = np.meshgrid(*(lines[n] if n != axis else [level] for n in range(3)))
            rays = [[c.ravel() - end[:, n, None] for n, c in enumerate(face)] for end in ends]
            lengths = [np.sqrt(x * x + y * y + z * z) for x, y, z in rays]
            slope = rays[0][axis] / lengths[0] + rays[1][axis] / lengths[1]
            total = total + sign * (slope / (lengths[0] + lengths[1] + offset)) @ area
    return total


def _multipoles(centre, sources, receivers, terms):
    """The degrees, both distances from the centre, and Pₗ of the angle between them."""
    rays = [_on_surface(end) - np.asarray(centre) for end in (sources, receivers)]
    first, second = (np.linalg.norm(ray, axis=1) for ray in rays)
    cosine = np.clip(np.sum(rays[0] * rays[1], axis=1) / (first * second), -1, 1)
    degree = np.arange(terms)[:, None]
    return degree, first, second, special.eval_legendre(degree, cosine)


def ball_data(centre, radius, sources, receivers):
    """f as a series of multipoles."""
    degree, first, second, legendre = _multipoles(centre, sources, receivers, 200)
    terms = (radius**2 / (first * second)) ** (degree + 1) / ((2 * degree + 1) * (2 * degree + 3))
    return 4 * np.pi * radius * np.sum(terms * legendre, axis=0)


def ball_field(centre, radius, contrast, sources, receivers, wavenumber):
    """The exact scattered field of a penetrable ball, with all multiple scattering."""
    degree, first, second, legendre = _multipoles(centre, sources, receivers, 10)
    inner = wavenumber * np.sqrt(1 + contrast)

    def outgoing(distance, derivative=False):
        arguments = degree, wavenumber * distance, derivative
        return special.spherical_jn(*arguments) - 1j * special.spherical_yn(*arguments)

    def overlap(r):
        return (
            r**2
            * special.spherical_jn(degree, wavenumber * r)
            * special.spherical_jn(degree, inner * r)
        )

    # The Wronskian of the two regular waves, as an integral: the difference would cancel.
    regular = wavenumber**2 * contrast / radius**2
    regular *= integrate.fixed_quad(overlap, 0, radius, n=24)[0][:, None]
    singular = wavenumber * outgoing(radius, True) * special.spherical_jn(degree, inner * radius)
    singular -= inner * outgoing(radius) * special.spherical_jn(degree, inner * radius, True)
    terms = -(2 * degree + 1) * regular / singular * outgoing(first) * outgoing(second) * legendre
    return -1j * wavenumber / (4 * np.pi) * terms.sum(axis=0)
