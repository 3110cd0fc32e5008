"""Normal incidence: 0.64 s of rock at 4 ms, cut from a longer medium under a uniform top."""

import functools
from typing import Any

import numpy as np

from experiments._trust import Condition, Method, Trial, compare, named, tools
from jaxinv.acoustic import normal
from jaxinv.core import lattice
from tests.oracles import goupillaud, seismic

DT, SAMPLES, BELOW, TOP = 0.004, 160, 24, 16  # the last three in samples
FINER = 4
NOISE = 0.02  # of the data's rms
CORNER = 3.0 * DT  # of the sensor's low cut: 3 Hz, first order
WIDTH = 12.0  # samples, of the prior's smoothing
GOOD_PRIOR, POOR_PRIOR = 0.01, 0.1  # its rms error; the first is the default `prior_noise`


def medium(condition: Condition, rng: np.random.Generator, blocky: bool) -> np.ndarray:
    """The impedance at FINER times the data's rate. Unless fine, it is uniform in a sample."""
    count = (SAMPLES + BELOW - TOP) * FINER
    if condition.log:
        vp, density = tools.real_log(rng, 4000, 0.25)
        times = np.cumsum(2 * 0.25 / vp)
        edges = np.linspace(0, min(times[-1], count * DT / FINER), count + 1)
        log = np.log(tools.cell_average(vp * density, times[:-1], edges))
    elif blocky:
        depths = np.sort(rng.choice(count // 16, 8, replace=False)) * 16 + rng.integers(4, size=8)
        depths -= 0 if condition.fine else depths % FINER
        log = np.cumsum(rng.uniform(-0.3, 0.3, 9))[np.searchsorted(depths, range(count), "right")]
    else:
        # Beds, and the formations that they make up.
        log = sum(rng.uniform(0.04, 0.1) * tools.fine_series(rng, (count,), x) for x in (3, 40))
        log = log if condition.fine else np.repeat(log.reshape(-1, FINER).mean(axis=1), FINER)
    return 5e6 * np.exp(np.append(np.zeros(TOP * FINER), log - log[: 2 * FINER].mean()))


def cells(impedance: np.ndarray) -> np.ndarray:
    return np.exp(np.log(impedance).reshape(-1, FINER).mean(axis=1))


def bell(finer: int = 1) -> np.ndarray:
    """A low-pass source, 1.2 samples wide."""
    return np.exp(-0.5 * (np.arange(-16 * finer, 16 * finer + 1) / (1.2 * finer)) ** 2) / 3


def recorded(
    clean: np.ndarray, wavelet: np.ndarray, condition: Condition, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """The trace, and what the user states of it."""
    noise = NOISE * condition.noise * clean.std()
    data = (1 + condition.strength) * tools.rotated(clean, condition.phase)
    if condition.low_cut:
        data = tools.low_cut(data, CORNER, order=1)
        if condition.declared:
            wavelet = tools.low_cut(np.pad(wavelet, 48), CORNER, order=1)
    data = data[:SAMPLES] + noise * tools.noise(rng, (SAMPLES,), condition.correlation)
    return data, {"wavelet": wavelet, "noise": noise * condition.stated_noise} | condition.doubts()


def strip(condition: Condition, rng: np.random.Generator) -> Trial:
    r = goupillaud.reflectivity(cells(medium(condition, rng, blocky=False)))[:SAMPLES]
    clean = goupillaud.response(r)
    noise = NOISE * condition.noise * clean.std()
    result = lattice.strip(clean + noise * rng.standard_normal(SAMPLES), noise=noise)
    return compare(result.value, r, std=result.std, ok=result.ok, valid=result.valid, scale=1.0)


def invert(condition: Condition, rng: np.random.Generator) -> Trial:
    truth = medium(condition, rng, blocky=False)
    clean = seismic.trace(truth, finer=FINER, wavelet=bell(FINER))
    data, known = recorded(clean, bell(), condition, rng)
    result = normal.invert(data, top=truth[0] * (1 + condition.top), **known)
    flags = {"ok": result.ok, "valid": result.valid}
    return compare(result.value, cells(truth)[:SAMPLES], std=result.std, **flags)


def fit(
    condition: Condition, rng: np.random.Generator, blocky: bool = False, **options: Any
) -> Trial:
    fine = medium(condition, rng, blocky)
    truth, prior = cells(fine)[:SAMPLES], tools.smoothed(cells(fine), WIDTH)[:SAMPLES]
    clean = seismic.trace(fine, finer=FINER, multiples=options.get("multiples", True))
    data, known = recorded(clean, seismic.ricker(), condition, rng)
    level, tilt = rng.standard_normal(2) / np.sqrt([2, 2 / 3])
    size = POOR_PRIOR if condition.poor_start else GOOD_PRIOR
    prior = prior * np.exp(size * (level + tilt * np.linspace(-1, 1, SAMPLES)))
    if condition.poor_start and condition.declared:
        known["prior_noise"] = size
    if condition.top:
        known["top"] = truth[0] * (1 + condition.top)
    result = normal.fit(data, prior, prior_width=WIDTH, **known, **options)
    flags = {"ok": result.ok, "valid": result.valid, "reach": np.arange(SAMPLES) >= TOP}
    return compare(result.value, truth, std=result.std, start=prior, **flags)


FITS = named(without=("understated, declared",))  # `noise` is always stated
blocky_fit = functools.partial(fit, penalty="blocky", multiples=False)
METHODS = [
    Method("lattice.strip", strip, FITS[:2], 24, tested=("high noise",)),
    Method(
        "normal.invert",
        invert,
        named(without=("understated, declared", "poor start")),
        24,
        tested=("fine", "strength, declared"),
        tested_media=12,
    ),
    Method("normal.fit", fit, FITS, 16, ("fine", "poor start, declared", "phase, declared"), 8),
    Method("normal.fit, primaries", functools.partial(fit, multiples=False), FITS[:4], 16),
    Method(
        "normal.fit, blocky", functools.partial(blocky_fit, blocky=True), FITS[:3], 16, ("fine",), 8
    ),
    Method("normal.fit, blocky on fine layering", blocky_fit, FITS[:4], 16, ("fine",), 8),
]
