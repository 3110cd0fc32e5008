"""Frequency-domain data: a fluid probed at 20 and 30 Hz, and damped layers under a sweep."""

import functools
from typing import Any

import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv import Result
from jaxinv.acoustic import Medium, born, harmonic
from tests.oracles import damped, helmholtz

TOP, DEPTH = 96.0, 240.0  # m: the top layer, and what lies between it and the half-space
BED, CELL, DZ = 2.0, 12.0, 8.0  # m: of a fine truth, of a fit's grid, and of the direct inverse's
THINNEST = 1e-3  # m: a fitted layer that has vanished is compared at this thickness
ROCK = np.array([[2000.0], [2000.0]])
TONES = np.array([20.0, 30.0])
WAVENUMBER = helmholtz.even_in_vertical(TONES, ROCK[0, 0], 96)
SWEEP, CORNERS = np.arange(10, 60.1, 0.5), [10, 20, 50, 60]
BAND = np.interp(SWEEP, CORNERS, [0, 1, 1, 0])
DAMPING = 2.0  # per second, at the top
LOW_CUT = 3.0  # Hz, first order

Layers = tuple[np.ndarray, np.ndarray, np.ndarray]


def blocks(rng: np.random.Generator, count: int, steps: np.ndarray) -> Layers:
    """`count` thick layers. `steps[field]` is the range of each change in a logarithm."""
    thickness = rng.uniform(1, 2, count)
    changes = rng.uniform(steps[:, :1], steps[:, 1:], (2, count + 1))
    fields = ROCK * np.exp(np.cumsum(np.insert(changes, 0, 0, axis=1), axis=1))
    return np.append(TOP, thickness * DEPTH / thickness.sum()), *fields


def beds(rng: np.random.Generator, thickness: float, log: bool = False) -> Layers:
    """Random rock with a memory of 4 m, or a real log, scaled so that the top is as ever."""
    count, end = round(DEPTH / thickness), max(round(20 / thickness), 1)
    if log:
        fields = tools.real_log(rng, count, thickness)
    else:
        fields = np.exp(tools.fine_rock(rng, count, 4 / thickness)[::2])
    fields = np.column_stack([fields[:, :end].mean(axis=1), fields, fields[:, -end:].mean(axis=1)])
    return np.append(TOP, np.full(count, thickness)), *(ROCK * fields / fields[:, :1])


def on_cells(layers: Layers, thickness: np.ndarray) -> np.ndarray:
    """[field, cell]. The half-space is as thick as the cell above it."""
    edges = np.cumsum(np.concatenate([[0], thickness, thickness[-1:]]))
    return tools.cell_average(layers[1:], np.cumsum(layers[0]), edges)


def recorded(
    clean: np.ndarray,
    frequency: np.ndarray,
    level: float,
    condition: Condition,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[str, Any]]:
    """The data, and what the user states of them. A declared low cut is divided out."""
    noise = level * condition.noise * np.sqrt(np.mean(np.abs(clean) ** 2))
    sensor = 1 / (1 - 1j * LOW_CUT / frequency) if condition.low_cut else 1
    source = (1 + condition.strength) * np.exp(1j * np.radians(condition.phase))
    real, imaginary = noise * tools.noise(rng, (2, *clean.shape), condition.correlation)
    data = clean * source * sensor + real + 1j * imaginary
    unknown = condition.declared and condition.stated_noise != 1
    stated = {"noise": None if unknown else noise * condition.stated_noise}
    return data / sensor if condition.declared else data, stated | condition.doubts()


def probed(
    layers: Layers, level: float, condition: Condition, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    clean = helmholtz.layered(*layers, TONES, WAVENUMBER)
    data, stated = recorded(clean, TONES[:, None], level, condition, rng)
    return data, stated | {"wavenumber": WAVENUMBER}


def judged(result: Result[Medium], layers: Layers, start: Medium | None = None) -> Trial:
    """Every layer that begins below the top one."""
    value, std = (np.array([medium.speed, medium.density]) for medium in (result.value, result.std))
    thickness = np.maximum(result.value.thickness, THINNEST)
    below = np.append(0, np.cumsum(thickness)) > 0.9 * TOP
    below[1:] |= start is not None
    first = start and on_cells((start.thickness, start.speed, start.density), thickness)
    flags = {"ok": result.ok, "valid": result.valid, "reach": below}
    return compare(value, on_cells(layers, thickness), std=std, start=first, **flags)


def invert(condition: Condition, rng: np.random.Generator, slowest: float = 0.0) -> Trial:
    """Speed changes by `slowest` to 1% at each of four interfaces. A fine truth adds beds."""
    layers = blocks(rng, 3, np.array([[slowest, 0.01], [-0.08, 0.08]]))
    if condition.fine:
        # The method needs speeds that vary little, and none far below the top's.
        thickness, _, density = beds(rng, BED, condition.log)
        speed, background = on_cells(layers, thickness)
        layers = thickness, speed, density * (1 if condition.log else background / ROCK[1])
    data, stated = probed(layers, 0.002, condition, rng)
    speed, density = ROCK[:, 0] * (1 + condition.top)
    grid = {"dz": DZ, "layers": round((TOP + DEPTH) / DZ)}
    result = harmonic.invert(data, TONES, top_speed=speed, top_density=density, **grid, **stated)
    return judged(result, layers)


def fitted(
    layers: Layers, start: np.ndarray, condition: Condition, rng: np.random.Generator, **known: Any
) -> Trial:
    data, stated = probed(layers, 0.02, condition, rng)
    thickness, speed, density = start
    speed[0], density[0] = ROCK[:, 0] * (1 + condition.top)
    if condition.poor_start and condition.declared:
        stated["prior_std"] = 0.2
    medium = Medium(thickness, speed, density)
    return judged(harmonic.fit(data, TONES, medium, **stated, **known), layers, medium)


def fit_blocks(condition: Condition, rng: np.random.Generator) -> Trial:
    """A few thick layers, from a start 2% off, or 8% if poor."""
    layers = blocks(rng, 3, np.array([[-0.08, 0.08], [-0.08, 0.08]]))
    size = 0.08 if condition.poor_start else 0.02
    start = [field * np.exp(size * rng.standard_normal(len(field))) for field in layers]
    return fitted(layers, start, condition, rng, fit_thickness=True)


def fit_grid(condition: Condition, rng: np.random.Generator, **known: float) -> Trial:
    """On a grid, from the truth smoothed over three cells."""
    layers = beds(rng, BED if condition.fine else CELL, condition.log)
    thickness = np.append(TOP, np.full(round(DEPTH / CELL), CELL))
    start = [thickness, *tools.smoothed(on_cells(layers, thickness), 3)]
    return fitted(layers, start, condition, rng, typical_step=0.05, **known)


def swept(
    condition: Condition, rng: np.random.Generator, damping: float
) -> tuple[Layers, np.ndarray, dict[str, Any]]:
    """Three interfaces of 5 to 15%, across which damping changes by up to `damping`.

    A fine truth has beds of 1% in speed between them, or a real log's own.
    """
    thickness = rng.uniform(150, 300, 3)
    steps = rng.uniform(0.05, 0.15, 3) * rng.choice([-1, 1], 3)
    speed = ROCK[0] * np.exp(np.cumsum(np.append(0, steps)))
    layers = thickness, speed, DAMPING + np.append(0, rng.uniform(-damping, damping, 3))
    if condition.fine:
        count = round(thickness[1:].sum() / BED)
        if condition.log:
            ripple = tools.real_log(rng, count, BED)[0]
            ripple /= tools.smoothed(ripple, 50)
        else:
            ripple = np.exp(0.01 * tools.fine_series(rng, (count,), 4 / BED))
        thickness = np.append(thickness[0], np.full(count, thickness[1:].sum() / count))
        fields = on_cells(layers, thickness)
        layers = thickness, fields[0] * np.pad(ripple, 1, constant_values=1), fields[1]
    field, stated = recorded(BAND * damped.scattered(*layers, SWEEP), SWEEP, 0.02, condition, rng)
    speed, damping = np.array([ROCK[0, 0], DAMPING]) * (1 + condition.top)
    return layers, field, stated | {"top_speed": speed, "top_damping": damping, "corners": CORNERS}


def born_image(condition: Condition, rng: np.random.Generator) -> Trial:
    """The truth is the reflection coefficients through the band, each at its travel time."""
    (thickness, speed, _), field, stated = swept(condition, rng, 0.0)
    times = np.arange(0.1, 0.8, 0.008)
    lags = times[:, None] - 2 * np.cumsum(thickness / speed[:-1])
    pulses = np.cos(2 * np.pi * lags[..., None] * SWEEP) @ BAND / BAND.sum()
    truth = pulses @ (np.diff(speed) / (speed[1:] + speed[:-1]))
    result = born.invert(field, SWEEP, times * stated["top_speed"] / 2, **stated)
    flags = {"ok": result.ok, "valid": result.valid, "scale": np.abs(truth).max()}
    return compare(result.value.reflectivity, truth, std=result.std.reflectivity, **flags)


def born_fit(condition: Condition, rng: np.random.Generator, estimated: bool = False) -> Trial:
    """The speeds below the top."""
    layers, field, stated = swept(condition, rng, 1.0)
    result = born.fit(field, SWEEP, layers=4, **stated | ({"noise": None} if estimated else {}))
    truth = on_cells(layers, np.maximum(result.value.thickness, THINNEST))[0]
    flags = {"ok": result.ok, "valid": result.valid, "reach": np.arange(4) > 0}
    return compare(result.value.speed, truth, std=result.std.speed, **flags)


NOISY, EXACT = named()[:2], named()[:4]
NO_START = named(without=("poor start",))
IMAGED = named(without=("poor start", "understated, declared", "top, declared"))
METHODS = [
    Method("harmonic.invert", invert, NO_START, 24, ("fine", "phase"), tested_media=16),
    Method("harmonic.invert, slow layers", functools.partial(invert, slowest=-0.08), NOISY, 24),
    Method("harmonic.fit, thick layers", fit_blocks, named(without=("fine", "log")), 24),
    Method("harmonic.fit, grid", fit_grid, EXACT, 24),
    Method("harmonic.fit, grid, prior_std", functools.partial(fit_grid, prior_std=0.05), EXACT, 24),
    Method("born.invert", born_image, IMAGED, 24, tested=("log",), tested_media=12),
    Method("born.fit", born_fit, NO_START, 24, tested=("strength, declared",), tested_media=8),
    Method("born.fit, noise unknown", functools.partial(born_fit, estimated=True), EXACT, 24),
]
