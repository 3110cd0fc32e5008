"""What the learning studies share: simulated and real logs, and a tuned `normal.fit`."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from experiments._harness import data_file
from jaxinv import io
from jaxinv.acoustic import random, well

Logs = Float[np.ndarray, "log sample"]  # of ln Z

_MOST_FILLED = 0.1  # of a window, the share that may lie in gaps of the log


def simulated(seed: int, count: int, samples: int, dt: float) -> Logs:
    """Fine layering, thin streaks and thick beds, in formations that differ in roughness."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(math.log(low), math.log(high), (count, 1)))

    def beds(seconds: Any, values: np.ndarray) -> np.ndarray:
        index = np.cumsum(rng.random((count, samples)) < dt / seconds, axis=1)
        return np.take_along_axis(values, index.clip(max=samples - 1), axis=1)

    def one(key: Array, blueness: Array) -> Array:
        return jnp.log(random.impedance(key, samples, blueness=blueness, kurtosis=5.0))

    keys, shape = jax.random.split(jax.random.key(seed), count), (count, samples)
    layering = np.asarray(jax.jit(jax.vmap(one))(keys, rng.uniform(0.5, 1.3, count)))
    # Cemented streaks, which are hard, are commoner than coals.
    sign = rng.choice([1, -1], (count, 1), p=[0.75, 0.25])
    streaks = sign * between(0.005, 0.06) * beds(between(0.001, 0.006), rng.gamma(0.3, 2, shape))
    roughness = beds(0.08, rng.lognormal(0, 0.5, shape))
    fine = between(0.15, 0.7) * np.cumsum(roughness * np.diff(layering, prepend=0), axis=1)
    thick = between(0.01, 0.1) * beds(between(0.01, 0.1), rng.laplace(0, 1, shape))
    return fine + roughness * streaks + thick


def wells(names: Sequence[str], samples: int, dt: float, below: int = 0) -> tuple[Logs, np.ndarray]:
    """Windows that overlap by half or more, each with `below` more samples, and their wells."""
    windows, owners = [], []
    for name in names:
        if name.endswith(".csv"):
            table = np.genfromtxt(data_file(name), delimiter=",", names=True)
            curves = table["DEPTH"], table["VP"], table["RHO"]
        else:
            log = io.read_las(data_file(name))
            curves = log.depth, log.vp, log.density
        layers = well.to_layers(*curves, dt=dt)
        series = np.pad(np.log(layers.impedance), (0, below), "edge")
        last = len(layers.impedance) - samples
        for first in np.linspace(0, last, max(1 + round(2 * last / samples), 0)).astype(int):
            if first >= 0 and np.asarray(layers.filled)[first:][:samples].mean() < _MOST_FILLED:
                windows.append(series[first:][: samples + below] - series[first])
                owners.append(Path(name).stem)
    return np.array(windows), np.array(owners)


def blocked(fine: Logs, finer: int) -> Logs:
    return fine.reshape(len(fine), -1, finer).mean(axis=-1)


def for_blocks(wavelet: np.ndarray) -> np.ndarray:
    """The wavelet with which a blocked log gives the trace of the fine one.

    Blocking and differencing each weaken a frequency f by sinc f. A network would learn that, and
    the gain would be taken for knowledge of rock.
    """
    frequencies = np.fft.rfftfreq(len(wavelet))
    return np.fft.irfft(np.fft.rfft(wavelet) / np.sinc(frequencies) ** 2, len(wavelet))


def rms(error: Any) -> Any:
    return (error**2).mean(axis=-1) ** 0.5


def in_chunks(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """`function` of `size` rows at a time, so that one compiled program serves every batch."""
    count = len(jax.tree.leaves(batch)[0])
    chunks = np.arange(math.ceil(count / size) * size).clip(max=count - 1).reshape(-1, size)
    parts = [function(take(batch, rows)) for rows in chunks]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def take(batch: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], batch)


def tuned(error: Callable[..., float], **grids: Sequence[float]) -> dict[str, float]:
    """The keywords of least `error`, one at a time from the middle of each grid, twice over."""
    known: dict[tuple, float] = {}

    def remembered(best: dict[str, float], name: str, value: float) -> float:
        trial = best | {name: value}
        if (key := tuple(trial.values())) not in known:
            known[key] = error(**trial)
        return known[key]

    best = {name: grid[len(grid) // 2] for name, grid in grids.items()}
    for name, grid in itertools.chain(grids.items(), grids.items()):
        best[name] = min(grid, key=partial(remembered, best, name))
    return best
