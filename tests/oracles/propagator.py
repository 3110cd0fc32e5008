"""P-SV reflection by propagator matrices, with no interface coefficients.

The velocity-stress vector (vx, vz, τxz, τzz) obeys f' = −iωA f, with z down and fields
exp(iω(t − px)). Each solid layer is crossed by exp(iωhA), from a numerical eigendecomposition of A.
Plane waves enter only in the top and bottom layers. Only the top layer may be liquid.
"""

import numpy as np


def _system(vp, vs, density, p):
    mu, modulus = density * vs**2, density * vp**2
    ratio = 1 - 2 * mu / modulus
    return np.array(
        [
            [0, -p, -1 / mu, 0],
            [-p * ratio, 0, 0, -1 / modulus],
            [p**2 * modulus * (1 - ratio**2) - density, 0, 0, -p * ratio],
            [0, -density, -p, 0],
        ]
    )


def _vertical(speed, p):
    return np.conj(np.sqrt(complex(1 / speed**2 - p**2)))


def plane_waves(vp, vs, density, p, sign):
    """Columns P and S going down (sign 1) or up (−1), polarised as in Aki and Richards."""
    mu, lam = density * vs**2, density * (vp**2 - 2 * vs**2)
    columns = []
    for speed, is_p in [(vp, True), (vs, False)]:
        if speed == 0:
            columns.append(np.zeros(4))
            continue
        q = _vertical(speed, p)
        vx, vz = (p, sign * q) if is_p else (q, -sign * p)
        txz = -mu * (sign * q * vx + p * vz)
        tzz = -lam * p * vx - (lam + 2 * mu) * sign * q * vz
        columns.append(np.array([vx, vz, txz, tzz]) / np.sqrt(density * q))
    return np.array(columns).T


def spectrum(thickness, vp, vs, density, p, frequency, free_surface=False):
    """Upgoing waves [frequency, up P/S, down P/S], for frequencies with a real part ≥ 0."""
    omega = 2 * np.pi * np.asarray(frequency)[:, None, None]
    p, thickness = p * vp[0], np.asarray(thickness) / vp[0]
    layers = np.array(
        [np.divide(vp, vp[0]), np.divide(vs, vp[0]), np.divide(density, density[0])]
    ).T
    field = plane_waves(*layers[-1], p, 1) * np.ones_like(omega)
    for index in range(len(thickness) - 1, 0, -1):
        height = thickness[index]
        q, vectors = np.linalg.eig(_system(*layers[index], p))
        # Short steps, each made orthonormal, keep evanescent solutions independent.
        steps = 1 + int(np.abs(omega).max() * np.abs(q.imag).max() * height / 3)
        step = (vectors * np.exp(1j * omega * q * height / steps)) @ np.linalg.inv(vectors)
        for _ in range(steps):
            field = step @ field
            if np.iscomplexobj(q) or index % 8 == 0:
                field = np.linalg.qr(field)[0]

    down, up = (plane_waves(*layers[0], p, sign) for sign in (1, -1))
    modes = 2 if vs[0] else 1
    continuous = slice(0, 4) if vs[0] else slice(1, 4)  # a liquid slips
    unknown = np.concatenate([-up[:, :modes] * np.ones_like(omega), field], axis=2)
    result = np.linalg.solve(unknown[:, continuous], down[None, continuous, :modes])[:, :modes]
    q = np.array([_vertical(speed, p) for speed in layers[0, :modes]])
    result = result * np.exp(-1j * omega * thickness[0] * (q[:, None] + q))
    if free_surface:
        traction = slice(4 - modes, 4)
        mirror = -np.linalg.solve(down[traction, :modes], up[traction, :modes])
        result = np.linalg.solve(np.eye(modes) - result @ mirror, result)
    return np.pad(result, [(0, 0), (0, 2 - modes), (0, 2 - modes)])


def traces(thickness, vp, vs, density, slowness, *, dt, samples, width, free_surface=False):
    """[slowness, 2, 2, time], low-passed by a Gaussian of `width` samples.

    The transform is damped if every wave propagates. Otherwise the response is not causal, and a
    long period takes the place of damping.
    """
    causal = max(slowness) * max(vp) < 1
    period = (3 if causal else 32) * samples
    damping = 18 / period if causal else 0
    angle = 2 * np.pi * np.arange(int(1.2 / width * period)) / period - 1j * damping
    layers, frequency = (thickness, vp, vs, density), angle / (2 * np.pi * dt)
    values = np.array([spectrum(*layers, p, frequency, free_surface) for p in slowness])
    values = np.moveaxis(values, 1, -1) * np.exp(-0.5 * (width * angle) ** 2)
    values[..., 0] /= 2
    # The Gaussian reaches beyond the Nyquist frequency, so transform on a finer grid.
    fine = 6 * np.fft.ifft(values, 3 * period).real
    return fine[..., : 3 * samples : 3] * np.exp(damping * np.arange(samples))
