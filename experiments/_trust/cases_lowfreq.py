"""Layers and buried boxes. The data are sums over jumps, and fluxes through faces."""

import functools
from typing import Any

import jax
import numpy as np

from experiments._lowfreq_cases import all_pairs
from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv.lowfreq import inclusion, layers
from tests.oracles.lowfreq import box_data, layer_data

DEPTH, BEDS = 3.0, 120
WAVENUMBER = np.geomspace(0.05, 10, 80)
STEEP = np.linspace(0.25, 20, 80)  # peeling needs larger ones
LAYER_NOISE = 1e-4  # indices are about 5
BED_STD = 0.03
METRES = 100.0  # to the unit of length, for a real log

PAIRS = all_pairs(side=5, reach=6.0)
REGION = inclusion.Box([-4.0, -4.0, 0.5], [4.0, 4.0, 6.5])
PIECES = 4  # along each side of a box whose contrast varies
CONTRAST_STD = 0.1
CELLS = 6

# Traced zeros say what None does, so that one compiled program serves every condition.
FIT = jax.jit(functools.partial(layers.fit, wavenumber=WAVENUMBER, depth=DEPTH))
FIND = jax.jit(lambda data, **stated: inclusion.find(data, *PAIRS, REGION, **stated))


def stack(condition: Condition, rng: np.random.Generator, count: int) -> tuple[Any, Any]:
    """The thicknesses and indices of layers, with thin beds within them if the truth is fine."""
    thickness = rng.uniform(0.6, 1.4, count) * 1.5 ** np.arange(count)
    thickness *= DEPTH / thickness.sum()
    index = 5 * np.exp(np.cumsum(rng.uniform(0.2, 0.6, count) * rng.choice([-1, 1], count)))
    if not condition.fine:
        return thickness, index
    beds = np.full(BEDS, DEPTH / BEDS)
    if condition.log:
        speed = tools.real_log(rng, BEDS, METRES * beds[0])[0]
        return beds, 5 * (speed.mean() / speed) ** 2
    blocks = tools.cell_average(index, np.cumsum(thickness)[:-1], np.linspace(0, DEPTH, BEDS + 1))
    return beds, blocks * np.exp(BED_STD * tools.fine_series(rng, (BEDS,), 4.0))


def stated_noise(condition: Condition, noise: float) -> float:
    return (
        0.0
        if condition.declared and condition.stated_noise != 1
        else noise * condition.stated_noise
    )


def judged_layers(found: Any, thickness: np.ndarray, index: np.ndarray) -> Trial:
    """Layer by layer if the count is right, or else each index against the mean over its layer."""
    used = np.asarray(found.value.thickness) > 0
    value, std, valid = jax.tree.map(
        lambda x: np.asarray(x)[used], (found.value, found.std, found.valid)
    )
    if used.sum() == len(index):
        value, std = (np.append(each.index, each.thickness) for each in (value, std))
        return compare(
            value, np.append(index, thickness), std=std, ok=found.ok, valid=np.tile(valid, 2)
        )
    edges, ends = (np.cumsum(np.append(0, each)) for each in (value.thickness, thickness))
    means = (
        np.diff(np.interp(edges, ends, np.cumsum(np.append(0, index * thickness))))
        / value.thickness
    )
    return compare(value.index, means, std=std.index, ok=found.ok, valid=valid)


def fit_layers(condition: Condition, rng: np.random.Generator) -> Trial:
    thickness, index = stack(condition, rng, rng.integers(2, 5))
    noise = LAYER_NOISE * condition.noise
    data = (1 + condition.strength) * layer_data(thickness, index, WAVENUMBER)
    data += noise * tools.noise(rng, data.shape, condition.correlation)
    doubts = dict.fromkeys(["wavelet_std", "noise_correlation"], np.float64(0)) | condition.doubts()
    found = FIT(data, noise=stated_noise(condition, noise), **doubts)
    return judged_layers(found, thickness, index)


def peel_layers(condition: Condition, rng: np.random.Generator) -> Trial:
    thickness, index = stack(condition, rng, 2)
    noise = 1e-8 * condition.noise
    data = layer_data(thickness, index, STEEP) + noise * tools.noise(rng, STEEP.shape)
    found = layers.peel(data, STEEP, depth=DEPTH, layers=2, noise=noise * condition.stated_noise)
    return judged_layers(found, thickness, index)


@functools.cache
def buried(seed: int, fine: bool) -> tuple[inclusion.Box, np.ndarray, float, np.ndarray]:
    """A box, its centroid, its strength and its data. A fine one's contrast varies about 1."""
    rng = np.random.default_rng(seed)
    centre, sides = rng.uniform([-2, -2, 2], [2, 2, 4]), 1.2 * np.exp(0.3 * rng.normal(size=3))
    pieces = PIECES if fine else 1
    corners = centre + sides * (np.indices([pieces] * 3).reshape(3, -1).T / pieces - 0.5)
    contrast = 1 + fine * CONTRAST_STD * rng.normal(size=len(corners))
    data = contrast @ [box_data(c, c + sides / pieces, *PAIRS, order=12 // pieces) for c in corners]
    centroid = contrast @ (corners + sides / pieces / 2) / contrast.sum()
    box = inclusion.Box(centre - sides / 2, centre + sides / 2)
    return box, centroid, contrast.mean() * sides.prod(), data


def located(condition: Condition, rng: np.random.Generator, noise: float) -> tuple[Any, ...]:
    *truth, data = buried(int(rng.integers(2**31)), condition.fine)
    noise *= condition.noise
    data = (1 + condition.strength) * data * (1 + noise * tools.noise(rng, data.shape))
    doubts = {"wavelet_std": np.float64(0)} | condition.doubts()
    return FIND(data, noise=stated_noise(condition, noise), **doubts), *truth


def find_centre(condition: Condition, rng: np.random.Generator) -> Trial:
    """At 1% noise: the centre over its depth, and the strength. They have no `valid`."""
    found, _, centroid, strength = located(condition, rng, 0.01)
    value = np.append(found.value.centre, found.stats["strength"])
    std = np.append(found.stats["centre_std"], found.stats["strength_std"])
    truth, scale = np.append(centroid, strength), [centroid[2]] * 3 + [strength]
    return compare(value, truth, std=std, ok=found.ok, valid=True, scale=np.array(scale))


def find_faces(condition: Condition, rng: np.random.Generator) -> Trial:
    """At 0.1% noise: each face over its side."""
    found, box, _, _ = located(condition, rng, 0.001)
    value, truth, std, valid = (
        np.append(each.lower, each.upper) for each in (found.value, box, found.std, found.valid)
    )
    return compare(value, truth, std=std, ok=found.ok, valid=valid, scale=np.tile(box.sides, 2))


def image(condition: Condition, rng: np.random.Generator) -> Trial:
    """At 1% noise, in units of the body's contrast. The truth is its share of each cell."""
    box, _, _, data = buried(int(rng.integers(2**31)), False)
    noise = 0.01 * condition.noise
    data = data * (1 + noise * tools.noise(rng, data.shape))
    options = {"cells": CELLS, "alpha": "gcv", "noise": noise * condition.stated_noise}
    found = inclusion.image(data, *PAIRS, REGION, **options)
    edges = np.linspace(REGION.lower, REGION.upper, CELLS + 1)
    shares = np.diff(np.clip(edges, box.lower, box.upper), axis=0) / np.diff(edges, axis=0)
    truth, std = np.einsum("i,j,k", *shares.T), found.std.contrast
    return compare(found.value.contrast, truth, std=std, ok=found.ok, valid=found.valid, scale=1.0)


# Neither fit needs a start, and their data have no phase, band or top.
LAYERS = named(without=("phase", "low cut", "top", "poor start"))
BODIES = named(without=("phase", "low cut", "top", "poor start", "log", "correlated"))
PLAIN = ("low noise", "high noise")
METHODS = [
    Method("lowfreq.layers.fit", fit_layers, LAYERS, 8),
    Method("lowfreq.layers.peel", peel_layers, PLAIN, 40),
    Method("inclusion.find, centre", find_centre, BODIES, 20),
    Method("inclusion.find, faces", find_faces, BODIES, 20),
    Method("inclusion.image", image, PLAIN, 20),
]
