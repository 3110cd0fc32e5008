"""What the experiments on lateral variation share: bodies, their echoes and the error measure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tests.oracles.pseudospectral import plane_wave

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass
class Body:
    """A dipping Gaussian anomaly. Lengths are in metres."""

    strength: float
    x: float
    depth: float
    width: float  # standard deviations
    thickness: float
    dip: float

    def within(self, background: float) -> Field:
        def field(x: np.ndarray, z: np.ndarray) -> np.ndarray:
            below = z - self.depth - self.dip * (x - self.x)
            squared = ((x - self.x) / self.width) ** 2 + (below / self.thickness) ** 2
            return background * (1 + self.strength * np.exp(-squared / 2) * (z > 0))

        return field


@dataclass
class Line:
    """Receivers over a background, in SI units."""

    traces: int
    dx: float
    samples: int
    dt: float
    low_pass: float  # the width of the Gaussian, in samples
    speed: float
    density: float

    @property
    def dz(self) -> float:
        return self.speed * self.dt / 2

    def cells(self, field: Field) -> np.ndarray:
        depth = self.dz * (np.arange(self.samples) + 0.5)
        return field(*np.meshgrid(self.dx * np.arange(self.traces), depth, indexing="ij"))

    def record(self, density: Field, speed: Field, slowness: float = 0.0) -> np.ndarray:
        """From the pseudospectral solver, which shares nothing with the library."""
        return plane_wave(
            density,
            speed,
            [self.dx * np.arange(self.traces)],
            dt=self.dt,
            samples=self.samples,
            width=self.low_pass * self.dt,
            slowness=slowness,
        )


def constant(value: float) -> Field:
    return lambda x, z: np.full_like(z, value)


def with_noise(traces: np.ndarray, part_of_peak: float) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(traces.shape)
    return traces + part_of_peak * np.abs(traces).max() * noise


def error(estimate: Any, truth: np.ndarray, background: float, valid: Any = True) -> float:
    """The rms error over the rms of the anomaly."""
    return float(np.linalg.norm((estimate - truth) * valid) / np.linalg.norm(truth - background))
