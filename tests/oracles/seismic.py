"""Band-limited traces from the time-stepping oracle, and PyLops's inversion of them."""

import warnings

import numpy as np
from pylops.avo.poststack import PoststackLinearModelling
from scipy.ndimage import gaussian_filter1d

from tests.oracles import goupillaud


def ricker(finer=1):
    """25 Hz, at 4 ms or `finer` times as often."""
    phase = (np.pi * 25 * 0.004 / finer * np.arange(-16 * finer, 16 * finer + 1)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def trace(impedance, *, finer=1, multiples=True, free_surface=False, top=None, wavelet=None):
    r = goupillaud.reflectivity(impedance, top)
    response = goupillaud.response(r, free_surface=free_surface) if multiples else r
    wavelet = ricker(finer) if wavelet is None else wavelet
    return np.convolve(response, wavelet)[len(wavelet) // 2 :][: len(r) : finer]


def noisy(clean, rng, level=0.02):
    noise = level * clean.std()
    return clean + noise * rng.standard_normal(clean.shape), noise


def smoothed(impedance, width=12, mode="reflect"):
    return np.exp(gaussian_filter1d(np.log(impedance), width, mode=mode))


def blocks(rng, samples, interfaces):
    """Impedances from 1.5e6 to 14e6, in layers at least 4 samples thick."""
    depths = np.sort(rng.choice(samples - 25 - 4 * interfaces, interfaces)) + 15
    depths += 4 * np.arange(interfaces)
    layer = np.searchsorted(depths, np.arange(samples), "right")
    return rng.uniform(1.5e6, 14e6, interfaces + 1)[layer]


def rough_log(rng, samples, contrast=0.04):
    """A log with detail at every scale."""
    spectrum = np.fft.rfft(rng.standard_normal(4 * samples))
    log = np.fft.irfft(spectrum * (np.fft.rfftfreq(4 * samples) + 0.002) ** -0.7)[:samples]
    return 6e6 * np.exp((log - log.mean()) * 2 * contrast / np.diff(log).std())


def error(impedance, truth):
    return float(np.sqrt(np.mean(np.log(np.asarray(impedance) / truth) ** 2)))


def pylops_error(data, prior, wavelet, truth):
    """Of damped least squares on PyLops's operator, at the damping that suits the truth best."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        matrix = PoststackLinearModelling(wavelet / 2, nt0=len(data), explicit=True).A
    left, singular, right = np.linalg.svd(matrix)
    missing = singular * ((data - matrix @ np.log(prior)) @ left)
    dampings = singular[0] ** 2 * np.logspace(-7, 1, 33)
    return min(error(prior * np.exp(missing / (singular**2 + d) @ right), truth) for d in dampings)
