"""Probing at two frequencies: the thesis's examples, then media in which the speed varies too."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv import Result
from jaxinv.acoustic import Medium, harmonic
from jaxinv.core.result import InversionWarning
from jaxinv.plot import harmonic_probing
from tests.oracles import helmholtz


@dataclasses.dataclass
class Config:
    frequency: list[float]
    top_speed: float
    top_density: float
    points: int  # wavenumbers or offsets, at each frequency
    thesis_density: list[float]  # in layers of 100 m
    speed_rises: list[float]  # the first is probed against range, and the second with noise
    noise: float
    offsets: list[float]  # the nearest and the farthest
    dz: float
    layers: int


def main(config: Config) -> None:
    warnings.simplefilter("ignore", InversionWarning)  # the table shows how much is valid
    frequency, speed, density = config.frequency, config.top_speed, config.top_density
    wavenumber = helmholtz.even_in_vertical(frequency, speed, config.points)
    depth = (np.arange(config.layers) + 0.5) * config.dz
    thickness, rows = np.diff(depth), []

    def invert(data: np.ndarray, **options: Any) -> Result[Medium]:
        given = {"wavenumber": wavenumber, "dz": config.dz, "layers": config.layers} | options
        return harmonic.invert(data, frequency, top_speed=speed, top_density=density, **given)

    def record(name: str, result: Result[Medium], truth: Medium) -> Result[Medium]:
        found = np.array([result.value.speed / truth.speed, result.value.density / truth.density])
        valid = np.asarray(result.valid)
        rows.append([name, f"{valid.sum()} of {valid.size}", *np.abs(found - 1)[:, valid].max(1)])
        return result

    def humps(rise: float, free_surface: bool = False) -> tuple[Callable[..., np.ndarray], Medium]:
        profiles = (_hump(speed, rise, 230), _hump(density, 0.3, 240))
        return (
            lambda at: helmholtz.smooth(*profiles, 480.0, frequency, at, free_surface),
            Medium(thickness, *(profile(depth) for profile in profiles)),
        )

    count = len(config.thesis_density)
    layers = ([100.0] * (count - 1), [speed] * count, config.thesis_density)
    result = invert(helmholtz.layered(*layers, frequency, wavenumber), dz=50.0, layers=2 * count)
    record("thesis half-space", result, Medium(*layers).at(25 + 50 * np.arange(2 * count)))

    rate = 2e-3
    vertical = np.sqrt((2 * np.pi * np.c_[frequency] / speed) ** 2 - wavenumber**2)
    result = invert(-rate / (2j * vertical), free_surface=True, top_gradient=-2 * density * rate)
    truth = Medium(thickness, speed + 0 * depth, density / (1 + rate * depth) ** 2)
    record("thesis free surface", result, truth)

    for rise in config.speed_rises:
        upgoing, truth = humps(rise)
        record(f"speed rises by {rise:g}", invert(upgoing(wavenumber)), truth)

    offsets = np.linspace(config.offsets[0], config.offsets[1], config.points)
    for name, free in [("half-space", False), ("free surface", True)]:
        upgoing, truth = humps(config.speed_rises[0], free)
        data = helmholtz.against_range(
            upgoing, speed, frequency, offsets, decay=0.12, free_surface=free
        )
        result = invert(data, wavenumber=None, offsets=offsets, free_surface=free)
        record(f"against range, {name}", result, truth)

    upgoing, truth = humps(config.speed_rises[1])
    errors = np.random.default_rng(0).standard_normal((*wavenumber.shape, 2)) @ [1, 1j]
    data = upgoing(wavenumber) + config.noise * errors
    start = record("noisy, invert", invert(data, noise=config.noise), truth)
    # Start from the layers that are valid, and continue the last of them downwards.
    trusted = start.value.at(np.minimum(depth, depth[start.valid.sum() - 1]))
    options = {"wavenumber": wavenumber, "noise": config.noise, "typical_step": 0.005}
    fitted = harmonic.fit(data, frequency, trusted.replace(thickness=thickness), **options)
    record("noisy, fit", fitted, truth)
    print_table("Largest relative error where valid", ["case", "valid", "speed", "density"], rows)
    _potentials()
    figure = harmonic_probing(
        fitted, data, frequency, wavenumber=wavenumber, truth=truth, baseline=start
    )
    save_figure(figure, "harmonic_accuracy")


def _hump(base: float, height: float, middle: float) -> Callable[[Any], Any]:
    return lambda depth: base + height * np.exp(-(((depth - middle) / 50) ** 2))


def _potentials() -> None:
    rows = []
    for method in ("miura", "direct"):
        errors = []
        for cells in (100, 200, 400):
            response = helmholtz.constant_potential(-1.0, np.linspace(0, 2, cells + 1), True)
            found = harmonic.potential(response, dz=1 / cells, method=method, free_surface=True)
            errors.append(float(np.abs(found.value + 1).max()))
        rows.append([method, *errors])
    title = "Relative error of V = −ω²/c² from (7-61), down to c/ω"
    print_table(title, ["method", "100 steps", "200 steps", "400 steps"], rows)


if __name__ == "__main__":
    run(main, Config)
