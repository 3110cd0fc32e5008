import numpy as np

from jaxinv.electric import line, resistivity
from tests.contract import Case, case
from tests.oracles import images, telegraph

AB2 = np.geomspace(1, 100, 8)
MN2 = AB2 / 5
APPARENT = images.apparent(AB2, MN2, [100, 30], 5.0) * (1 + 0.02 * np.cos(3 * np.arange(8)))
EARTH = resistivity.Medium(np.array([4.0]), np.array([90.0, 40.0]))
FREQUENCY = np.linspace(0, 4, 17)


def _board():
    """A real array, since the table perturbs real points."""
    s = telegraph.smooth(FREQUENCY, lambda t: 50 + 40 * t * (1 - t), lambda t: 0.1, lambda t: 0)
    return np.stack([s.real, s.imag])


@case("electric.resistivity.forward")
def _():
    return Case(lambda medium: resistivity.forward(medium, AB2, MN2), EARTH)


@case("electric.resistivity.forward_electrodes")
def _():
    return Case(lambda medium: resistivity.forward_electrodes(medium, 0, np.inf, 3, 5), EARTH)


@case("electric.resistivity.invert")
def _():
    return Case(lambda data: resistivity.invert(data, AB2, MN2, layers=8, alpha=100.0), APPARENT)


@case("electric.resistivity.fit")
def _():
    return Case(lambda data: resistivity.fit(data, AB2, MN2, start=EARTH), APPARENT, step=1e-4)


@case("electric.resistivity.fit, with a search and a blunder", slow=True)
def _():
    slip = np.where(np.arange(8) == 3, 5, 1)
    return Case(
        lambda data: resistivity.fit(data, AB2, MN2, layers=2, starts=4), APPARENT * slip, step=1e-4
    )


@case("electric.line.forward")
def _():
    medium = line.Medium(
        np.array([0.3, 0.2]), np.array([30.0, 70.0]), 0.1, 0.2, 0.01, 0.02, 0.001, 1.0
    )
    return Case(lambda medium: line.forward(medium, FREQUENCY[1:]), medium)


@case("electric.line.invert")
def _():
    return Case(
        lambda s: line.invert(s[0] + 1j * s[1], FREQUENCY, oversample=1, samples=8),
        _board()[..., 0, 0],
    )


@case("electric.line.invert_lossy")
def _():
    return Case(
        lambda s: line.invert_lossy(s[0] + 1j * s[1], FREQUENCY, oversample=1, samples=8), _board()
    )


@case("electric.line.fit")
def _():
    start = line.Medium(np.ones(1), np.full(1, 55.0))
    return Case(
        lambda s: line.fit(s[0] + 1j * s[1], FREQUENCY, start=start, sections=3),
        _board()[..., 0],
        step=1e-3,
        tolerance=1e-3,
    )
