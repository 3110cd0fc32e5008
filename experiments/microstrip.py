"""A measured stepped microstrip and a uniform one: step response, stripping, and the lossy fit."""

from dataclasses import dataclass

import numpy as np

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv.electric import line
from jaxinv.io import read_touchstone
from jaxinv.plot import line_impedance


@dataclass(frozen=True)
class Config:
    stepped: str
    uniform: str
    wide: list[float]  # the two-way times that lie well inside each section, from port 1
    narrow: list[float]
    between_connectors: list[float]
    round_trip: float  # of the stepped board
    samples: int


def within(medium: line.Medium, times: list[float]) -> np.ndarray:
    time = np.asarray(medium.time)
    return np.asarray(medium.impedance)[(time > min(times)) & (time < max(times))]


def main(config: Config) -> None:
    uniform = read_touchstone(data_file(config.uniform))
    coupon = line.fit(uniform.s, uniform.frequency).value
    flat = within(coupon, config.between_connectors)
    row = [flat.min(), flat.max(), float(coupon.loss_tangent), float(coupon.skin)]
    print_table("Uniform line", ["lowest (Ω)", "highest (Ω)", "loss tangent", "skin"], [row])

    sweep = read_touchstone(data_file(config.stepped))
    frequency, readings = sweep.frequency, {}
    known = {name: getattr(coupon, name) for name in ("skin", "loss_tangent", "dispersion")}
    for port, s in [(1, sweep.s), (2, sweep.s[:, ::-1, ::-1])]:
        s11 = s[:, 0, 0]
        results = {
            "step response": line.invert(s11, frequency, samples=config.samples, multiples=False),
            "stripping": line.invert(s11, frequency, samples=config.samples),
            "fit of S11, loss known": line.fit(
                s11, frequency, delay=config.round_trip / 2, **known
            ),
            "fit of S11 and S21": line.fit(s[:, :, 0], frequency),
        }
        spans = [config.wide, config.narrow]
        if port == 2:
            spans = [[config.round_trip - time for time in span] for span in spans]
        for name, result in results.items():
            wide, narrow = (within(result.value, span) for span in spans)
            # A window rounds each section off, so its extreme is read; a fit is averaged.
            pair = (wide.mean(), narrow.mean()) if "fit" in name else (wide.min(), narrow.max())
            readings.setdefault(name, []).append(pair)
        if port == 1:
            others = {name: results[name] for name in ("step response", "stripping")}
            figure = line_impedance(results["fit of S11 and S21"], others=others, label="lossy fit")

    rows = []
    for name, pairs in readings.items():
        wide, narrow = np.transpose(pairs)
        rows.append([name, *wide, *narrow, 100 * max(np.ptp(z) / z.mean() for z in (wide, narrow))])
    header = ["method", "wide, port 1", "port 2", "narrow, port 1", "port 2", "ports differ (%)"]
    print_table("Stepped line (Ω); the geometry gives 25 and 84", header, rows)
    save_figure(figure, "microstrip")


if __name__ == "__main__":
    run(main, Config)
