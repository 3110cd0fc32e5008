"""Transmission lines, with data from scikit-rf or an ODE solver, and soundings, from images."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import Result
from jaxinv.electric import line, resistivity
from tests.oracles import images, telegraph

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


def line_fit(condition: Condition, rng: np.random.Generator) -> Trial:
    delay, impedance = _board(condition, rng)
    frequency, losses = _frequency(condition), rng.uniform([0.001, 0.005], [0.005, 0.02])
    s = telegraph.board(frequency, delay, impedance, *losses, reference=TOP / 10)
    s, stated = _measured(s[:, :, 0], condition, rng)
    # A poor start is a uniform line whose length is 8% off.
    start = (
        line.Medium([DELAY * rng.choice([0.92, 1.08])], [50.0]) if condition.poor_start else None
    )
    result = line.fit(s, frequency, start=start, sections=SECTIONS, **stated)
    return _judged(result, delay, impedance, start=50.0)


AB2 = np.geomspace(1.5, 300, 24)
MN2 = AB2 / 10
UNIT, BEDS = 0.125, 1600  # the oracle's layers, in metres, down to a half-space
READING_NOISE = 0.006  # so that "high noise" is the usual 3%


def _earth(condition: Condition, rng: np.random.Generator) -> tuple[resistivity.Medium, np.ndarray]:
    """Three layers, and the resistivity of each bed. Finer beds vary about their layer's value."""
    depths = np.cumprod([rng.uniform(2, 6), rng.uniform(3, 8)])
    tops = np.round(depths / UNIT).astype(int)
    contrasts = rng.choice([-1, 1], 2) * rng.uniform(np.log(2), np.log(8), 2)
    levels = 100 * np.exp(np.append(0, np.cumsum(contrasts)) + 0.5 * rng.standard_normal())
    layer = np.searchsorted(tops, np.arange(BEDS), side="right")
    beds = np.log(levels)[layer]
    if condition.fine:
        # Beds thicken with depth, as the cells of a smooth model do, but are eight times thinner.
        bed = (28 * np.log1p(np.arange(BEDS) / 4)).astype(int)
        detail = 0.2 * tools.fine_series(rng, (bed[-1] + 1,), 4.0)[bed]
        beds += detail - (np.bincount(layer, detail) / np.bincount(layer))[layer]
    return resistivity.Medium(UNIT * np.diff(tops, prepend=0), levels), np.exp(beds)


@cache
def _exact(beds: tuple[float, ...]) -> np.ndarray:
    deepest = np.flatnonzero(np.diff(beds))[-1] + 1
    return images.apparent(AB2, MN2, beds[: deepest + 1], UNIT, 40_000)


def _sounding(condition: Condition, rng: np.random.Generator) -> tuple:
    earth, beds = _earth(condition, rng)
    # Apart from the two levels of the first condition, the noise is the usual 3%.
    level = READING_NOISE * (condition.noise if condition.group == 1 else 5)
    errors = level * tools.noise(rng, AB2.shape, condition.correlation)
    apparent = _exact(tuple(beds)) * np.exp(errors)
    stated = {"noise": level * condition.stated_noise, **condition.doubts()}
    return earth, beds, (apparent * (1 + condition.strength), AB2, MN2), stated


def sounding_layers(condition: Condition, rng: np.random.Generator) -> Trial:
    earth, _, data, stated = _sounding(condition, rng)
    uniform = resistivity.Medium([20.0, 20.0], np.full(3, np.exp(np.log(data[0]).mean())))
    result = resistivity.fit(
        *data, layers=3, start=uniform if condition.poor_start else None, **stated
    )
    value, truth, std, start = (
        np.append(m.thickness, m.resistivity) for m in (result.value, earth, result.std, uniform)
    )
    valid = np.append(result.valid[:-1], result.valid)  # a thickness goes with its layer
    return compare(value, truth, std=std, ok=result.ok, valid=valid, start=start)


def _profile(method: Callable, condition: Condition, rng: np.random.Generator) -> Trial:
    _, beds, data, stated = _sounding(condition, rng)
    result = method(*data, **stated)
    edges = np.append(0, result.value.interfaces)
    edges = np.append(edges, 2 * edges[-1])
    truth = tools.cell_average(beds, UNIT * np.arange(1, BEDS), edges)
    # Of many equal layers, judge those at equal steps of ln depth.
    judged = np.isin(np.arange(len(truth)), np.searchsorted(edges, np.geomspace(0.1, 100, 40)) - 1)
    return compare(
        result.value.resistivity,
        truth,
        std=result.std.resistivity,
        ok=result.ok,
        valid=result.valid,
        start=None if method is resistivity.invert else np.exp(np.log(data[0]).mean()),
        reach=judged,
    )


# The reference impedance is a definition, so no top value is in doubt, and no well log is a line.
# The frequencies declare a low cut by themselves, and a start cannot be declared poor.
_LINE = ("log", "top", "low cut, declared", "poor start, declared")
_STRIPPING = named(without=(*_LINE, "phase", "poor start"))
# A sounding has no phase, no band and no given top, and its noise is always stated.
_SOUNDING = ("log", "top", "phase", "low cut", "understated, declared", "poor start, declared")
_PROFILE = named(without=(*_SOUNDING, "poor start"))
_SMOOTH = partial(_profile, partial(resistivity.fit, method="smooth"))
METHODS = [
    Method("line.invert", line_invert, _STRIPPING, media=24, tested=("fine",)),
    Method("line.invert_lossy", line_invert_lossy, _STRIPPING, media=24),
    Method("line.fit", line_fit, named(without=_LINE), media=16),
    Method("resistivity.invert", partial(_profile, resistivity.invert), _PROFILE, media=24),
    Method("resistivity.fit, layered", sounding_layers, named(without=_SOUNDING), media=40),
    Method("resistivity.fit, smooth", _SMOOTH, _PROFILE, media=24, tested=("fine",)),
]
