"""How a result is compared with the truth."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Trial(NamedTuple):
    """One entry for each number that a method returned for one medium."""

    error: np.ndarray
    std: np.ndarray
    trusted: np.ndarray
    start_error: np.ndarray | None


class Scores(NamedTuple):
    """Errors are rms for each medium, then averaged. Shares are pooled over all media."""

    media: int
    error: float  # of all numbers if there is a start, else of the trusted ones
    start_error: float
    trusted: float  # `ok` and `valid`
    covered: float  # of the trusted numbers, those within 2 std
    silent: float  # of all numbers, those trusted and yet beyond 3 std


def compare(
    value: ArrayLike,
    truth: ArrayLike,
    *,
    std: ArrayLike,
    ok: ArrayLike,
    valid: ArrayLike,
    start: ArrayLike | None = None,
    reach: ArrayLike = True,
    scale: ArrayLike | None = None,
) -> Trial:
    """Errors as ln(value / truth), or as (value − truth) / `scale` if that is given.

    All arguments broadcast together. `truth` is averaged over each cell of the result. `reach`
    leaves out held values and cells that no data reach; it must not depend on the result's flags.
    """
    value, truth, std = (np.asarray(x, float) for x in (value, truth, std))
    kept = np.broadcast_to(reach, value.shape)

    def flat(x: ArrayLike) -> np.ndarray:
        return np.broadcast_to(x, value.shape)[kept]

    def error(x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, float)
        return flat(np.log(x / truth) if scale is None else (x - truth) / scale)

    trusted = flat(np.asarray(ok, bool) & np.asarray(valid, bool))
    std = flat(std / (value if scale is None else scale))
    return Trial(error(value), std, trusted, None if start is None else error(start))


def score(trials: Iterable[Trial]) -> Scores:
    trials = list(trials)
    error, std, trusted = (np.concatenate([trial[k] for trial in trials]) for k in range(3))
    judged = [t.error[t.trusted] if t.start_error is None else t.error for t in trials]
    starts = [t.start_error for t in trials if t.start_error is not None]
    # Written so that a NaN counts against the method.
    within = [np.abs(error) <= count * std for count in (2, 3)]
    return Scores(
        media=len(trials),
        error=_mean_rms(judged),
        start_error=_mean_rms(starts),
        trusted=float(trusted.mean()),
        covered=float(within[0][trusted].mean()) if trusted.any() else np.nan,
        silent=float((trusted & ~within[1]).mean()),
    )


def _mean_rms(errors: list[np.ndarray]) -> float:
    sizes = [np.sqrt(np.mean(error**2)) for error in errors if error.size]
    return float(np.mean(sizes)) if sizes else np.nan
