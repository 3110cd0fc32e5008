"""Fluid layers under plane waves or a point source: 290 m of rock below a known top layer."""

import functools
from typing import Any

import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import Result
from jaxinv.acoustic import Medium, oblique, point_source
from tests.oracles import image_sources, plane_waves

DT, SAMPLES = 0.002, 192
SINES = np.array([0.0, 0.3, 0.5, 0.65])  # in the fastest bed
NOISE = 0.02  # of the data's rms
TOP, DEPTH = 64.0, 288.0  # m: the top layer, and what lies between it and the half-space
BED, CELL = 2.0, 12.0  # m: of a fine truth, and of a fit's grid
BLOCKS = 6  # thick layers within DEPTH
ROCK = np.array([[3000.0], [2300.0]])
LAGS = np.arange(-40, 41)
RICKER = image_sources.ricker(LAGS * DT, 30.0)
CORNER = 3.0 * DT  # of the sensor's low cut: 3 Hz, first order

Layers = tuple[np.ndarray, np.ndarray, np.ndarray]


def bell(width: float) -> np.ndarray:
    return np.exp(-0.5 * (LAGS / width) ** 2) / np.sqrt(2 * np.pi * width**2)


def blocks(rng: np.random.Generator, grid: float | None = None) -> Layers:
    thickness = rng.uniform(1, 2, BLOCKS)
    depths = np.cumsum(thickness) * DEPTH / thickness.sum()
    depths = depths if grid is None else grid * np.round(depths / grid)
    steps = np.array([[0.1], [0.06]]) * rng.uniform(-1, 1, (2, BLOCKS + 1))
    fields = ROCK * np.exp(np.cumsum(np.insert(steps, 0, 0, axis=1), axis=1))
    return np.append(TOP, np.diff(depths, prepend=0)), *fields


def beds(rng: np.random.Generator, thickness: float, log: bool = False) -> Layers:
    """Random rock with a memory of 4 m, or a real log. Both ends take the mean of their 20 m."""
    count, end = round(DEPTH / thickness), max(round(20 / thickness), 1)
    if log:
        fields = tools.real_log(rng, count, thickness)
    else:
        fields = ROCK * np.exp(tools.fine_rock(rng, count, 4 / thickness)[::2])
    fields = np.column_stack([fields[:, :end].mean(axis=1), fields, fields[:, -end:].mean(axis=1)])
    return np.append(TOP, np.full(count, thickness)), *fields


def on_cells(layers: Layers, thickness: np.ndarray) -> np.ndarray:
    """[field, cell]. The half-space is as thick as the cell above it."""
    edges = np.cumsum(np.concatenate([[0], thickness, thickness[-1:]]))
    return tools.cell_average(layers[1:], np.cumsum(layers[0]), edges)


def recorded(
    clean: np.ndarray, condition: Condition, rng: np.random.Generator, level: float = NOISE
) -> tuple[np.ndarray, float]:
    """The data, and the noise level that the user states."""
    noise = level * condition.noise * clean.std()
    data = (1 + condition.strength) * tools.rotated(clean, condition.phase)
    if condition.low_cut:
        data = tools.low_cut(data, CORNER, order=1)
    data = data + noise * tools.noise(rng, data.shape, condition.correlation)
    return data, noise * condition.stated_noise


def stated(wavelet: np.ndarray, condition: Condition) -> np.ndarray:
    if not (condition.low_cut and condition.declared):
        return wavelet
    return tools.low_cut(np.pad(wavelet, SAMPLES), CORNER, order=1)


def survey(layers: Layers, wavelet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slowness = SINES / layers[1].max()
    return plane_waves.traces(layers, slowness, DT, SAMPLES, wavelet=wavelet, period=1024), slowness


def judged(result: Result[Medium], layers: Layers, start: Medium | None = None) -> Trial:
    """Every layer that begins below the top one."""
    value, std = (np.array([medium.speed, medium.density]) for medium in (result.value, result.std))
    thickness = np.asarray(result.value.thickness)
    truth = on_cells(layers, thickness)
    below = np.append(0, np.cumsum(thickness)) > 0.9 * TOP
    below[1:] |= start is not None
    first = None if start is None else on_cells((*vars(start).values(),)[:3], thickness)
    flags = {"ok": result.ok, "valid": result.valid, "reach": below}
    return compare(value, truth, std=std, start=first, **flags)


def direct_options(layers: Layers, condition: Condition, width: float) -> dict[str, Any]:
    top = {"top_speed": layers[1][0], "top_density": layers[2][0]}
    options = {name: value * (1 + condition.top) for name, value in top.items()}
    if condition.low_cut and condition.declared:
        options["wavelet"] = stated(bell(width), condition)
    return options | condition.doubts() | {"dt": DT}


def invert(condition: Condition, rng: np.random.Generator, method: str = "mass_depth") -> Trial:
    # Marching needs the true interfaces on its grid, and several samples between them.
    dz = 8.0 if method == "mass_depth" else 32.0
    layers = beds(rng, BED, condition.log) if condition.fine else blocks(rng, dz)
    clean, slowness = survey(layers, bell(1.2))
    data, noise = recorded(clean, condition, rng)
    options = direct_options(layers, condition, 1.2) | {"noise": noise, "method": method}
    result = oblique.invert(data, slowness, dz=dz, layers=round((TOP + DEPTH) / dz), **options)
    return judged(result, layers)


@functools.cache
def _gather(*layers: tuple[float, ...]) -> np.ndarray:
    return plane_waves.gather(tuple(map(np.array, layers)), OFFSETS, DT, 288, width=2.2)


OFFSETS = 12.0 * np.arange(128)


def invert_gather(condition: Condition, rng: np.random.Generator) -> Trial:
    layers = beds(rng, BED, condition.log) if condition.fine else blocks(rng, 8.0)
    kept = np.searchsorted(np.cumsum(layers[0]), 200.0)  # the aperture reaches no deeper
    layers = layers[0][:kept], layers[1][: kept + 1], layers[2][: kept + 1]
    data, noise = recorded(_gather(*map(tuple, layers)), condition, rng, NOISE / 10)
    options = direct_options(layers, condition, 2.2) | {"noise": noise, "dz": 8.0, "layers": 25}
    slowness = 0.7 * SINES / layers[1].max()
    return judged(point_source.invert(data, OFFSETS, slowness, **options), layers)


def fitted(
    layers: Layers, start: Medium, condition: Condition, rng: np.random.Generator, **options: Any
) -> Trial:
    clean, slowness = survey(layers, RICKER)
    data, noise = recorded(clean, condition, rng)
    start.speed[0], start.density[0] = (field[0] * (1 + condition.top) for field in layers[1:])
    if condition.poor_start and condition.declared:
        options["prior_std"] = 0.2
    options |= condition.doubts() | {"wavelet": stated(RICKER, condition), "noise": noise}
    return judged(oblique.fit(data, slowness, start, dt=DT, **options), layers, start)


def fit_blocks(condition: Condition, rng: np.random.Generator, **options: Any) -> Trial:
    """A few thick layers, from a start 3% off, or 12% if poor. A fine truth has beds in them."""
    layers = blocks(rng)
    thickness = layers[0]
    if condition.fine:
        fine = beds(rng, BED, condition.log)
        means = 1 if condition.log else on_cells(layers, fine[0]) / ROCK
        layers = fine[0], *(means * np.array(fine[1:]))
    size = 0.12 if condition.poor_start else 0.03
    start = [thickness, *on_cells(layers, thickness)]
    start = Medium(*(field * np.exp(size * rng.standard_normal(len(field))) for field in start))
    return fitted(layers, start, condition, rng, **options)


def fit_grid(condition: Condition, rng: np.random.Generator, penalty: str) -> Trial:
    """On a grid, from the truth smoothed over three cells. A poor start drifts off by 15%."""
    layers = beds(rng, BED if condition.fine else CELL, condition.log)
    thickness = np.append(TOP, np.full(round(DEPTH / CELL), CELL))
    background = tools.smoothed(on_cells(layers, thickness), 3)
    if condition.poor_start:
        background *= np.exp(
            rng.choice([-0.15, 0.15], (2, 1)) * np.linspace(0, 1, len(thickness) + 1)
        )
    return fitted(layers, Medium(thickness, *background), condition, rng, penalty=penalty)


def fit_stripped(condition: Condition, rng: np.random.Generator) -> Trial:
    """`invert`, then `fit(layers=...)`, on low-passed data."""
    layers = blocks(rng)
    clean, slowness = survey(layers, bell(1.2))
    data, noise = recorded(clean, condition, rng)
    known = direct_options(layers, condition, 1.2) | {"noise": noise}
    start = oblique.invert(data, slowness, dz=4.0, layers=100, **known).value
    options = {"dt": DT, "wavelet": bell(1.2), "noise": noise, "layers": BLOCKS + 2}
    return judged(oblique.fit(data, slowness, start, **options), layers, start)


# `noise` is always stated, and a direct inverse has no start.
FITS = named(without=("understated, declared",))
DIRECT = named(without=("understated, declared", "poor start"))
EXACT = FITS[:4]  # the right model and a finer earth, for variants of one method
METHODS = [
    Method("oblique.invert", invert, DIRECT, 24, tested=("high noise", "fine")),
    Method("oblique.invert, marching", functools.partial(invert, method="marching"), EXACT, 24),
    Method("point_source.invert", invert_gather, (*EXACT, "strength", "strength, declared"), 6),
    Method("oblique.fit, thick layers", fit_blocks, FITS),
    Method(
        "oblique.fit, thick layers, beds=6",
        functools.partial(fit_blocks, beds=6),
        ("fine", "log"),
        6,
    ),
    Method("oblique.fit, from invert", fit_stripped, ("low noise", "high noise")),
    Method("oblique.fit, blocky grid", functools.partial(fit_grid, penalty="blocky"), EXACT),
    Method(
        "oblique.fit, smooth", functools.partial(fit_grid, penalty="smooth"), FITS, 6, ("fine",)
    ),
]
