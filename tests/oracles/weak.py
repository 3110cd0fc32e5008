"""Weak lateral variation in NumPy: the paper's media, its perturbation equations, and a full wave.

Neither reference uses the midpoint rule, on which the library's first order rests.
"""

from dataclasses import dataclass

import numpy as np

DENSITY = (1.0, 1.5)

# Above and below the interface: (p0, p1, p2, q, f0) of σ0, and (r0, r1, r2, q1, q2, f1) of n1.
FIGURES = {
    3: (
        [(1, 0.17, -0.035, 0.1, 1.7), (0.8, -0.1, 0.023, -0.1, 1.5)],
        [(0, -0.28, -0.03, 0.37, -0.04, 1.2), (0.2, -0.13, -0.03, 0.25, 0.04, 1.5)],
    ),
    4: (
        [(1, -0.17, 0.035, 0.1, 1.7), (0.8, 0.1, -0.023, -0.1, 1.7)],
        [(0, 0.28, -0.03, -0.37, -0.04, 1.2), (0.2, 0.13, 0.03, -0.25, -0.04, 1.5)],
    ),
    5: (
        [(1, 0.17, -0.035, 0.1, 1.7), (0.8, 0.1, -0.023, -0.1, 1.7)],
        [(0, -0.28, 0.03, 0.37, -0.04, 1.2), (0.2, -0.13, -0.03, 0.25, 0.04, 1.5)],
    ),
}


@dataclass(frozen=True)
class Model:
    """The medium of a figure of Blagovestchenskii et al., who give no interface depth or dip."""

    figure: int = 3
    interface: float = 2.0
    dip: float = 0.3

    def slowness(self, layer, z):
        p0, p1, p2, q, f0 = FIGURES[self.figure][0][layer]
        return DENSITY[layer] * (p0 + p1 * z + p2 * z**2 + q * np.sin(f0 * z))

    def gradient(self, layer, z):
        r0, r1, r2, q1, q2, f1 = FIGURES[self.figure][1][layer]
        cosines = r1 * np.cos(f1 * z) + r2 * np.cos(2 * f1 * z)
        return r0 + cosines + q1 * np.sin(f1 * z) + q2 * np.sin(2 * f1 * z)

    def at(self, depths):
        """Slowness and gradient at `[layer, node]` depths, each row by its own layer's formula."""
        return tuple(
            np.array([field(layer, z) for layer, z in enumerate(np.asarray(depths))])
            for field in (self.slowness, self.gradient)
        )

    def fields(self, bottom, nodes, epsilon=1.0):
        """The arguments of `weak.Medium`."""
        edges = np.array([0, self.interface, bottom])
        slowness, gradient = self.at(np.linspace(edges[:-1], edges[1:], nodes, axis=1))
        dip = np.array([epsilon * self.dip])
        return np.diff(edges), slowness, np.array(DENSITY), epsilon * gradient, dip

    def errors(self, medium, epsilon=1.0):
        """The largest errors of σ0 (relative), n1 (of its peak), h0 and h1 (relative)."""
        slowness, gradient = self.at(medium.depths)
        return np.array(
            [
                np.abs(np.asarray(medium.slowness) / slowness - 1).max(),
                np.abs(np.asarray(medium.gradient) / epsilon - gradient).max()
                / np.abs(gradient).max(),
                abs(float(medium.thickness[0]) - self.interface),
                abs(float(medium.dip[0]) / (epsilon * self.dip) - 1) if len(slowness) > 1 else 0,
            ]
        )


def responses(model, wavenumber, *, dt, samples, width=None):
    """Folded step responses of zeroth and first order, from equations (10) to (15).

    Runge-Kutta carries up, at complex frequency, a solution U, its ξ-derivative V, and the
    first-order fields that each of them drives. These are then combined to meet the surface.
    """
    width, lead = width or 1.5 * dt, samples // 2
    period = 2 * samples
    omega = 2 * np.pi * np.fft.rfftfreq(period, dt)
    s = (12 / (period * dt) + 1j * omega[omega * width < 4.6])[None]
    xi = np.asarray(wavenumber, float)[:, None]
    squared = s**2

    def rate(layer, z, state):
        (u, v, _, _), density = state[0], DENSITY[layer]
        force = (model.slowness(layer, z) ** 2 * squared + xi**2) / density * state[0]
        force[1] += 2 * xi / density * u
        force[2:] -= model.gradient(layer, z) / density * squared * np.array([u, v])
        return np.array([density * state[1], force])

    # Any start below the reach of the record will do.
    z = np.arange(0, 20, 0.01)
    slowness = np.where(z < model.interface, model.slowness(0, z), model.slowness(1, z))
    bottom = z[np.searchsorted(0.02 * np.cumsum(slowness), samples * dt + 8 * width)] + 0.02
    state = np.zeros((2, 4, len(xi), s.size), complex)  # (field, its z-derivative / ρ)
    state[0, 0], state[1, 0] = 1, -s
    spans = [(0, min(bottom, model.interface), 0)]
    if bottom > model.interface:
        spans.insert(0, (1, bottom, model.interface))
    for layer, start, end in spans:
        depths, h = np.linspace(start, end, int(24 * (start - end) / width) + 2, retstep=True)
        for z in depths[:-1]:
            k1 = rate(layer, z, state)
            k2 = rate(layer, z + h / 2, state + h / 2 * k1)
            k3 = rate(layer, z + h / 2, state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(layer, z + h, state + h * k3))
        if layer == 1:
            jump = (rate(1, end, state) - rate(0, end, state))[:, :2]
            jump[1, 1] -= xi * state[0, 0] * (1 / DENSITY[1] - 1 / DENSITY[0])
            state[:, 2:] -= model.dip * jump

    (_, v, pu, pv), (du, _, dpu, dpv) = state / state[0, 0]
    first = dpv - v * dpu - (pv - v * pu) * du
    spectra = np.array([du / s + model.slowness(0, 0.0), first / s]) * np.exp(
        squared * width**2 / 2
    )
    time = np.arange(-lead, samples)
    traces = np.fft.irfft(spectra, period)[..., time] * np.exp(12 * time / period) / dt
    folded = traces[..., lead:].copy()
    folded[..., : lead + 1] += traces[..., lead::-1]
    return folded


def full_wave(model, epsilon, offsets, *, dt, samples, lead, width, bottom, dz):
    """∂u/∂z at the surface, `[offset, lead + samples]`, for a smoothed step at the node x = 0.

    It solves n²u_tt = ρ∇·(∇u/ρ) with n² = n0² + ε·x·n1 and the interface at h0 + ε·x·h1, by finite
    volumes in depth, sixth-order differences sideways, and leapfrog. The other walls are rigid.
    """
    dx = offsets[1] - offsets[0]
    z = np.arange(0, bottom, dz)[None]

    def average(upper, lower, x, z):
        share = np.clip((model.interface + epsilon * model.dip * x[:, None] - z) / dz + 0.5, 0, 1)
        return share * upper + (1 - share) * lower

    weights = np.array([-3 / 640, 25 / 384, -75 / 64, 75 / 64, -25 / 384, 3 / 640]) / dx
    across = sum(w * np.eye(len(offsets) - 5, len(offsets), k) for k, w in enumerate(weights))
    compliance = [
        (model.slowness(k, z) ** 2 + epsilon * offsets[:, None] * model.gradient(k, z)) / DENSITY[k]
        for k in (0, 1)
    ]
    compliance = average(*compliance, offsets, z)
    vertical = 1 / average(*DENSITY, offsets, z[:, 1:] - dz / 2) / dz
    lateral = average(*(1 / np.array(DENSITY)), offsets[2:-3] + dx / 2, z)
    speed = np.sqrt(1 / (average(*DENSITY, offsets, z) * compliance).min())
    substeps = int(dt * speed * np.hypot(1 / dz, 1.25 / dx) / 0.97) + 1
    step = dt / substeps

    early = lead + int(3 * width / dt)
    time = step * np.arange(-early * substeps, samples * substeps)
    pulse = np.exp(-0.5 * (time / width) ** 2) / (width * np.sqrt(2 * np.pi))
    source = np.isclose(offsets, 0) / dx
    before, now, record = np.zeros_like(compliance), np.zeros_like(compliance), []
    for index, level in enumerate(step * (np.cumsum(pulse) - pulse / 2)):
        now[:, 0] = level * source
        flux = vertical * np.diff(now)
        force = -across.T @ (lateral * (across @ now))
        if index % substeps == 0:
            # The balance of the half cell under the surface.
            inertia = -compliance[:, 0] * source * pulse[index] * time[index] / width**2
            record.append(DENSITY[0] * (flux[:, 0] + dz / 2 * (force[:, 0] - inertia)))
        force[:, :-1] += flux / dz
        force[:, 1:] -= flux / dz
        before, now = now, 2 * now - before + step**2 / compliance * force
    return np.array(record[early - lead :]).T


def blurred(record, offsets, footprint):
    """What receivers at `offsets` see when each averages over a Gaussian."""
    bell = np.exp(-0.5 * (np.subtract.outer(offsets, offsets) / footprint) ** 2)
    return bell @ record * (offsets[1] - offsets[0]) / (footprint * np.sqrt(2 * np.pi))
