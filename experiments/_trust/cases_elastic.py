"""Trials of `elastic.invert` and `elastic.fit`, on data from propagator matrices, in SI units."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import elastic
from tests.oracles import elastic_media as media
from tests.oracles import propagator

DT, WIDTH = 0.002, 1.5  # s, and samples of the Gaussian low-pass
NOISE = 0.01  # of the rms of the PP traces
ROCK = np.array([[3000.0], [1650.0], [2350.0]])
WATER = np.array([[1500.0], [0.0], [1000.0]])
COVER, CELL, CELLS, BEDS = 60.0, 10.0, 16, 4  # a uniform cover, over cells of so many beds each
LOW_CUT = 3 * DT  # 3 Hz


def _beds(condition: Condition, rng: np.random.Generator) -> np.ndarray:
    """[field, bed] of a medium finer than the cells."""
    if condition.log:
        return tools.real_log(rng, CELLS * BEDS, CELL / BEDS, shear=True)
    return ROCK * np.exp(tools.fine_rock(rng, CELLS * BEDS, memory=BEDS))


def _covered(thickness: np.ndarray, values: np.ndarray, top: np.ndarray) -> elastic.Medium:
    return media.medium(np.append(COVER, thickness), *np.hstack([top, values]))


def _log(condition: Condition, rng: np.random.Generator) -> elastic.Medium:
    """Cells of the fit's own grid, or beds that are finer."""
    if not condition.fine:
        cells = ROCK * np.exp(tools.fine_rock(rng, CELLS, memory=1))
        return _covered(np.full(CELLS - 1, CELL), cells, ROCK)
    beds = _beds(condition, rng)
    top = tools.smoothed(beds, 3 * BEDS)[:, :1]
    beds = np.hstack([beds, tools.smoothed(beds, BEDS)[:, -1:]])
    return _covered(np.full(CELLS * BEDS, CELL / BEDS), beds, top)


def _blocks(condition: Condition, rng: np.random.Generator) -> tuple[elastic.Medium, np.ndarray]:
    """Four thick layers and their tops. If fine, they hold beds a quarter as strong as a log's."""
    counts = rng.integers(12, 18, 3)
    steps = np.array([[0.07], [0.08], [0.03]]) * (
        rng.choice([-1, 1], 4)[None] * rng.uniform(0.6, 1.4, (3, 4))
    )
    blocks = ROCK * np.exp(np.cumsum(steps, axis=1))
    if not condition.fine:
        truth = _covered(counts * CELL / BEDS * rng.uniform(0.95, 1.05, 3), blocks, ROCK)
        return truth, np.cumsum(truth.thickness)
    beds = _beds(condition, rng)
    detail = (beds / tools.smoothed(beds, 2 * BEDS)) ** 0.25
    values = np.repeat(blocks, [*counts, CELLS * BEDS - counts.sum()], axis=1) * detail
    truth = _covered(np.full(CELLS * BEDS, CELL / BEDS), np.hstack([values, blocks[:, -1:]]), ROCK)
    return truth, COVER + np.append(0, np.cumsum(counts)) * CELL / BEDS


def _table(medium: elastic.Medium) -> np.ndarray:
    return np.array([getattr(medium, field) for field in media.FIELDS])


@functools.lru_cache(maxsize=256)
def _responses(fields: tuple, slowness: tuple, samples: int) -> np.ndarray:
    return propagator.traces(*map(np.array, fields), slowness, dt=DT, samples=samples, width=WIDTH)


def _record(
    condition: Condition,
    rng: np.random.Generator,
    truth: elastic.Medium,
    sines: tuple[float, ...],
    samples: int,
    source: np.ndarray | None = None,
    level: float = NOISE,
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The traces, their slownesses, and what the method is told of the source and the noise."""
    slowness = np.array(sines) / np.max(truth.vp)
    fields = tuple(tuple(np.asarray(values)) for values in vars(truth).values())
    traces = _responses(fields, tuple(slowness), samples + 32)
    lags = np.arange(-samples, samples + 1) if source is None else np.arange(-60, 61)
    wavelet = np.exp(-0.5 * (lags / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))
    if source is not None:
        traces = signal.fftconvolve(traces, source[None, None, None], "same", axes=-1)
        wavelet = np.convolve(wavelet, source, "same")
    noise = level * condition.noise * traces[:, 0, 0, :samples].std()
    traces = (1 + condition.strength) * tools.rotated(traces, condition.phase)[..., :samples]
    if condition.low_cut:
        traces = tools.low_cut(traces, LOW_CUT, order=1)
    told = {"noise": noise * condition.stated_noise, **condition.doubts()}
    if condition.declared and condition.stated_noise != 1:
        told["noise"] = None
    if condition.declared and condition.low_cut:
        told["wavelet"] = tools.low_cut(wavelet, LOW_CUT, order=1)
    elif source is not None:
        told["wavelet"] = wavelet
    return traces + noise * tools.noise(rng, traces.shape, condition.correlation), slowness, told


def _averaged(truth: elastic.Medium, edges: np.ndarray) -> np.ndarray:
    return tools.cell_average(np.maximum(_table(truth), 1e-9), np.cumsum(truth.thickness), edges)


def _wrong_top(condition: Condition, top: np.ndarray) -> np.ndarray:
    """The speeds err in opposite senses, as their ratio matters most."""
    return top * (1 + condition.top * np.array([1, -1, 1]))


def _stripping(
    sines: tuple[float, ...], level: float = NOISE, water: bool = False, **options: Any
) -> Callable[..., Trial]:
    def trial(condition: Condition, rng: np.random.Generator) -> Trial:
        truth = _log(condition, rng) if condition.fine else _blocks(condition, rng)[0]
        if water:
            truth = _covered(truth.thickness, _table(truth), WATER)
        traces, slowness, told = _record(condition, rng, truth, sines, 192, level=level)
        top = _wrong_top(condition, _table(truth)[:, 0])
        layers = round(COVER * (1 + water) / CELL) + CELLS
        result = elastic.invert(
            traces,
            slowness,
            dt=DT,
            **{f"top_{field}": value for field, value in zip(media.FIELDS, top, strict=True)},
            dz=CELL,
            layers=layers,
            **options,
            **told,
        )
        edges = CELL * np.arange(layers + 1)
        cells = edges[:-1] >= COVER + water * CELL
        return compare(
            _table(result.value)[:, cells],
            _averaged(truth, edges)[:, cells],
            std=_table(result.std)[:, cells],
            ok=result.ok,
            valid=np.asarray(result.valid)[None, cells],
        )

    return trial


def _ricker() -> np.ndarray:
    """Of 35 Hz, which the low-pass brings to about 30."""
    phase = (np.pi * 35 * DT * np.arange(-25, 26)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def _fitted(result: Any, truth: np.ndarray, start: elastic.Medium, reach: Any = True) -> Trial:
    return compare(
        _table(result.value)[:, 1:],
        truth,
        std=_table(result.std)[:, 1:],
        ok=result.ok,
        valid=np.asarray(result.valid)[None, 1:],
        start=_table(start)[:, 1:],
        reach=reach,
    )


def _on_a_grid(condition: Condition, rng: np.random.Generator) -> Trial:
    """PP under a Ricker wavelet, from a smooth background. A poor one drifts by 8% with depth."""
    truth = _log(condition, rng)
    traces, slowness, told = _record(condition, rng, truth, (0.1, 0.45, 0.7), 128, _ricker())
    cells = _averaged(truth, COVER + CELL * np.arange(CELLS + 2))
    background = tools.smoothed(cells, 3)
    if condition.poor_start:
        background *= np.exp(0.08 * rng.choice([-1, 1], (3, 1)) * np.linspace(0.3, 1, CELLS + 1))
        told |= {"trend_std": 0.06} if condition.declared else {}
    top = _wrong_top(condition, _table(truth)[:, 0])[:, None]
    start = _covered(np.full(CELLS, CELL), background, top)
    result = elastic.fit(traces[:, 0, 0], slowness, start, dt=DT, fit_thickness=False, **told)
    return _fitted(result, cells, start)


def _in_layers(condition: Condition, rng: np.random.Generator, beds: bool = False) -> Trial:
    """PP and PS of thick layers, from a start 3% off, or 10% if poor."""
    truth, interfaces = _blocks(condition, rng)
    traces, slowness, told = _record(condition, rng, truth, (0.1, 0.45, 0.7), 128, _ricker())
    bottom = COVER + CELL * CELLS
    if beds:  # the half-space of a fit has none, so it begins where they end
        interfaces, bottom = np.append(interfaces, bottom), bottom + CELL
        told["estimate_prior"] = True
    layers = _averaged(truth, np.append(interfaces, bottom))
    off = np.exp(
        (0.1 if condition.poor_start else 0.03) * rng.standard_normal((4, len(interfaces)))
    )
    top = _wrong_top(condition, _table(truth)[:, 0])[:, None]
    start = _covered(np.diff(interfaces) * off[3, 1:], layers * off[:3], top)
    result = elastic.fit(traces, slowness, start, dt=DT, responses=("pp", "ps"), **told)
    return _fitted(result, layers, start)


_DIRECT = named(without=("poor start",))
_BASIC = ("low noise", "high noise", "fine", "log")
_WIDE = (0.1, 0.5, 0.7, 0.85)
METHODS = [
    Method("elastic.invert", _stripping((0.3, 0.7)), _DIRECT, tested=("high noise",)),
    Method("elastic.invert, Riccati", _stripping((0.3, 0.7), method="riccati"), _BASIC),
    Method("elastic.invert, PP and PS", _stripping(_WIDE, responses=("pp", "ps")), _BASIC),
    Method("elastic.invert, PP", _stripping(_WIDE, 0.002, responses=("pp",)), _DIRECT),
    Method("elastic.invert, sea floor", _stripping(_WIDE, 0.0002, water=True), _BASIC),
    Method("elastic.fit, grid", _on_a_grid, named(), media=6),
    Method("elastic.fit, layers", _in_layers, named(without=("poor start, declared",)), media=6),
    Method(
        "elastic.fit, layers with beds", functools.partial(_in_layers, beds=True), _BASIC, media=4
    ),
]
