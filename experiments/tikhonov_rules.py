"""Deblurring with α chosen by each of the three rules."""

from dataclasses import dataclass

import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv.core import tikhonov
from jaxinv.plot._style import TRUTH, panels


@dataclass
class Config:
    samples: int
    blur: float
    noise: float
    seed: int


def main(config: Config) -> None:
    depth = np.linspace(0, 1, config.samples)
    truth = 1 + np.exp(-(((depth - 0.3) / 0.06) ** 2)) + 0.5 * np.sin(6 * depth)
    blur = np.exp(-(np.subtract.outer(depth, depth) ** 2) / (2 * config.blur**2))
    blur /= blur.sum(axis=1, keepdims=True)
    data = blur @ truth + np.random.default_rng(config.seed).normal(0, config.noise, depth.size)
    roughness = np.diff(np.eye(depth.size), axis=0)

    figure, (curve, model) = panels(1, 2, size=(8, 3.2))
    sweep = tikhonov.solve(blur, data, alpha=np.geomspace(1e-7, 1e3, 80), roughness=roughness)
    curve.loglog(sweep.stats["misfit"], sweep.stats["norm"], **TRUTH)
    curve.set(xlabel="rms misfit", ylabel="‖Lx‖")
    model.plot(depth, truth, label="truth", **TRUTH)
    errors = np.sqrt(np.mean((np.asarray(sweep.value) - truth) ** 2, axis=1))
    rows = [["best of the sweep", np.asarray(sweep.stats["alpha"])[errors.argmin()], errors.min()]]
    for rule in ("gcv", "lcurve", "discrepancy"):
        result = tikhonov.solve(blur, data, alpha=rule, roughness=roughness, noise=config.noise)
        value = np.asarray(result.check().value)
        curve.plot(result.stats["misfit"], result.stats["norm"], "o")
        model.plot(depth, value, label=rule, linewidth=1.1)
        rows.append([rule, float(result.stats["alpha"]), np.sqrt(np.mean((value - truth) ** 2))])
    model.set(xlabel="depth", ylabel="x")
    model.legend()
    print_table("Choice of α", ["rule", "α", "rms error"], rows)
    save_figure(figure, "tikhonov_rules")


if __name__ == "__main__":
    run(main, Config)
