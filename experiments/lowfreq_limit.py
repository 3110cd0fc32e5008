"""How many layers, up to Li's ten, can be recovered at each noise level."""

import dataclasses
import warnings

import numpy as np

from experiments import _harness
from experiments._lowfreq_cases import WAVENUMBERS, largest_error
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import layers
from tests.oracles.lowfreq import layer_data

INDEX = np.array([10.0, 6, 8, 5, 9, 4, 7, 3, 8, 5])
SURVEYS = {
    "unit layers, Li's wavenumbers": (np.ones(10), WAVENUMBERS),
    "each layer twice the last, wavenumbers 3e-4 to 3": (
        2.0 ** np.arange(10),
        np.geomspace(3e-4, 3, 80),
    ),
}


@dataclasses.dataclass
class Config:
    noise: list[float]  # from the largest to the smallest
    draws: int
    tolerance: float  # of every index and depth, relative
    seed: int


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)
    warnings.simplefilter("ignore", InversionWarning)

    def recovered(truth: layers.Medium, wavenumber: np.ndarray, noise: float) -> bool:
        data = layer_data(truth.thickness, truth.index, wavenumber)
        data += noise * rng.standard_normal(data.shape)
        found = layers.fit(data, wavenumber, depth=truth.thickness.sum(), noise=noise).value
        return (
            len(found.index) == len(truth.index) and largest_error(found, truth) < config.tolerance
        )

    rows = []
    for name, (thickness, wavenumber) in SURVEYS.items():
        most, row = 1, []
        for noise in config.noise:
            while most < 10:
                truth = layers.Medium(thickness[: most + 1], INDEX[: most + 1])
                if not all(
                    recovered(truth, wavenumber, noise) for _ in range(config.draws if noise else 1)
                ):
                    break
                most += 1
            row.append(most)
        rows.append([name, *row])
    title = f"The most layers counted correctly and found to {config.tolerance:.0%}, by noise level"
    _harness.print_table(title, ["medium", *(f"{noise:g}" for noise in config.noise)], rows)


if __name__ == "__main__":
    _harness.run(main, Config)
