"""The fits begin at a start here, to compile quickly; tests/lowfreq maps their global searches."""

import numpy as np

from jaxinv.lowfreq import inclusion, layers
from tests.contract import Case, case
from tests.oracles.lowfreq import box_data, layer_data

WAVENUMBER = np.linspace(0.1, 4, 12)
PAIRS = tuple(np.random.default_rng(0).uniform(-4, 4, (2, 16, 2)))
LOWER, UPPER = np.array([-1, -0.5, 2]), np.array([1, 0.7, 3])
REGION = ([-3, -3, 1], [3, 3, 5])


def noisy(data):
    return data * (1 + 1e-4 * np.random.default_rng(0).standard_normal(data.shape))


@case("lowfreq.layers.forward")
def _():
    medium = layers.Medium(np.array([1.0, 2.0]), np.array([3.0, 5.0]))
    return Case(lambda point: layers.forward(*point), (medium, WAVENUMBER))


@case("lowfreq.layers.fit")
def _():
    def fit(point):
        data, wavenumber, depth = point
        return layers.fit(data, wavenumber, depth=depth, start=layers.Medium([1, 1], [1, 1]))

    return Case(fit, (noisy(layer_data([1, 2], [3, 5], WAVENUMBER)), WAVENUMBER, np.array(3.0)))


@case("lowfreq.layers.peel")
def _():
    def peel(data):
        return layers.peel(data, 3 * WAVENUMBER, depth=3, layers=2)

    return Case(
        peel, layer_data([1, 2], [3, 5], 3 * WAVENUMBER), step=1e-10, tolerance=1e-3, spread=1e-10
    )


@case("lowfreq.inclusion.forward")
def _():
    return Case(
        lambda point: inclusion.forward(*point, order=6), (inclusion.Box(LOWER, UPPER), *PAIRS)
    )


@case("lowfreq.inclusion.find")
def _():
    def find(data):
        start = inclusion.Box([-0.7, -0.7, 1.8], [0.7, 0.7, 3.2])
        return inclusion.find(data, *PAIRS, inclusion.Box(*REGION), start=start, order=6)

    return Case(find, noisy(box_data(LOWER, UPPER, *PAIRS)), step=1e-7)


@case("lowfreq.inclusion.image")
def _():
    def image(data):
        return inclusion.image(data, *PAIRS, inclusion.Box(*REGION), cells=2, alpha=1e-3)

    return Case(image, box_data(LOWER, UPPER, *PAIRS))


@case("lowfreq.layers.problem", slow=True)
def _():
    def density(point):
        data, start = layer_data([1, 2], [3, 5], WAVENUMBER), layers.Medium([1.1, 1.9], [3, 5])
        posterior = layers.problem(data, point[0], depth=point[1], noise=0.1, start=start)
        return posterior.residual(posterior.start), posterior.log_density(posterior.start)

    return Case(density, (WAVENUMBER, np.array(3.0)))


@case("lowfreq.inclusion.problem", slow=True)
def _():
    def density(data):
        start = inclusion.Box([-0.7, -0.7, 1.8], [0.7, 0.7, 3.2])
        posterior = inclusion.problem(data, *PAIRS, REGION, start=start, noise=0.1, order=6)
        return posterior.log_density(posterior.start)

    return Case(density, box_data(LOWER, UPPER, *PAIRS))
