"""What a full-waveform fit adds to stripping when noise has closed the lateral filter."""

from dataclasses import dataclass, replace

import numpy as np

from experiments import _harness
from experiments._lateral import Body, Line, constant, error, with_noise
from jaxinv.core import wavelets
from jaxinv.lateral import density, waves
from jaxinv.plot import lateral_sections


@dataclass
class Config:
    line: Line
    body: Body
    noise: float  # a part of the peak


def main(config: Config) -> None:
    line, body = config.line, config.body.within(config.line.density)
    clean, truth = line.record(body, constant(line.speed)), line.cells(body)
    traces = with_noise(clean, config.noise)
    survey = {"dx": line.dx, "dt": line.dt, "top_density": line.density, "periodic": True}
    stripped = density.invert(traces, speed=line.speed, **survey).value
    found = waves.fit(
        traces,
        top_speed=line.speed,
        wavelet=wavelets.gaussian(line.low_pass * line.dt, dt=line.dt),
        noise=config.noise * np.abs(clean).max(),
        **survey,
    ).check()
    errors = [error(value, truth, line.density) for value in (stripped, found.value.density)]
    _harness.print_table(
        "Rms error over the anomaly's rms",
        ["stripped", "fitted", "misfit over noise", "steps"],
        [[*errors, float(found.stats["misfit"]), int(found.stats["steps"])]],
    )
    figure = lateral_sections(
        replace(found, value=found.value.density),
        dx=line.dx,
        dz=line.dz,
        truth=truth,
        baselines={"stripped": stripped},
    )
    _harness.save_figure(figure, "lateral_fit")


if __name__ == "__main__":
    _harness.run(main, Config)
