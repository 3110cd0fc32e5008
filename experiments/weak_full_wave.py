"""The weakly lateral inverse on full 2-D simulations: the error against ε and against aperture."""

from dataclasses import dataclass

import numpy as np

from experiments._harness import print_table, run
from jaxinv.lateral import weak
from tests.oracles.weak import DENSITY, Model, blurred, full_wave

MODEL = Model(figure=3, interface=1.0)
KNOWN = {"top_slowness": 1.0, "density": DENSITY}
LEAD, BOTTOM = 8, 2.6


@dataclass
class Config:
    wavenumbers: list[float]
    dt: float
    samples: int
    dz: float
    epsilons: list[float]
    footprint: float
    apertures: list[float]


def simulate(config: Config, epsilon: float, offsets: np.ndarray) -> np.ndarray:
    sampling = {"dt": config.dt, "width": 1.5 * config.dt, "samples": config.samples, "lead": LEAD}
    return full_wave(MODEL, epsilon, offsets, bottom=BOTTOM, dz=config.dz, **sampling)


def against_epsilon(config: Config) -> None:
    offsets, errors, rows = 0.5 * np.arange(-16, 17), [], []
    for epsilon in config.epsilons:
        record = simulate(config, epsilon, offsets)
        response = weak.decompose(
            record, offsets, config.wavenumbers, dt=config.dt, lead=LEAD, top_slowness=1.0
        )
        medium = weak.invert(response, config.wavenumbers, dt=config.dt, **KNOWN).check().value
        slowness, gradient = MODEL.at(medium.depths)
        errors.append(np.array([medium.slowness - slowness, medium.gradient / epsilon - gradient]))
        # The weakest medium measures the error of the grids, which does not depend on ε.
        rms = np.sqrt(np.mean(np.square([errors[-1], errors[-1] - errors[0]]), axis=(2, 3)))
        rows.append([epsilon, float(weak.epsilon(response)), *rms.ravel()])
    header = ["ε", "estimate", "n₀", "n₁", "n₀ less the first row's", "n₁ less the first row's"]
    print_table("Rms errors on a full wave", header, rows)


def against_aperture(config: Config) -> None:
    epsilon, rows = config.epsilons[1], []
    offsets = config.footprint / 2 * np.arange(-30, 31)
    record = blurred(simulate(config, epsilon, offsets), offsets, config.footprint)
    survey = {"dt": config.dt, "lead": LEAD, "footprint": config.footprint}
    for aperture in config.apertures:
        near = np.abs(offsets) < 1.001 * aperture
        data = (record[near], offsets[near], config.wavenumbers)
        cut = weak.decompose(*data, top_slowness=1.0, **survey)
        results = {
            "none": weak.invert(cut, config.wavenumbers, dt=config.dt, **KNOWN),
            "20 passes": weak.invert_record(*data, **survey, **KNOWN),
        }
        for name, result in results.items():
            errors = MODEL.errors(result.value, epsilon) * [100, 100, 2 / config.dt, 100]
            rows.append([aperture, name, str(result.ok), *errors])
    header = [
        "largest offset",
        "continuation",
        "ok",
        "σ₀, %",
        "n₁, % of peak",
        "h₀, steps",
        "h₁, %",
    ]
    print_table(f"Largest errors at ε = {epsilon}", header, rows)


def main(config: Config) -> None:
    against_epsilon(config)
    against_aperture(config)


if __name__ == "__main__":
    run(main, Config)
