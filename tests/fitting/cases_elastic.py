import numpy as np

from jaxinv import elastic
from jaxinv.core import wavelets
from tests.fitting import Case, case
from tests.oracles.elastic_media import medium, responses


@case("elastic.fit")
def _():
    truth = medium([0.5, 0.4], [2, 2.3, 2.1], [1.2, 1.4, 1.3], [2, 2.2, 2.3])
    start = medium([0.51, 0.39], [2, 2.2, 2.2], [1.2, 1.35, 1.35], [2, 2.25, 2.25])
    slowness = np.array([0.1, 0.3])
    known = {"dt": 0.04, "wavelet": np.asarray(wavelets.gaussian(1.5, dt=1.0)), "wavelet_std": 0.1}

    def problem(data, noise):
        return elastic.problem(data, slowness, start, noise=noise, **known)

    def fit(data, noise, max_steps):
        return elastic.fit(data, slowness, start, noise=noise, max_steps=max_steps, **known)

    clean = 1.07 * responses(truth, slowness, dt=0.04, samples=48, width=1.5)
    return Case(fit, problem, clean, 3e-4, truth, max_steps=100)
