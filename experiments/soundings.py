"""Field soundings fitted with no start, beside pyGIMLi: forward model, misfit and speed."""

import functools
import logging
from dataclasses import dataclass

import numpy as np
from pygimli.physics import ves

from experiments._harness import data_file, print_table, run, save_figure, timed
from jaxinv.electric import resistivity
from jaxinv.io import Sounding, read_soundings
from jaxinv.plot._electric import sounding


@dataclass(frozen=True)
class Config:
    files: list[str]
    layers: int
    noise: float
    drawn: str  # the name of the sounding in the figure


def peer_forward(one: Sounding, model: np.ndarray) -> np.ndarray:
    return np.asarray(ves.VESModelling(ab2=one.ab2, mn2=one.mn2).response(model))


def peer_fit(one: Sounding, config: Config) -> np.ndarray:
    errors = np.full(len(one.ab2), config.noise)
    options = {"ab2": one.ab2, "mn2": one.mn2, "nLayers": config.layers, "verbose": False}
    return np.asarray(ves.VESManager().invert(one.apparent, errors, **options))


def main(config: Config) -> None:
    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    fit = functools.partial(resistivity.fit, layers=config.layers, noise=config.noise)
    rows = []
    for one in (one for name in config.files for one in read_soundings(data_file(name))):
        data = (one.apparent, one.ab2, one.mn2)
        ours, peer = timed(fit, *data), timed(peer_fit, one, config, repeats=0)
        theirs = peer_forward(one, peer.output)
        medium = resistivity.Medium(*np.split(peer.output, [config.layers - 1]))
        difference = np.abs(resistivity.forward(medium, one.ab2, one.mn2) / theirs - 1).max()
        misfits = (
            ours.output.stats["misfit"],
            np.sqrt(np.mean(np.log(theirs / one.apparent) ** 2)),
        )
        times = [ours.first, ours.best, peer.best, peer.best / ours.best]
        rows.append([one.name, difference, *(f"{misfit:.4f}" for misfit in misfits), *times])
        if one.name == config.drawn:
            best = resistivity.fit(*data, noise=config.noise)
            others = resistivity.equivalents(best.value, *data, noise=config.noise)
            direct = resistivity.invert(*data, noise=config.noise)
            save_figure(sounding(best, *data, equivalents=others, baseline=direct), "soundings")
    header = ["sounding", "forward differs", "misfit", "pyGIMLi", "first (s)", "later (s)"]
    print_table("Field soundings", [*header, "pyGIMLi (s)", "speed-up"], rows)


if __name__ == "__main__":
    run(main, Config)
