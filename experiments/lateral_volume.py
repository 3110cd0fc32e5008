"""Time and memory for a density volume, with a ridge that runs diagonally across it."""

import time
from dataclasses import dataclass

import numpy as np

from experiments import _harness
from experiments._lateral import Body, Line, constant, error
from jaxinv.lateral import density
from jaxinv.plot import lateral_sections


@dataclass
class Config:
    line: Line  # across the ridge
    body: Body


def main(config: Config) -> None:
    line, ridge = config.line, config.body.within(config.line.density)
    # A medium that depends on x + y alone has the echoes of a 2-D one, which are cheap to compute.
    across = np.add.outer(np.arange(line.traces), np.arange(line.traces)) % line.traces
    traces, truth = line.record(ridge, constant(line.speed))[across], line.cells(ridge)[across]
    dx = line.dx * np.sqrt(2)

    wall, cpu = time.perf_counter(), time.process_time()
    found = density.invert(traces, dx=dx, dt=line.dt, speed=line.speed, top_density=line.density)
    found.check()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = _harness.peak_gigabytes()
    _harness.print_table(
        f"A volume of {traces.shape}, compilation included",
        ["seconds", "CPU seconds", "peak GB", "error"],
        [[wall, cpu, peak, error(found.value, truth, line.density)]],
    )
    figure = lateral_sections(found, dx=dx, dz=line.dz, truth=truth, y=0)
    _harness.save_figure(figure, "lateral_volume")


if __name__ == "__main__":
    _harness.run(main, Config)
