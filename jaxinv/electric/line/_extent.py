"""Rough readings of how long a line is. They size arrays, so they need concrete data."""

import numpy as np
from jax.typing import ArrayLike

from jaxinv.electric.line._grid import UNALIASED, choose_grid

_OVERSAMPLE = 4


def _response(spectrum: ArrayLike, frequency: ArrayLike) -> tuple[np.ndarray, float]:
    """The impulse response, and its time step."""
    spectrum, frequency = np.nan_to_num(np.asarray(spectrum)), np.asarray(frequency, float)
    bins = choose_grid(frequency).bins
    regular = np.interp(np.linspace(0, frequency[-1], bins + 1), frequency, spectrum)
    response = np.fft.irfft(regular * np.blackman(2 * bins + 1)[bins:], 2 * bins * _OVERSAMPLE)
    dt = 0.5 / (_OVERSAMPLE * frequency[-1])
    return response[: 1 + int(UNALIASED / np.diff(frequency).max() / dt)], dt


def settling_time(s11: ArrayLike, frequency: ArrayLike) -> float:
    """The two-way time of the last echo that stands out."""
    response, dt = _response(s11, frequency)
    echo = _OVERSAMPLE * np.abs(response)
    # Most of a record is quiet, so its median measures the noise.
    floor = np.maximum(np.clip(10 * np.median(echo), 0.01 * echo.max(), 0.1 * echo.max()), 1e-4)
    # The echo from the end of a long, lossy cable is low but wide.
    to_come = np.abs(np.cumsum(response[::-1])[::-1])
    return float(
        dt * (np.flatnonzero((echo >= floor) | (to_come > 0.1)).max(initial=0) + 2 * _OVERSAMPLE)
    )


def transit_time(s21: ArrayLike, frequency: ArrayLike) -> float:
    """The time of the first strong peak in transmission; multiples may be stronger still."""
    response, dt = _response(s21, frequency)
    pulse = np.abs(response)
    falling = np.append(np.diff(pulse) <= 0, True)
    return float(dt * max(int(np.argmax(falling & (pulse >= 0.3 * pulse.max()))), 1))


def end_of_line(ratio: ArrayLike, termination: float) -> int:
    """The samples of Z / z0 before an open (1) or a short (−1) has returned half of its step."""
    return int(np.flatnonzero(np.asarray(ratio) ** termination < 3).max(initial=0)) + 1
