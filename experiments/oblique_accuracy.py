"""Speed and density from clean data: the thesis medium, random media, a real well and a gather."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import Result
from jaxinv.acoustic import Medium, oblique, point_source
from jaxinv.core import wavelets
from jaxinv.plot import _style
from jaxinv.plot._layers import draw_profile
from jaxinv.plot._oblique import draw_traces, shot_gather
from tests.acoustic.oblique import media
from tests.oracles import image_sources, plane_waves
from tests.oracles.plane_waves import THESIS


@dataclass
class Config:
    dt: float
    samples: int
    thesis_slowness: list[float]
    random_media: int
    random_step: float
    random_slowness: list[float]
    well: str
    well_dt: float
    well_samples: int
    well_sines: list[float]  # of the angles in the fastest bed
    gather_offsets: int
    gather_spacing: float
    gather_samples: int
    gather_slowness: list[float]


def invert(layers: Any, slowness: Any, dt: float, samples: int, /, **grid: Any) -> Result[Medium]:
    """From the data of the NumPy oracle, low-passed by a Gaussian of 1.2 samples."""
    traces = plane_waves.traces(layers, slowness, dt, samples)
    top = {"top_speed": layers[1][0], "top_density": layers[2][0]}
    return oblique.invert(traces, slowness, dt=dt, **top, **grid)


def worst(result: Result[Medium], layers: Any) -> np.ndarray:
    return np.abs(media.errors(result.value, layers)).max(axis=1)


def blocky_media(config: Config) -> None:
    thesis = THESIS, config.thesis_slowness, config.dt, config.samples
    rows = [["thesis, mass depth", *worst(invert(*thesis, dz=0.1, layers=13), THESIS)]]
    for update in ("discrete", "continuous"):
        result = invert(*thesis, dz=0.1, layers=13, method="marching", update=update)
        rows.append([f"thesis, marching, {update}", *worst(result, THESIS)])
    rng, errors = np.random.default_rng(0), []
    for _ in range(config.random_media):
        layers = plane_waves.random_layers(rng, 12, config.random_step)
        grid = {"dz": media.middles(layers)[-1] / 299, "layers": 300}
        result = invert(layers, config.random_slowness, config.dt, config.samples, **grid)
        errors.append(worst(result, layers))
    rows.append([f"{config.random_media} random media", *np.max(errors, axis=0)])
    print_table("Largest relative error at mid-layer", ["", "speed", "density"], rows)


def real_well(config: Config) -> None:
    rows, depths = [], np.arange(1180) + 0.5
    for blocking in (1, 10):
        well = media.blocked_well(data_file(config.well), blocking)
        layers = well.thickness, well.speed, well.density
        slowness = np.array(config.well_sines) / well.speed.max()
        result = invert(layers, slowness, config.well_dt, config.well_samples, dz=1, layers=1180)
        for field in ("speed", "density"):
            found, std, true = (
                getattr(m, field) for m in (result.value, result.std, well.at(depths))
            )
            smoothed = uniform_filter1d(found, 30) / uniform_filter1d(true, 30) - 1
            covered = np.mean(np.abs(found - true) < 3 * std)
            sizes = np.sqrt(
                np.mean(np.array([smoothed, found / true - 1, std / true]) ** 2, axis=1)
            )
            rows.append([f"{blocking} m, {field}", *sizes, covered, np.mean(result.valid)])
    header = ["blocks", "rms over 30 m", "rms at a point", "rms std", "within 3 std", "valid"]
    print_table(config.well, header, rows)

    figure, axes = _style.panels(1, 3, size=(8.5, 4.5))
    traces = plane_waves.traces(layers, slowness, config.well_dt, 450)
    draw_traces(axes[0], traces, 1e3 * slowness, dt=config.well_dt)
    axes[0].set(xlabel="slowness (s/km)", ylabel="intercept time (s)")
    units = {"speed": "m/s", "density": "kg/m³", "depth": "m"}
    for axis, field in zip(axes[1:], ("speed", "density"), strict=True):
        draw_profile(axis, field, result, truth=well, depth=380, units=units)
    axes[1].legend(fontsize="small")
    save_figure(figure, "oblique")


def gathers(config: Config) -> None:
    offsets, time = np.linspace(0, 1200, 13), 0.004 * np.arange(256)
    rigid = Medium([150.0], [1500.0, 1500.0], [1.0, 1e12])
    ricker = wavelets.ricker(20.0, dt=0.004)
    found = point_source.forward(
        rigid, offsets, dt=0.004, samples=256, wavelet=ricker, free_surface=True
    )
    expected = image_sources.gather(150, 1500, offsets, time, 20.0, free_surface=True)
    rows = [["gather against image sources", np.abs(found - expected).max() / expected.max()]]

    offsets = config.gather_spacing * np.arange(config.gather_offsets)
    bell = wavelets.gaussian(1.2, dt=1.0)
    gather = point_source.forward(
        Medium(*THESIS), offsets, dt=config.dt, samples=config.gather_samples, wavelet=bell
    )
    options = {"dt": config.dt, "top_speed": 5, "top_density": 5, "dz": 0.1, "layers": 13}
    result = point_source.invert(gather, offsets, config.gather_slowness, **options).check()
    rows.append(["gather to thesis medium", worst(result, THESIS).max()])
    print_table("Point source", ["", "largest relative error"], rows)
    save_figure(shot_gather(gather, offsets, dt=config.dt, clip=0.1), "oblique_gather")


def main(config: Config) -> None:
    blocky_media(config)
    real_well(config)
    gathers(config)


if __name__ == "__main__":
    run(main, Config)
