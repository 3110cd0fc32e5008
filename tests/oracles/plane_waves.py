"""Plane waves in fluid layers by propagator matrices, at real frequencies and with a long FFT."""

import numpy as np
from scipy import special

# Yagle (1985), figure 5.1, in km, km/s and g/cm³.
THESIS = (
    np.full(12, 0.1),
    np.array([5.0, 5.1, 5.2, 5.3, 5.3, 5.3, 5.4, 5.5, 5.4, 5.3, 5.2, 5.1, 5.0]),
    np.array([5.0, 4.9, 4.8, 4.7, 4.6, 4.5, 4.5, 4.5, 4.4, 4.3, 4.2, 4.1, 4.0]),
)


def spectrum(layers, slowness, frequency, quality=None):
    """R at positive frequencies, from pressure and velocity carried up through the layers."""
    thickness, speed, density = map(np.asarray, layers)
    speed = speed[:, None, None] + 0j
    if quality is not None:
        power = np.arctan(1 / np.asarray(quality))[:, None, None] / np.pi
        speed = speed * np.cos(np.pi * power / 2) * (1j * frequency) ** power
    vertical = np.sqrt(speed**-2 - np.asarray(slowness)[:, None] ** 2)
    vertical = np.where(vertical.imag > 0, -vertical, vertical)
    admittance = vertical / density[:, None, None]
    ratio = admittance[-1] + 0 * frequency  # velocity over pressure
    for layer in reversed(range(len(thickness))):
        tangent = 1j * np.tan(2 * np.pi * frequency * vertical[layer] * thickness[layer])
        ratio = (ratio + admittance[layer] * tangent) / (1 + ratio * tangent / admittance[layer])
    return (admittance[0] - ratio) / (admittance[0] + ratio)


def traces(
    layers,
    slowness,
    dt,
    samples,
    *,
    width=1.2,
    wavelet=None,
    free_surface=False,
    quality=None,
    period=8192,
):
    """The response low-passed by a Gaussian of `width` samples, or convolved with `wavelet`."""
    # Midpoints keep clear of zero frequency, where a total reflection is discontinuous.
    cycles = (np.arange(period // 2) + 0.5) / period
    response = spectrum(layers, slowness, cycles / dt, quality)
    if free_surface:
        response = response / (1 + response)
    if wavelet is None:
        response = response * np.exp(-2 * (np.pi * width * cycles) ** 2)
    else:
        lags = np.arange(len(wavelet)) - len(wavelet) // 2
        response = response * (np.exp(-2j * np.pi * np.outer(cycles, lags)) @ np.asarray(wavelet))
    shift = np.exp(1j * np.pi * np.arange(samples) / period)
    return 2 * (np.fft.ifft(response, period)[:, :samples] * shift).real


def gather(layers, offsets, dt, samples, *, width, panels=80):
    """A point source's gather, by Gauss's rule on Sommerfeld's integral at damped frequencies."""
    thickness, speed, _ = layers
    period = 2 * samples
    damping = 10 / (period * dt)
    omega = 2 * np.pi * np.arange(int(0.75 / width * period)) / (period * dt) - 1j * damping
    largest = np.hypot(omega.real[-1] / speed[0], 6 / thickness[0])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    k = ((np.arange(panels)[:, None] + (1 + nodes) / 2) * largest / panels).ravel()
    bessel = special.j0(np.outer(offsets, k)) * k * np.tile(weights, panels) * largest / panels / 2
    top = -1j * np.sqrt(k[:, None] ** 2 - (omega / speed[0]) ** 2)
    upgoing = np.hstack([spectrum(layers, k / w, w / (2 * np.pi)) for w in omega])
    spectra = bessel @ (upgoing / (4j * np.pi * top)) * np.exp(-0.5 * (width * omega * dt) ** 2)
    return np.fft.irfft(spectra, period)[:, :samples] * np.exp(damping * dt * np.arange(samples))


def random_layers(rng, count, step, thickness=(0.08, 0.14)):
    """Speeds near 3 and densities near 2.2 that change by up to `step` at each interface."""
    logs = np.zeros((2, count))
    for layer in range(1, count):
        change = rng.uniform(-step, step, 2)
        outwards = np.abs(logs[:, layer - 1] + change) > 0.3
        logs[:, layer] = logs[:, layer - 1] + np.where(outwards, -change, change)
    return rng.uniform(*thickness, count - 1), 3 * np.exp(logs[0]), 2.2 * np.exp(logs[1])
