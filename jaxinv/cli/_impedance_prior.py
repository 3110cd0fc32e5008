"""The low frequencies of `jaxinv impedance`: from a well, from a SEG-Y file, or none."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxinv.core import wavelets
from jaxinv.io import WellLog, read_las
from jaxinv.io._segy import SegyReader


@dataclasses.dataclass(frozen=True)
class Prior:
    """Either one `profile` for all traces, or a `volume` with a trace for each."""

    description: str
    window: slice
    profile: Float[np.ndarray, "time"] | None = None
    volume: SegyReader | None = None
    log: Float[np.ndarray, "time"] | None = None  # a well's log-impedance; NaN beyond its ends

    def at(self, start: int, live: Bool[np.ndarray, "trace"]) -> Float[np.ndarray, "trace time"]:
        """The prior of the traces from `start` on. Those that are not `live` need none."""
        if self.volume is None:
            assert self.profile is not None
            return np.broadcast_to(self.profile, (len(live), len(self.profile)))
        values = self.volume.read(start, start + len(live)).traces[:, self.window]
        usable = (np.isfinite(values) & (values > 0)).all(axis=1)
        if (live & ~usable).any():
            raise ValueError(
                f"{self.volume.path}: the prior must be a positive impedance in the window, "
                f"but is not in trace {start + np.argmax(live & ~usable) + 1}."
            )
        return np.where(usable[:, None], values, 1)


def is_well(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".las"


def without_prior(window: slice) -> Prior:
    description = "No prior, so this is relative impedance: the ratio to its own smooth background."
    return Prior(description, window, np.ones(window.stop - window.start))


def from_segy(volume: SegyReader, source: SegyReader, window: slice) -> Prior:
    def axis(file: SegyReader) -> str:
        return f"{file.samples} samples at {file.dt:g} s from {file.t0:g} s"

    if axis(volume) != axis(source):
        raise ValueError(f"the prior has {axis(volume)}, but the traces have {axis(source)}.")
    if volume.count not in (1, source.count):
        raise ValueError(f"the prior must have 1 or {source.count} traces, but has {volume.count}.")
    prior = Prior(f"Prior from {volume.path.name}.", window, volume=volume)
    first = prior.at(0, np.array([volume.count == 1]))[0]
    return Prior(prior.description, window, first) if volume.count == 1 else prior


def from_well(
    path: Path,
    keywords: dict[str, Any],
    top_time: float | None,
    width: float,
    source: SegyReader,
    window: slice,
) -> Prior:
    """The well's log-impedance, averaged below each sample, held beyond its ends, and smoothed."""
    time, log_impedance = _against_time(read_las(path, **keywords), top_time)
    integral = np.cumsum(np.diff(time, prepend=time[0]) * log_impedance)
    edges = source.t0 + source.dt * np.arange(window.start, window.stop + 1)
    log = np.diff(np.interp(edges, time, integral, left=np.nan, right=np.nan)) / source.dt
    logged = np.flatnonzero(np.isfinite(log))
    if len(logged) < 2:
        raise ValueError(
            f"{path} is logged from {time[0]:.3f} to {time[-1]:.3f} s, which misses the window "
            f"from {edges[0]:g} to {edges[-2]:g} s."
        )
    first, last = logged[[0, -1]]
    bell = np.asarray(wavelets.gaussian(width, dt=source.dt))
    smooth = np.convolve(np.pad(log[logged], len(bell) // 2, "symmetric"), bell, "valid")
    profile = np.exp(np.pad(smooth, (first, len(log) - 1 - last), "edge"))
    description = f"Prior from {path.name}, logged from {edges[first]:g} to {edges[last + 1]:g} s"
    description += "." if len(logged) == len(log) else " and held constant beyond."
    return Prior(description, window, profile, log=log)


def _against_time(well: WellLog, top_time: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Two-way time and log-impedance where the well has both a speed and a density."""
    known = np.isfinite(well.vp * well.density)
    if known.sum() < 2:
        raise ValueError(
            f"{well.name} has no interval with both a speed and a density; name the curves with "
            "--sonic and --density."
        )
    if top_time is not None:
        sonic = np.isfinite(well.vp)
        slowness = np.interp(well.depth, well.depth[sonic], 1 / well.vp[sonic])
        time = np.cumsum(2 * slowness * np.diff(well.depth, prepend=well.depth[0]))
        time += top_time - time[known][0]
    elif well.time is not None and (known & np.isfinite(well.time)).sum() >= 2:
        time, known = well.time, known & np.isfinite(well.time)
        if (np.diff(time[known]) < 0).any():
            raise ValueError(f"the time curve of {well.name} falls with depth; give --well-time.")
    else:
        raise ValueError(
            f"{well.name} has no curve of two-way time; give --well-time, the time in seconds at "
            f"{well.depth[known][0]:g} m, where its impedance log starts."
        )
    return time[known], np.log(well.vp * well.density)[known]
