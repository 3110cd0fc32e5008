import numpy as np

from jaxinv.acoustic import Medium, oblique
from tests.fitting import Case, case
from tests.oracles import image_sources, plane_waves


@case("acoustic.oblique.fit")
def _():
    truth = Medium(np.array([9.0, 7.0]), np.array([1.0, 1.2, 1.1]), np.array([1.0, 1.3, 1.5]))
    start = Medium(np.array([9.6, 6.0]), np.array([1.0, 1.05, 1.2]), np.array([1.0, 1.1, 1.2]))
    slowness, wavelet = np.array([0.1, 0.4, 0.6]), image_sources.ricker(np.arange(-12, 13), 0.1)
    known = {"dt": 1.0, "wavelet": wavelet, "windows": 0}

    def problem(data, noise):
        return oblique.problem(data, slowness, start, noise=noise, **known)

    def fit(data, noise, max_steps):
        return oblique.fit(data, slowness, start, noise=noise, max_steps=max_steps, **known)

    layers = truth.thickness, truth.speed, truth.density
    clean = plane_waves.traces(layers, slowness, 1.0, 48, wavelet=wavelet)
    return Case(fit, problem, clean, 2e-3, truth, max_steps=40)
