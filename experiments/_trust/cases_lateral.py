"""Plane waves over dipping bodies. The data come from the pseudospectral solver.

The top speed and density are 1, and so is the height of a cell. The fine beds are flat.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv.lateral import density, oblique, speed, waves
from tests.oracles.pseudospectral import plane_wave

TRACES, DX, SAMPLES, DT = 16, 6.0, 32, 2.0
WIDTH = 1.5  # of the low-pass, in samples
WAVELET = (
    np.exp(-0.5 * (np.arange(-SAMPLES, SAMPLES + 1) / WIDTH) ** 2) / np.sqrt(2 * np.pi) / WIDTH
)
TAPS = slice(SAMPLES - 9, SAMPLES + 10)  # those that matter, which shortens a simulation
NOISE = 0.005  # of the peak
FINER = 4  # beds to a cell
METRES = 2.0  # to a cell, for a real log
LOW_CUT = 0.004  # cycles a sample: a twenty-fifth of the low-pass's corner
REACHED = 26  # cells: the rest lie under the last half wavelet
DEPTHS = (np.arange(2 * FINER * SAMPLES) + 0.5) / FINER
SLOWNESS = (0.0, 0.5)

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Rock(NamedTuple):
    speed: Field
    density: Field


@functools.cache
def rock(seed: int, fine: bool, log: bool, unknown: str) -> Rock:
    rng = np.random.default_rng(seed)
    bodies = rng.uniform([-1, 0, 10, 8, 2.5, -0.2], [1, TRACES * DX, 22, 18, 4, 0.2], (2, 2, 6))
    beds = fine * tools.fine_rock(rng, len(DEPTHS), 2.0 * FINER)[::2] * [[0.5], [1.0]]
    if log:
        beds = np.log(tools.real_log(rng, len(DEPTHS), METRES / FINER))
        beds -= beds[:, : FINER * SAMPLES].mean(axis=1, keepdims=True)
    # The solver samples the medium at points, so the beds are rounded to its grid.
    beds = ndimage.gaussian_filter1d(beds, 1.0) * -np.expm1(-((DEPTHS / 4) ** 2))

    def field(which: int, contrast: float) -> Field:
        def at(x: np.ndarray, z: np.ndarray) -> np.ndarray:
            total = np.interp(z, DEPTHS, beds[which], left=0)
            for size, centre, depth, wide, thick, dip in bodies[which]:
                angle = 2 * np.pi * (x - centre) / (TRACES * DX)
                radius = TRACES * DX / (2 * np.pi)
                below = (z - depth - dip * radius * np.sin(angle)) / thick
                shape = (np.cos(angle) - 1) * (radius / wide) ** 2 - below**2 / 2
                total = total + contrast * size * np.exp(shape) * (z > 0)
            return np.exp(total * (contrast > 0))

        return at

    return Rock(field(0, 0.08 * (unknown != "density")), field(1, 0.2 * (unknown != "speed")))


@functools.cache
def recorded(medium: Rock, slowness: float, fine: bool) -> np.ndarray:
    options = {"dt": DT, "samples": SAMPLES, "width": WIDTH * DT, "slowness": slowness}
    line = [DX * np.arange(TRACES)]
    return plane_wave(medium.density, medium.speed, line, dz=0.5 if fine else 1.0, **options)


def cells(field: Field) -> np.ndarray:
    points = field(*np.meshgrid(DX * np.arange(TRACES), DEPTHS[: FINER * SAMPLES], indexing="ij"))
    return np.exp(np.log(points).reshape(TRACES, SAMPLES, FINER).mean(axis=2))


def survey(
    condition: Condition, rng: np.random.Generator, unknown: str
) -> tuple[Rock, np.ndarray, dict[str, Any]]:
    """The medium, its traces at each slowness, and what the user says of them."""
    medium = rock(int(rng.integers(2**31)), condition.fine, condition.log, unknown)
    angles = SLOWNESS if unknown == "both" else SLOWNESS[:1]
    traces = np.stack([recorded(medium, slowness, condition.fine) for slowness in angles])
    noise = NOISE * condition.noise * np.abs(traces).max()
    traces, wavelet = (1 + condition.strength) * traces, WAVELET
    if condition.phase:
        traces = tools.rotated(traces, condition.phase)
    if condition.low_cut:
        traces = tools.low_cut(traces, LOW_CUT)
        wavelet = tools.low_cut(WAVELET, LOW_CUT) if condition.declared else WAVELET
    traces = traces + noise * tools.noise(rng, traces.shape, condition.correlation)
    unstated = condition.declared and condition.stated_noise != 1
    stated = {"noise": None if unstated else noise * condition.stated_noise, "wavelet": wavelet}
    return medium, traces, stated


def doubts(condition: Condition) -> dict[str, float]:
    """Traced zeros say what None does, and let one compiled program serve every condition."""
    names = ["noise_correlation", "wavelet_std", "phase_std", "top_std"]
    return dict.fromkeys(names, np.float64(0)) | condition.doubts()


@functools.cache
def compiled(method: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    return jax.jit(functools.partial(method, dx=DX, dt=DT, periodic=True, **fixed))


def judged(found: Any, value: Any, std: Any, truth: np.ndarray, start: Any = None) -> Trial:
    reach = np.arange(SAMPLES) < REACHED
    return compare(value, truth, std=std, ok=found.ok, valid=found.valid, reach=reach, start=start)


def strip_density(condition: Condition, rng: np.random.Generator) -> Trial:
    medium, traces, stated = survey(condition, rng, "density")
    top = {"speed": 1.0, "top_density": 1 + condition.top}
    found = compiled(density.invert)(traces[0], **top, **stated, **doubts(condition))
    return judged(found, found.value, found.std, cells(medium.density))


def strip_speed(condition: Condition, rng: np.random.Generator) -> Trial:
    medium, traces, stated = survey(condition, rng, "speed")
    top = {"top_speed": 1 + condition.top, "dz": 1.0}
    found = compiled(speed.invert)(traces[0], **top, **stated, **doubts(condition))
    return judged(found, found.value, found.std, cells(medium.speed))


def strip_both(condition: Condition, rng: np.random.Generator) -> Trial:
    medium, traces, stated = survey(condition, rng, "both")
    top = {"top_speed": 1 + condition.top, "top_density": 1 + condition.top, "dz": 1.0}
    found = compiled(oblique.invert, slowness=SLOWNESS)(
        traces, **top, **stated, **doubts(condition)
    )
    value, std = (np.stack([each.speed, each.density]) for each in (found.value, found.std))
    return judged(found, value, std, np.stack([cells(field) for field in medium]))


def strip_impedance(condition: Condition, rng: np.random.Generator) -> Trial:
    """Trace by trace. The truth is at the vertical travel time under each receiver."""
    medium, traces, stated = survey(condition, rng, "both")
    top = {"top_speed": 1.0, "top_density": 1 + condition.top}
    found = compiled(oblique.impedance)(traces[0], **top, **stated, **doubts(condition))
    speeds, densities = (
        f(*np.meshgrid(DX * np.arange(TRACES), DEPTHS, indexing="ij")) for f in medium
    )
    times, edges = np.cumsum(1 / speeds, axis=1)[:, :-1] / FINER, np.arange(SAMPLES + 1)
    truth = [
        tools.cell_average(*pair, edges) for pair in zip(speeds * densities, times, strict=True)
    ]
    return judged(found, found.value, found.std, np.array(truth))


def fit_density(condition: Condition, rng: np.random.Generator) -> Trial:
    """The start is the default, stripped apart so as to be scored. A poor one is uniform."""
    medium, traces, stated = survey(condition, rng, "density")
    top = {"top_density": 1 + condition.top}
    start = compiled(density.invert, speed=1.0)(traces[0], **top).value
    if condition.low_cut and condition.declared:
        known = stated | doubts(condition) | {"speed": 1.0}
        start = compiled(density.invert)(traces[0], **top, **known).value
    else:
        stated["wavelet"] = WAVELET[TAPS]
    if condition.poor_start:
        start = np.ones_like(start)
    stated["prior_std"] = 0.1 if condition.poor_start and condition.declared else 0.02
    fit = compiled(waves.fit, top_speed=1.0)
    found = fit(traces[0], waves.Medium(1.0, start), **top, **stated, **doubts(condition))
    return judged(found, found.value.density, found.std.density, cells(medium.density), start)


def fit_both(condition: Condition, rng: np.random.Generator) -> Trial:
    medium, traces, stated = survey(condition, rng, "both")
    known = {"slowness": SLOWNESS, "top_speed": 1.0, "top_density": 1.0}
    start = compiled(oblique.invert, **known)(traces).value
    fit = compiled(waves.fit, unknown="both", **known)
    found = fit(traces, start, noise=stated["noise"], wavelet=WAVELET[TAPS])
    value, std, first = (np.stack([m.speed, m.density]) for m in (found.value, found.std, start))
    return judged(found, value, std, np.stack([cells(field) for field in medium]), first)


FITTING = named(without=("understated, declared",))  # the fit needs a noise
STRIPPING = named(without=("poor start",))
METHODS = [
    Method("lateral.density.invert", strip_density, STRIPPING, 4, ("high noise",)),
    Method("lateral.speed.invert", strip_speed, STRIPPING, 4),
    Method("lateral.oblique.invert", strip_both, STRIPPING, 4),
    Method("lateral.oblique.impedance", strip_impedance, STRIPPING, 4),
    Method("waves.fit, density", fit_density, FITTING, 3),
    Method("waves.fit, both", fit_both, FITTING[:4], 3),
]
