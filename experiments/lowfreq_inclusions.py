"""The five examples of Zou and Ramm beside ours, then random boxes and noise."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from experiments import _harness
from experiments._lowfreq_cases import all_pairs
from jaxinv.lowfreq import inclusion
from jaxinv.lowfreq.inclusion import Ball, Box
from jaxinv.plot import inclusions
from tests.oracles.lowfreq import ball_data, box_data

PAIRS = all_pairs()
CUBE = Box(np.array([-0.5, -0.5, 3.5]), np.array([0.5, 0.5, 4.5]))
BLOCK = Box(np.array([0.0, -2, 4]), np.array([2.0, 0, 6]))
NEAR, WIDE = ([-1.3, -1.3, 0.8], [2.7, 2.7, 4.8]), ([-5.1, -5.2, 0.3], [5.2, 5.1, 10.3])


@dataclasses.dataclass
class Config:
    cells: int  # along each side of the image whose memory is measured
    boxes: int
    draws: int
    noise: float
    seed: int


def errors(found: Any, truth: Any) -> list[float]:
    """Of the centre, as a distance, and of the volume, in percent."""
    distance = np.linalg.norm(np.asarray(found.centre) - np.asarray(truth.centre))
    return [float(distance), 100 * abs(float(found.volume / truth.volume) - 1)]


def five_examples(noisy: np.ndarray) -> None:
    ball = Ball([0, 0, 4], 0.5)
    cube, block = (box_data(box.lower, box.upper, *PAIRS) for box in (CUBE, BLOCK))
    examples: list[tuple[Any, ...]] = [
        (CUBE, cube, NEAR, CUBE),
        (CUBE, cube, WIDE, CUBE),
        (CUBE, noisy, NEAR, Box([-0.62, -0.45, 3.6], [0.61, 0.46, 4.5])),
        (BLOCK, block, ([-4, -4, 2], [4, 4, 8]), BLOCK),
        (
            ball,
            ball_data([0, 0, 4], 0.5, *PAIRS),
            NEAR,
            Box([-0.52, -0.26, 3.55], [0.55, 0.27, 4.48]),
        ),
    ]
    rows = []
    for number, (truth, data, corners, paper) in enumerate(examples, 1):
        problem = data, *PAIRS, Box(*corners)
        searched = inclusion.search(*problem)
        shapes = ["box", "ball"] if number == 5 else ["box"]
        found = min(
            (inclusion.find(*problem, shape=s) for s in shapes), key=lambda r: r.stats["misfit"]
        )
        support = searched.stats["support"]
        step_one = " × ".join(
            f"[{a:.2f}, {b:.2f}]" for a, b in zip(support.lower, support.upper, strict=True)
        )
        measured = [e for body in (paper, searched.value, found.value) for e in errors(body, truth)]
        rows.append([number, step_one, *measured, type(found.value).__name__])
        if number == 3:
            figure = inclusions(found, truth=truth, baseline=searched)
            _harness.save_figure(figure, "lowfreq_inclusion")
    columns = [
        f"{who} {what}" for who in ("paper", "search", "find") for what in ("centre", "volume %")
    ]
    _harness.print_table("Errors", ["example", "region after step 1", *columns, "shape"], rows)


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)
    exact = box_data(CUBE.lower, CUBE.upper, *PAIRS)
    # First, while the peak of the whole process is still the image's own.
    inclusion.image(exact, *PAIRS, Box(*NEAR), cells=config.cells, alpha=1e-6).check()
    row = [config.cells**3, len(exact), _harness.peak_gigabytes()]
    _harness.print_table("A Tikhonov image", ["cells", "pairs", "peak GB"], [row])

    draws = {
        "uniform": rng.uniform(-config.noise, config.noise, (config.draws, len(exact))),
        "Gaussian": rng.normal(0, config.noise, (config.draws, len(exact))),
    }
    five_examples(exact * (1 + draws["uniform"][0]))

    worst, seconds = [], []
    for number in range(config.boxes):
        low, high = np.array([NEAR, WIDE][number % 2])
        sides = np.exp(rng.uniform(np.log(0.2), np.log(3), 3))
        lower = low + rng.random(3) * (high - low - sides)
        data = box_data(lower, lower + sides, *PAIRS, order=48 if lower[2] < sides.max() else 16)
        timing = _harness.timed(
            functools.partial(inclusion.find, data, *PAIRS, Box(low, high)), repeats=0
        )
        box = timing.output.value
        worst.append(np.abs(np.r_[box.lower - lower, box.upper - lower - sides]).max())
        seconds.append(timing.best)
    header = ["boxes", "worst error of a face", "median seconds", "most seconds"]
    row = [config.boxes, max(worst), np.median(seconds), max(seconds)]
    _harness.print_table("Random boxes, exact data", header, [row])

    rows = []
    for name, noise in draws.items():
        results = [inclusion.find(exact * (1 + row), *PAIRS, Box(*NEAR)) for row in noise]
        median = np.median([errors(result.value, CUBE) for result in results], axis=0)
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        centre = np.abs(found.value.centre - np.asarray(CUBE.centre)) / found.stats["centre_std"]
        volume = np.abs(found.value.volume - 1) / found.stats["volume_std"]
        rows.append(
            [name, *median, np.mean(centre < 1.96), np.mean(volume < 1.96), int(found.ok.sum())]
        )
    header = ["noise", "centre", "volume %", "centre in 1.96 std", "volume in 1.96 std", "ok"]
    _harness.print_table(
        f"Median errors at {config.noise:.0%} noise, {config.draws} draws", header, rows
    )


if __name__ == "__main__":
    _harness.run(main, Config)
