"""The order of convergence of coupled stripping, on a smooth line with series resistance."""

from dataclasses import dataclass

import numpy as np

from experiments._harness import print_table, run
from jaxinv.electric import line
from tests.oracles import telegraph


@dataclass(frozen=True)
class Config:
    bandwidths: list[int]  # in cycles per one-way delay of the line
    contrast: float  # the peak of ln(Z / 50)
    series: float  # the peak of R/L, times the delay


def bump(time: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * np.clip(time, 0, 1)) ** 4


def main(config: Config) -> None:
    def impedance(time: np.ndarray) -> np.ndarray:
        return 50 * np.exp(config.contrast * bump(time))

    rows = []
    for top in config.bandwidths:
        frequency = np.linspace(0, top, 8 * top + 1)
        s = telegraph.smooth(frequency, impedance, lambda t: config.series * bump(t), lambda t: 0)
        found = line.invert_lossy(s, frequency, samples=8 * top).value
        time = np.asarray(found.time) / 2
        in_impedance = np.abs(found.impedance / impedance(time) - 1).max()
        rows.append([top, in_impedance, np.abs(found.series / config.series - bump(time)).max()])
    print_table("Largest relative error", ["bandwidth", "impedance", "R/L"], rows)
    orders = -np.polyfit(np.log(config.bandwidths), np.log([row[1:] for row in rows]), 1)[0]
    print_table("Order of convergence", ["impedance", "R/L"], [list(orders)])


if __name__ == "__main__":
    run(main, Config)
