"""Transmission lines, with data from scikit-rf or an ODE solver, and soundings, from images."""

import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import Result
from jaxinv.electric import line
from tests.oracles import telegraph

# Lines are 1 ns long and swept to 4 GHz, so `line.fit` gives them 32 sections.
DELAY, TOP, POINTS, SECTIONS = 1e-9, 4e9, 128, 32
SWEEP_NOISE = 2e-3


def _board(condition: Condition, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Delays and impedances: five stretches on the fit's grid, or a rough line four times finer."""
    levels = 50 * np.exp(0.3 * rng.standard_normal(5))
    cuts = np.sort(rng.choice(np.arange(2, SECTIONS - 1, 2), 4, replace=False)) / SECTIONS
    if not condition.fine:
        return DELAY * np.diff(cuts, prepend=0, append=1), levels
    cells = 4 * SECTIONS
    cuts += rng.uniform(-1, 1, 4) / SECTIONS
    impedance = levels[np.searchsorted(cuts, (np.arange(cells) + 0.5) / cells)]
    roughness = 0.03 * tools.fine_series(rng, (cells,), 8.0)  # as etching and glass weave leave
    return np.full(cells, DELAY / cells), impedance * np.exp(roughness)


def _frequency(condition: Condition) -> np.ndarray:
    """A harmonic sweep with no DC. The low cut is a sweep that starts at its third harmonic."""
    frequency = np.arange(1, POINTS + 1) + (2 if condition.low_cut else 0)
    return TOP * frequency / frequency[-1]


def _measured(s: np.ndarray, condition: Condition, rng: np.random.Generator) -> tuple:
    """The sweep with its errors, and the keywords that state them."""
    level = SWEEP_NOISE * condition.noise
    noise = tools.noise(rng, (2, *s.T.shape), condition.correlation).T @ [1, 1j]
    gain = (1 + condition.strength) * np.exp(1j * np.radians(condition.phase))
    unknown = condition.declared and condition.stated_noise != 1
    stated = {"noise": None if unknown else level * condition.stated_noise, **condition.doubts()}
    return gain * s + level * noise, stated


def _judged(
    result: Result, delay: np.ndarray, impedance: np.ndarray, start: float | None = None
) -> Trial:
    edges = np.append(0, np.cumsum(result.value.delay))
    truth = tools.cell_average(np.append(impedance, 50), np.cumsum(delay), edges)
    flags = {"ok": result.ok, "valid": result.valid}
    return compare(result.value.impedance, truth, std=result.std.impedance, start=start, **flags)


def line_invert(condition: Condition, rng: np.random.Generator) -> Trial:
    delay, impedance = _board(condition, rng)
    frequency = _frequency(condition)
    s11, stated = _measured(telegraph.reflection(frequency, delay, impedance, 50), condition, rng)
    stated["noise"] = stated["noise"] or 0.0
    return _judged(line.invert(s11, frequency, samples=2 * SECTIONS, **stated), delay, impedance)


def line_invert_lossy(condition: Condition, rng: np.random.Generator) -> Trial:
    delay, impedance = _board(condition, rng)
    frequency, series = _frequency(condition), rng.uniform(0.05, 0.3) / DELAY
    s = telegraph.rlgc(frequency, delay, series * impedance, impedance, 0 * delay, 1 / impedance)
    s, stated = _measured(s, condition, rng)
    stated["noise"] = stated["noise"] or 0.0
    return _judged(line.invert_lossy(s, frequency, samples=SECTIONS, **stated), delay, impedance)


# The reference impedance is a definition, so no top value is in doubt, and no well log is a line.
# The frequencies declare a low cut by themselves.
_LINE = ("log", "top", "low cut, declared")
_STRIPPING = named(without=(*_LINE, "phase", "poor start"))
METHODS = [
    Method("line.invert", line_invert, _STRIPPING, media=24, tested=("fine",)),
    Method("line.invert_lossy", line_invert_lossy, _STRIPPING, media=24),
]
