"""Smooth anomalies in speed, and in speed and density together, stripped along bending rays."""

from dataclasses import dataclass

import numpy as np

from experiments import _harness
from experiments._lateral import Body, Line, constant, error, with_noise
from jaxinv.lateral import oblique, speed
from jaxinv.plot import lateral_sections


@dataclass
class Config:
    line: Line
    speed: Body
    density: Body
    angles: list[float]  # degrees
    noise: list[float]  # parts of the peak


def main(config: Config) -> None:
    line = config.line
    fast, dense = config.speed.within(line.speed), config.density.within(line.density)
    truth = oblique.Medium(line.cells(fast), line.cells(dense))
    slowness = np.sin(np.radians(config.angles)) / line.speed
    alone = line.record(constant(line.density), fast)
    together = np.stack([line.record(dense, fast, p) for p in slowness])
    survey = {"dx": line.dx, "dt": line.dt, "top_speed": line.speed}

    rows = []
    for part in config.noise:
        one = speed.invert(with_noise(alone, part), **survey).check()
        two = oblique.invert(
            with_noise(together, part), slowness, top_density=line.density, **survey
        )
        two.check()
        errors = [
            error(one.value, truth.speed, line.speed, one.valid),
            error(two.value.speed, truth.speed, line.speed, two.valid),
            error(two.value.density, truth.density, line.density, two.valid),
        ]
        rows.append([f"{part:.0%}", *errors, float(two.valid.mean())])
        if len(rows) == 1:
            grid = {"dx": line.dx, "dz": line.dz}
            figure = lateral_sections(one, truth=truth.speed, label="speed", **grid)
            _harness.save_figure(figure, "lateral_speed")
            _harness.save_figure(lateral_sections(two, truth=truth, **grid), "lateral_oblique")
    header = ["noise", "speed alone", "speed of both", "density of both", "part valid"]
    _harness.print_table("Rms error over the anomaly's rms", header, rows)

    vertical, top = line.record(dense, fast), line.speed * line.density
    straight = oblique.impedance(vertical, top_density=line.density, **survey)
    traced = oblique.impedance(vertical, top_density=line.density, speed=truth.speed, **survey)
    place = np.asarray(traced.stats["x"]), np.asarray(traced.stats["depth"])
    on_rays = fast(*place) * dense(*place)
    errors = [error(found.value, on_rays, top, traced.valid) for found in (straight, traced)]
    _harness.print_table("Impedance along rays", ["no speed model", "the true speed"], [errors])


if __name__ == "__main__":
    _harness.run(main, Config)
