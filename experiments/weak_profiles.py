"""Figures 3 to 6 of Blagovestchenskii, Kurylev and Zalipaev, with the interface found too."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv.lateral import weak
from jaxinv.plot import lateral_gradient
from tests.oracles.weak import DENSITY, Model, responses

ERRORS = ["σ₀, %", "n₁, % of peak", "h₀, steps", "h₁, %"]


@dataclass
class Config:
    wavenumbers: list[float]
    duration: float
    samples: list[int]
    noise: list[list[float]]
    trials: int
    seed: int


def main(config: Config) -> None:
    invert = partial(weak.invert, wavenumber=config.wavenumbers, top_slowness=1.0, density=DENSITY)
    rows = []
    for figure in (3, 4):
        for samples in config.samples:
            model, dt = Model(figure), config.duration / samples
            traces = responses(model, config.wavenumbers, dt=dt, samples=samples)
            errors = model.errors(invert(weak.Response(*traces), dt=dt).check().value)
            rows.append([figure, dt / 2, *errors * [100, 100, 2 / dt, 100]])
    print_table("Largest errors without noise", ["figure", "step in y", *ERRORS], rows)

    model, samples = Model(5), config.samples[1]
    dt = config.duration / samples
    traces = responses(model, config.wavenumbers, dt=dt, samples=samples)
    # The pulse from the interface grows as the step shrinks, so it is left out of the peak.
    arrival = np.abs(np.diff(traces[0, 0])).argmax()
    peak = np.abs(traces[..., np.abs(np.arange(samples) - arrival) > 10]).max(axis=(1, 2))
    rng, rows = np.random.default_rng(config.seed), []
    for levels in config.noise:
        noise, trials = peak * levels, []
        for _ in range(config.trials):
            noisy = traces + noise[:, None, None] * rng.standard_normal(traces.shape)
            result = invert(weak.Response(*noisy), dt=dt, noise=noise).check()
            truth = model.at(result.value.depths)[1]
            rms = np.sqrt(np.mean((result.value.gradient - truth) ** 2)) / np.abs(truth).max()
            trials.append([*model.errors(result.value) * [100, 100, 2 / dt, 100], 100 * rms])
        rows.append([f"{levels[0]:.0%}, {levels[1]:.0%}", *np.median(trials, axis=0)])
        if levels is config.noise[0]:
            medium = weak.Medium(*model.fields(float(result.value.thickness.sum()), 100))
            save_figure(lateral_gradient(result, truth=medium), "weak_profiles")
    print_table("Median of the largest errors with noise", ["noise", *ERRORS, "n₁, rms %"], rows)


if __name__ == "__main__":
    run(main, Config)
