"""Errors of elastic layer stripping, and of a fit that starts from it, on data from an oracle."""

import dataclasses
from typing import Any

import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv import elastic
from jaxinv.plot import elastic_inversion
from tests.oracles import elastic_media as media


@dataclasses.dataclass
class Config:
    widths: list[float]  # of the Gaussian low-pass, in samples
    random_media: int
    samples: int
    layers: int


def recover(
    config: Config,
    truth: elastic.Medium,
    slowness: list[float],
    dt: float,
    width: float,
    **options: Any,
) -> tuple[np.ndarray, elastic.Medium]:
    traces = media.responses(truth, slowness, dt=dt, samples=config.samples, width=width)
    grid = {"dz": media.middles(truth)[-1] / (config.layers - 1.3), "layers": config.layers}
    result = elastic.invert(traces, slowness, dt=dt, **media.top(truth), **grid, **options)
    return traces, result.check().value


def main(config: Config) -> None:
    random = [media.random_medium(seed) for seed in range(config.random_media)]
    p_source, pp = {"responses": ("pp", "ps")}, {"responses": ("pp",)}
    cases: list[tuple[str, list[elastic.Medium], list[float], float, dict[str, Any]]] = [
        ("smooth", [media.SMOOTH], [0.1], 0.005, {}),
        ("random", random, [0.1], 0.005, {}),
        ("Clarke", [media.CLARKE], [0.4], 0.04, {}),
        ("Clarke, Riccati", [media.CLARKE], [0.4], 0.04, {"method": "riccati"}),
        ("Clarke, PP and PS", [media.CLARKE], [0.2, 0.4], 0.04, p_source),
        ("Clarke, PP", [media.CLARKE], [0.1, 0.3, 0.4], 0.04, pp),
        ("soft sea floor", [media.SHARP_FLOOR], [0.05, 0.25, 0.36], 0.004, {}),
        ("hard sea floor", [media.HARD_FLOOR], [0.05, 0.18, 0.26], 0.004, {}),
        (
            "gradual sea floor",
            [media.GRADUAL_FLOOR],
            [0.05, 0.25, 0.4],
            0.004,
            {"sea_floor": "gradual", **pp},
        ),
    ]
    rows = []
    for name, truths, slowness, dt, options in cases:
        for width in config.widths:
            errors = []
            for truth in truths:
                _, stripped = recover(config, truth, slowness, dt, width, **options)
                error = media.mid_layer_errors(stripped, truth)
                if "sea_floor" in options:  # vs rises from zero, so take it against its largest
                    error[1] *= truth.vs / truth.vs.max()
                errors.append(error.max(axis=1))
            rows.append([name, width, *100 * np.max(errors, axis=0)])
    print_table("invert: worst mid-layer error, %", ["medium", "width", *media.FIELDS], rows)

    rows = []
    for name, truths, slowness, dt, _ in cases[:3]:
        for width in config.widths:
            worst = 0.0
            for truth in truths:
                traces, stripped = recover(config, truth, slowness, dt, width)
                options = {"dt": dt, "wavelet": None, "noise": 1e-4, "layers": len(truth.vp)}
                fitted = elastic.fit(traces, slowness, stripped, **options).value
                worst = max(worst, media.mid_layer_errors(fitted, truth).max())
            rows.append([name, width, worst])
    print_table("fit: worst relative error", ["medium", "width", "error"], rows)

    traces, stripped = recover(config, media.CLARKE, [0.4], 0.04, 1.3)
    units = {"time": "s", "depth": "km", "vp": "km/s", "vs": "km/s", "density": "g/cm³"}
    save_figure(
        elastic_inversion(traces, stripped, dt=0.04, truth=media.CLARKE, units=units), "elastic"
    )


if __name__ == "__main__":
    run(main, Config)
