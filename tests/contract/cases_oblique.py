import numpy as np

from jaxinv.acoustic import Medium, oblique, point_source
from tests.contract import Case, case
from tests.oracles import plane_waves

LAYERS = (np.array([4.3, 3.6]), np.array([1.0, 1.2, 1.1]), np.array([1.0, 1.3, 1.5]))
SLOWNESS = np.array([0.1, 0.5])
TOP = {"dt": 1.0, "top_speed": 1.0, "top_density": 1.0, "dz": 1.9, "layers": 5}
OFFSETS = np.arange(40) * 0.8


def noisy_traces():
    traces = plane_waves.traces(LAYERS, SLOWNESS, 1.0, 24)
    return traces + 1e-3 * np.random.default_rng(0).standard_normal(traces.shape)


@case("acoustic.oblique.forward")
def _():
    lossy = Medium(*LAYERS, np.array([50.0, 80.0, 30.0]))
    return Case(lambda x: oblique.forward(*x, dt=1.0, samples=24), (lossy, np.array([0.1, 0.9])))


@case("acoustic.oblique.invert")
def _():
    return Case(lambda x: oblique.invert(*x, **TOP), (noisy_traces(), SLOWNESS))


@case("acoustic.oblique.fit")
def _():
    def fit(point):
        return oblique.fit(*point, Medium(*LAYERS), dt=1.0, wavelet=None, noise=1e-3, windows=0)

    return Case(fit, (noisy_traces(), SLOWNESS), step=1e-4, tolerance=1e-4)


@case("acoustic.point_source.forward")
def _():
    def shoot(medium):
        return point_source.forward(medium, OFFSETS[:2], dt=1.0, samples=16, wavenumbers=64)

    return Case(shoot, Medium(*LAYERS))


@case("acoustic.point_source.invert")
def _():
    distance = np.hypot(OFFSETS, 9)[:, None]
    gather = 0.003 * np.exp(-0.5 * ((np.arange(32) - distance) / 1.5) ** 2) / distance
    return Case(
        lambda x: point_source.invert(x, OFFSETS, [0.0, 0.3], **TOP | {"layers": 4}), gather
    )
