"""One point source over two smooth layers. The data come from the perturbation equations."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import Result
from jaxinv.lateral import weak
from tests.oracles.weak import DENSITY, responses

WAVENUMBER = np.array([0.2, 0.4])
DT, SAMPLES, WIDTH = 0.04, 100, 0.06
NOISE = 0.01  # of the rms of each part
DEPTHS = np.linspace(0, 4, 401)  # of the fine beds: eight to a cell of the result
METRES = 100.0  # to the unit of length, for a real log
LOW_CUT = 0.002  # cycles a sample: a twentieth of the low-pass's corner
INVERT = jax.jit(functools.partial(weak.invert, wavenumber=WAVENUMBER, dt=DT, density=DENSITY))


class Medium:
    """Sines in each layer, for the slowness and its gradient, and perhaps fine beds."""

    def __init__(self, seed: int, fine: bool, log: bool) -> None:
        rng = np.random.default_rng(seed)
        self.interface, self.dip = rng.uniform(0.8, 1.2), rng.uniform(-0.05, 0.05)
        self.level = [1.0, rng.uniform(0.75, 0.95)]
        self.sizes = rng.normal(size=(2, 2, 3)) * [[[0.04, 0.03, 0.01]], [[0.04, 0.02, 0.005]]]
        self.rates = rng.uniform(0.5, 1.5, (2, 2, 3)) * [0.7, 2, 4]
        self.phases = rng.uniform(0, 2 * np.pi, (2, 2, 3))
        beds = 0.03 * fine * tools.fine_series(rng, DEPTHS.shape, 5.0)
        if log:
            beds = -np.log(tools.real_log(rng, len(DEPTHS), METRES * DEPTHS[1])[0])
            beds -= beds.mean()
        self.beds = beds * -np.expm1(-((DEPTHS / 0.15) ** 2))  # the source is in a known medium

    def sines(self, field: int, layer: int, z: np.ndarray) -> np.ndarray:
        angles = np.multiply.outer(z, self.rates[field, layer]) + self.phases[field, layer]
        return np.sin(angles) @ self.sizes[field, layer]

    def slowness(self, layer: int, z: np.ndarray) -> np.ndarray:
        change = self.sines(0, layer, z) - self.sines(0, layer, 0.0)
        return self.level[layer] * np.exp(change + np.interp(z, DEPTHS, self.beds))

    def gradient(self, layer: int, z: np.ndarray) -> np.ndarray:
        return self.sines(1, layer, z)


@functools.cache
def recorded(seed: int, fine: bool, log: bool) -> tuple[Medium, np.ndarray]:
    medium = Medium(seed, fine, log)
    return medium, responses(medium, WAVENUMBER, dt=DT, samples=SAMPLES)


@functools.cache
def inverted(condition: Condition, seed: int) -> tuple[Medium, Result[weak.Medium]]:
    medium, clean = recorded(seed, condition.fine, condition.log)
    noise = NOISE * condition.noise * clean.std(axis=(1, 2))
    # The instrument acts on the whole record, and the direct term is then taken off as stated.
    pulse = np.exp(-0.5 * (DT * np.arange(SAMPLES) / WIDTH) ** 2) * np.sqrt(2 / np.pi) / WIDTH
    direct = np.multiply.outer([[-1.0], [0.0]], pulse)
    whole = (1 + condition.strength) * (clean + direct)
    traces = (tools.low_cut(whole, LOW_CUT) if condition.low_cut else whole) - direct
    errors = tools.noise(np.random.default_rng([seed, 1]), clean.shape, condition.correlation)
    unstated = condition.declared and condition.stated_noise != 1
    result = INVERT(
        weak.Response(*(traces + noise[:, None, None] * errors)),
        top_slowness=1 + condition.top,
        noise=None if unstated else noise * condition.stated_noise,
        # Traced zeros say what None does, and let one compiled program serve every condition.
        **dict.fromkeys(["noise_correlation", "wavelet_std", "top_std"], np.float64(0))
        | condition.doubts(),
    )
    return medium, result


def cell_means(field: Callable[[int, np.ndarray], np.ndarray], depths: np.ndarray) -> np.ndarray:
    """Over the depths that are nearest to each node of each layer."""
    means = []
    for layer, nodes in enumerate(np.asarray(depths)):
        points = np.add.outer(nodes, np.linspace(-0.5, 0.5, 17) * (nodes[1] - nodes[0]))
        inside = (points >= nodes[0]) & (points <= nodes[-1])
        means.append(np.mean(field(layer, points), axis=1, where=inside))
    return np.array(means)


def background(condition: Condition, rng: np.random.Generator) -> Trial:
    medium, found = inverted(condition, int(rng.integers(2**31)))
    value, std, valid = (
        np.append(each.slowness, each.thickness[0])
        for each in (found.value, found.std, found.valid)
    )
    truth = np.append(cell_means(medium.slowness, found.value.depths), medium.interface)
    return compare(value, truth, std=std, ok=found.ok, valid=valid)


def lateral(condition: Condition, rng: np.random.Generator) -> Trial:
    """Errors are in units of the largest gradient, and of the largest dip that is drawn."""
    medium, found = inverted(condition, int(rng.integers(2**31)))
    value, std, valid = (
        np.append(each.gradient, each.dip) for each in (found.value, found.std, found.valid)
    )
    gradient = cell_means(medium.gradient, found.value.depths)
    scale = np.append(np.full(gradient.size, np.abs(gradient).max()), 0.05)
    truth = np.append(gradient, medium.dip)
    return compare(value, truth, std=std, ok=found.ok, valid=valid, scale=scale)


CONDITIONS = named(without=("phase", "low cut, declared", "poor start"))
METHODS = [
    Method("weak.invert, slowness", background, CONDITIONS, 10, ("high noise",), 8),
    Method("weak.invert, gradient", lateral, CONDITIONS, 10, ("fine",), 8),
]
