"""The two-interface model under damping: the Born image, and the fit that corrects it."""

import dataclasses

import jax
import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv import plot
from jaxinv.acoustic import born
from tests.oracles import damped


@dataclasses.dataclass
class Config:
    thickness: list[float]
    speed: list[float]
    damping: list[float]  # of each layer, for the fit
    uniform_damping: list[float]  # one image for each
    corners: list[float]  # of the fit's band
    full_band: list[float]  # of the images
    frequency_step: float


def main(config: Config) -> None:
    def data(
        damping: list[float], corners: list[float], step: float
    ) -> tuple[jax.Array, np.ndarray]:
        frequency = np.arange(max(step, corners[0]), corners[-1], step)
        field = damped.scattered(config.thickness, config.speed, damping, frequency)
        return born.trapezoid(frequency, corners) * field, frequency

    (first, gap), (top, middle, _) = config.thickness, config.speed
    depths, rows = np.arange(first + 2 * gap), []
    for damping in config.uniform_damping:
        result = born.invert(
            *data([damping] * 3, config.full_band, config.frequency_step),
            depths,
            top_speed=top,
            top_damping=damping,
            corners=config.full_band,
        )
        plateau = result.value.perturbation[
            (depths > first + 0.15 * gap) & (depths < first + 0.75 * gap)
        ]
        second = depths[np.where(depths > first + gap / 2, result.value.reflectivity, 0).argmax()]
        rows.append([damping, plateau.mean(), np.ptp(plateau), second])
    rows.append(["predicted", -4 * (middle - top) / (middle + top), 0, first + gap * top / middle])
    print_table("Born", ["damping", "first step", "drift along it", "second step at"], rows)
    truth = born.Medium(config.thickness, config.speed, config.damping)
    save_figure(plot.born_image(result, truth=truth), "born_two_interfaces")

    field, frequency = data(config.damping, config.corners, 5 * config.frequency_step)
    known = {"top_speed": top, "top_damping": config.damping[0], "corners": config.corners}
    fitted = born.fit(field, frequency, layers=3, **known).check().value
    errors = jax.tree.map(lambda a, b: float(np.abs(a / b - 1).max()), fitted, truth)
    print_table(
        "Largest relative error of the fit", list(vars(errors)), [list(vars(errors).values())]
    )


if __name__ == "__main__":
    run(main, Config)
