"""Many two-angle inversions under vmap, against a NumPy loop over the mass-depth method."""

import time
from dataclasses import dataclass

import jax
import numpy as np

from experiments._harness import print_table, run, timed
from jaxinv.acoustic import oblique
from tests.oracles import plane_waves


@dataclass
class Config:
    inversions: int
    looped: int  # how many of them the NumPy loop is timed on
    samples: int
    dt: float
    slowness: list[float]
    dz: float
    layers: int
    noise: float


def numpy_density(traces: np.ndarray, config: Config, speed: float, density: float) -> np.ndarray:
    """The bare method, without matched resolutions, turning points or `std`."""
    slowness, samples = np.array(config.slowness), traces.shape[1]
    masses, admittances = [], []
    for trace, one in zip(traces, slowness, strict=True):
        down, up, reflection = np.eye(1, samples)[0], trace, np.empty(samples)
        for sample in range(samples):
            reflection[sample] = first = up[0] / down[0]
            down, up = (down - first * up)[:-1], (up - first * down)[1:]
        top = density / np.sqrt(speed**-2 - one**2)
        impedance = top * np.cumprod((1 + reflection) / (1 - reflection))
        masses.append((np.cumsum(impedance) - impedance / 2) * config.dt / 2)
        admittances.append(1 / impedance)
    other = np.interp(masses[0], masses[1], admittances[1])
    volume = np.sqrt((admittances[0] ** 2 - other**2) / np.diff(slowness**2))
    depth = np.cumsum(np.diff(masses[0], prepend=0) * volume)
    return np.interp((np.arange(config.layers) + 0.5) * config.dz, depth, 1 / volume)


def main(config: Config) -> None:
    _, speed, density = plane_waves.THESIS
    clean = plane_waves.traces(plane_waves.THESIS, config.slowness, config.dt, config.samples)
    draws = np.random.default_rng(0).standard_normal((config.inversions, *clean.shape))
    traces = clean + config.noise * draws

    def invert(traces: jax.Array) -> object:
        top = {"top_speed": speed[0], "top_density": density[0]}
        grid = {"dt": config.dt, "dz": config.dz, "layers": config.layers}
        return oblique.invert(traces, config.slowness, **top, **grid)

    ours = timed(jax.jit(jax.vmap(invert)), jax.numpy.asarray(traces), repeats=5)
    begin = time.perf_counter()
    looped = [numpy_density(one, config, speed[0], density[0]) for one in traces[: config.looped]]
    loop = (time.perf_counter() - begin) * config.inversions / config.looped
    difference = np.abs(ours.output.value.density[: config.looped] / np.array(looped) - 1).max()
    print_table(
        f"{config.inversions} inversions of 2 × {config.samples} samples",
        ["NumPy loop (s)", "jaxinv (s)", "ratio", "first call (s)", "largest difference"],
        [[loop, ours.best, loop / ours.best, ours.first, float(difference)]],
    )


if __name__ == "__main__":
    run(main, Config)
