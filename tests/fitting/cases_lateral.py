import numpy as np

from jaxinv.lateral import waves
from jaxinv.lowfreq import inclusion, layers
from tests.fitting import Case, case
from tests.lateral.media import DT, WAVELET, cells, lens, record, uniform
from tests.oracles.lowfreq import box_data, layer_data


@case("lowfreq.layers.fit")
def _():
    wavenumber, truth = np.geomspace(0.05, 5, 40), layers.Medium([0.6, 1.0, 1.4], [3.0, 6.0, 4.0])
    known = {"depth": 3.0, "start": layers.Medium([0.8, 1.0, 1.2], [4.0, 5.0, 4.0])}
    return Case(
        lambda data, noise, steps: layers.fit(
            data, wavenumber, noise=noise, max_steps=steps, **known
        ),
        lambda data, noise: layers.problem(data, wavenumber, noise=noise, **known),
        layer_data(truth.thickness, truth.index, wavenumber),
        1e-4,
        truth,
    )


@case("lowfreq.inclusion.find")
def _():
    pairs = np.random.default_rng(0).uniform(-4, 4, (2, 60, 2))
    truth = inclusion.Box([-1.0, -0.5, 1.5], [0.8, 0.9, 2.7])
    survey = (*pairs, inclusion.Box([-3, -3, 0.5], [3, 3, 5]))
    known = {"start": inclusion.Box([-0.5, -0.5, 2.0], [0.7, 0.7, 3.2]), "order": 8}
    return Case(
        lambda data, noise, steps: inclusion.find(
            data, *survey, noise=noise, max_steps=steps, **known
        ),
        lambda data, noise: inclusion.problem(data, *survey, noise=noise, **known),
        box_data(truth.lower, truth.upper, *pairs),
        1e-3,
        truth,
        relative=True,
    )


@case("lateral.waves.fit")
def _():
    # The guess is up to 3% off, as the default prior expects.
    body, guess = lens(0.1, (24, 11), (11, 3.5)), lens(0.07, (24, 11.5), (11, 4))
    start = waves.Medium(1.0, cells(guess, 8, 6.0, 24))
    known = {"dx": 6.0, "dt": DT, "top_speed": 1.0, "top_density": 1.0, "periodic": True}
    known |= {"wavelet": WAVELET}
    return Case(
        lambda data, noise, steps: waves.fit(
            data, start, noise=noise, tolerance=3e-5, max_steps=steps, **known
        ),
        lambda data, noise: waves.problem(data, start, noise=noise, **known),
        record(body, uniform, 8, 6.0, 24),
        3e-4,
        waves.Medium(np.ones((8, 24)), cells(body, 8, 6.0, 24)),
        solve={"method": "cg", "tolerance": 3e-5},
        draws=10,
        agreement=0.05,
    )
