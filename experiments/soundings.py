"""Field soundings fitted with no start, beside pyGIMLi: forward model, misfit and speed."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np
from pygimli.physics import ves

from experiments._harness import data_file, print_table, run, save_figure, timed
from jaxinv.electric import resistivity
from jaxinv.io import Sounding, read_soundings
from jaxinv.plot import sounding


@dataclass(frozen=True)
class Config:
    files: list[str]
    layers: int
    noise: float
    drawn: str  # the name of the sounding in the figure


def peer_forward(one: Sounding, model: np.ndarray) -> np.ndarray:
    return np.asarray(ves.VESModelling(ab2=one.ab2, mn2=one.mn2).response(model))


def peer_fit(one: Sounding, config: Config, serial: bool) -> np.ndarray:
    manager = ves.VESManager()
    if serial:  # by default it forks for each column of the Jacobian, which is slow beside JAX
        manager.fop._withMultiThread = False
        manager.fop.setMultiThreadJacobian(1)
    options = {"ab2": one.ab2, "mn2": one.mn2, "nLayers": config.layers, "verbose": False}
    return np.asarray(manager.invert(one.apparent, np.full(len(one.ab2), config.noise), **options))


def padded_fit(one: Sounding, config: Config, length: int) -> resistivity.Medium:
    """Readings of no weight bring every sounding to one length, so the fit compiles once."""
    data = [np.resize(column, length) for column in (one.apparent, one.ab2, one.mn2)]
    noise = np.where(np.arange(length) < len(one.ab2), config.noise, 1e6)
    return resistivity.fit(*data, layers=config.layers, noise=noise).value


def main(config: Config) -> None:
    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "os.fork")  # pyGIMLi's children never call JAX
    soundings = {one.name: one for name in config.files for one in read_soundings(data_file(name))}
    length, rows = max(len(one.ab2) for one in soundings.values()), []
    for name, one in soundings.items():
        ours = timed(padded_fit, one, config, length)
        peer, serial = (timed(peer_fit, one, config, flag, repeats=0) for flag in (False, True))
        spacings = (np.resize(one.ab2, length), np.resize(one.mn2, length))
        predicted = np.asarray(resistivity.forward(ours.output, *spacings))[: len(one.ab2)]
        curves = (predicted, peer_forward(one, peer.output))
        misfits = [f"{np.sqrt(np.mean(np.log(c / one.apparent) ** 2)):.4f}" for c in curves]
        medium = resistivity.Medium(*np.split(peer.output, [config.layers - 1]))
        repeated = np.asarray(resistivity.forward(medium, *spacings))[: len(one.ab2)]
        times = [ours.first, ours.best, peer.best / ours.best, serial.best / ours.best]
        rows.append([name, np.abs(repeated / curves[1] - 1).max(), *misfits, *times])
    header = ["sounding", "forward differs", "misfit", "pyGIMLi", "first (s)", "later (s)"]
    print_table("Field soundings", [*header, "speed-up", "over serial pyGIMLi"], rows)

    one = soundings[config.drawn]
    data = (one.apparent, one.ab2, one.mn2)
    best = resistivity.fit(*data, layers=config.layers, noise=config.noise)
    others = resistivity.equivalents(best.value, *data, noise=config.noise)
    direct = resistivity.invert(*data, noise=config.noise)
    save_figure(sounding(best, *data, equivalents=others, baseline=direct), "soundings")


if __name__ == "__main__":
    run(main, Config)
