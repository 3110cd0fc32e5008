"""Send each real well to a trace and back, and compare the error estimates with Monte Carlo."""

import dataclasses

import jax
import numpy as np

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import io
from jaxinv.acoustic import normal, well
from jaxinv.core import lattice
from jaxinv.plot._style import BASELINE, ESTIMATE, TRUTH, panels


@dataclasses.dataclass
class Config:
    wells: list[str]
    blockings: list[float]  # seconds
    noises: list[float]  # on the first well, at the first blocking
    draws: int
    seed: int


def blocked(name: str, dt: float) -> jax.Array:
    log = io.read_las(data_file(name))
    return well.to_layers(log.depth, log.vp, log.density, dt=dt).impedance


def main(config: Config) -> None:
    invert = jax.jit(normal.invert)
    rows = []
    for name in config.wells:
        for dt in config.blockings:
            impedance = blocked(name, dt)
            result = invert(normal.forward(impedance), top=impedance[0])
            bound = lattice.condition(normal.reflectivity(impedance))[-1]
            error = np.abs(result.value / impedance - 1).max()
            rows.append([name, 1e3 * dt, len(impedance), error, result.stats["condition"], bound])
    header = ["well", "dt, ms", "layers", "largest error", "growth of errors", "bound (5-1)"]
    print_table("To a trace and back", header, rows)

    r = normal.reflectivity(blocked(config.wells[0], config.blockings[0]))
    draws = np.random.default_rng(config.seed).standard_normal((config.draws, len(r)))
    time = config.blockings[0] * np.arange(len(r))
    figure, (axis,) = panels()
    rows = []
    for noise in config.noises:
        result = jax.jit(lattice.strip)(lattice.forward(r) + noise * draws, noise=noise)
        error, valid = np.asarray(result.value - r), np.asarray(result.valid)
        covered = (np.abs(error) < 2 * result.std)[valid].mean()
        rows.append([noise, valid.mean(), covered])
        if len(rows) == 1:
            axis.semilogy(time, error.std(0) / noise, label=f"{config.draws} draws", **TRUTH)
            axis.semilogy(time, result.std[0] / noise, label="std", **ESTIMATE)
    axis.semilogy(time, lattice.condition(r), label="lattice.condition", **BASELINE)
    axis.set(xlabel="two-way time (s)", ylabel="error in r / noise", ylim=(0.8, 30))
    axis.legend()
    print_table("With noise", ["noise", "share valid", "of those, within 2 std"], rows)
    save_figure(figure, "lattice_wells")


if __name__ == "__main__":
    run(main, Config)
