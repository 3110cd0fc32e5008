"""A dipping density anomaly: stripping in 2-D against stripping each trace and migration."""

import dataclasses

import numpy as np

from experiments import _harness
from experiments._lateral import Body, Line, constant, error, with_noise
from jaxinv.acoustic import normal
from jaxinv.lateral import density
from jaxinv.plot import lateral_sections


@dataclasses.dataclass
class Config:
    line: Line
    body: Body
    noise: list[float]  # parts of the peak


def migrate(traces: np.ndarray, line: Line) -> np.ndarray:
    """Linear inverse: δ ln ρ(k, z) = ∫ R exp(i(ω/c + k_z)z) dω / iπω over waves that travel."""
    size = 8 * line.samples
    phase = 2 * np.pi * (np.arange(size // 2) + 0.5) / size  # per sample; it avoids ω = 0
    spectra = np.fft.fft(traces, axis=0) @ np.exp(-1j * np.outer(np.arange(line.samples), phase))
    sideways = 2 * np.pi * np.fft.fftfreq(line.traces, line.dx / line.dz)
    squared = (phase / 2) ** 2 - sideways[:, None] ** 2
    vertical = phase / 2 + np.sqrt(np.abs(squared))
    weighted = np.where(squared > 0, spectra * 4 / (1j * phase * size), 0)
    depth = np.arange(line.samples) + 0.5
    image = np.einsum("kf,kfz->kz", weighted, np.exp(1j * vertical[..., None] * depth))
    image = np.fft.ifft(image, axis=0).real
    return line.density * np.exp(image - image[:, 0].mean())


def main(config: Config) -> None:
    line, body = config.line, config.body
    truth = line.cells(body.within(line.density))
    clean = line.record(body.within(line.density), constant(line.speed))
    cases = {f"periodic, {part:.0%} noise": with_noise(clean, part) for part in config.noise}
    wide = dataclasses.replace(line, traces=3 * line.traces)
    cut = wide.record(body.within(line.density), constant(line.speed))
    cases["open sides"] = cut[: line.traces]

    rows = []
    for name, traces in cases.items():
        found = density.invert(
            traces, dx=line.dx, dt=line.dt, speed=line.speed, top_density=line.density
        ).check()
        baselines = {
            "trace by trace": normal.invert(traces, top=line.density).value,
            "linear migration": migrate(traces, line),
        }
        if not rows:
            figure = lateral_sections(
                found, dx=line.dx, dz=line.dz, truth=truth, baselines=baselines
            )
        estimates = [found.value, *baselines.values()]
        rows.append([name, *(error(estimate, truth, line.density) for estimate in estimates)])
    header = ["data", "density.invert", *baselines]
    _harness.print_table("Rms error over the anomaly's rms", header, rows)
    _harness.save_figure(figure, "lateral_density")


if __name__ == "__main__":
    _harness.run(main, Config)
