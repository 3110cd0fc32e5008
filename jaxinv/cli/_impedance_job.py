"""The work of `jaxinv impedance`: what all chunks share, and one chunk from start to end."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxinv import Status
from jaxinv.acoustic import normal
from jaxinv.acoustic.normal import _wavelet
from jaxinv.cli._impedance_prior import Prior
from jaxinv.core import wavelets
from jaxinv.io._segy import SegyReader
from jaxinv.io._segy_output import digest, float_records

_SURVEYED_TRACES = 256
_FAIR_TIE = 0.5  # the least correlation of trace and synthetic that passes without remark
_WAVELET_SECONDS = 0.16
_DEFAULT_NOISE = 0.1
_DEFAULT_CONTRAST = 0.04
# No medium reflects more than it receives, so with multiples Σr² must stay well below 1.
_MOST_ENERGY = 0.1
_PLAUSIBLE_CONTRAST = (1e-5, 0.5)

# Under jit a failed trace issues no warning; the command counts them instead.
_fit = jax.jit(normal.fit, static_argnames=["penalty", "free_surface", "multiples"])


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that decide the output's numbers, named as on the command line."""

    prior: Path | None
    prior_width: float
    prior_noise: float
    well_time: float | None
    well_trace: int | None
    window: tuple[float, float] | None
    wavelet: Path | None
    ricker: float | None
    phase: float | None
    contrast: float | None
    noise: float | None
    penalty: str
    weight: float
    lateral: float | None
    multiples: bool
    free_surface: bool

    def fingerprint(self, source: Path, keywords: dict[str, Any]) -> dict[str, Any]:
        """Files count by their contents, so that they may be moved between runs."""
        entries = {"input": source, **dataclasses.asdict(self), **keywords}
        return dict(
            (f"{name}_sha256", digest(value)) if isinstance(value, Path) else (name, value)
            for name, value in entries.items()
            if value is not None and value is not False
        )


def window_samples(source: SegyReader, window: tuple[float, float] | None) -> slice:
    """The samples whose times lie in `window`, both ends included."""
    if window is None:
        return slice(0, source.samples)
    first, last = (round((time - source.t0) / source.dt, 6) for time in window)
    if not first < last:
        raise ValueError("--window takes its start, then a later end, in seconds.")
    part = slice(math.ceil(max(first, 0)), math.floor(min(last, source.samples - 1)) + 1)
    if part.stop - part.start < 8:
        end = source.t0 + (source.samples - 1) * source.dt
        raise ValueError(
            f"--window {window[0]:g} {window[1]:g} holds under 8 samples of the traces, which run "
            f"from {source.t0:g} to {end:g} s."
        )
    return part


@dataclasses.dataclass(frozen=True)
class Job:
    source: SegyReader
    prior: Prior
    window: slice
    settings: Settings
    restate: bool  # whether options overrode the time axis of the headers

    def estimate(self) -> dict[str, Any]:
        """The wavelet and the noise, as JSON can hold them, with a line on where they came from."""
        settings, traces = self.settings, self._survey()
        rms = math.sqrt(np.mean(traces**2))
        noise, contrast = _DEFAULT_NOISE * rms, settings.contrast
        if settings.wavelet is not None:
            wavelet, origin = _read_wavelet(settings.wavelet), f"from {settings.wavelet.name}"
        elif settings.ricker is not None:
            wavelet = np.asarray(wavelets.ricker(settings.ricker, dt=self.source.dt))
            origin = f"Ricker of {settings.ricker:g} Hz"
        elif settings.well_trace is not None:
            wavelet, noise, origin = self._tie(settings.well_trace)
        else:
            samples = self._wavelet_samples(traces.shape[-1] // 2)
            phase = math.radians(settings.phase or 0)
            wavelet = np.asarray(normal.spectral_wavelet(traces, samples=samples, phase=phase))
            origin = f"from the spectrum, assuming a phase of {settings.phase or 0:g} degrees"
            limit = math.sqrt(_MOST_ENERGY / traces.shape[-1]) if settings.multiples else 1
            contrast = contrast or min(_DEFAULT_CONTRAST, limit)

        implied = float(_wavelet.implied_contrast(rms, wavelet))
        if contrast is not None:
            wavelet = wavelet * implied / contrast
            origin += f", scaled for an rms reflection of {contrast:.2g}"
        elif not _PLAUSIBLE_CONTRAST[0] < implied < _PLAUSIBLE_CONTRAST[1]:
            raise ValueError(
                f"with this wavelet the rms reflection coefficient would be {implied:.2g}. "
                f"Scale it to the traces' units, or give --contrast {_DEFAULT_CONTRAST}."
            )
        noise = noise if settings.noise is None else settings.noise * rms
        origin += f"; noise {noise / rms:.0%} of the traces' rms"
        return {"wavelet": wavelet.tolist(), "noise": noise, "origin": origin}

    def compute(
        self, span: range, chunk: int, estimates: dict[str, Any]
    ) -> tuple[bytes, Counter[str]]:
        """The finished SEG-Y traces of `span`, and how many were fitted, dead or failed."""
        settings = self.settings
        # Coupled traces are fitted with their neighbours. Reads have one length, to compile once.
        halo = math.ceil(4 * (settings.lateral or 0))
        length = min(chunk + 2 * halo, self.source.count)
        start = max(0, min(span.start - halo, self.source.count - length))
        block = self.source.read(start, start + length)
        traces = np.where(block.dead[:, None], 0, block.traces[:, self.window])
        live = np.count_nonzero(traces, axis=1) > 0
        result = _fit(
            traces,
            self.prior.at(start, live),
            wavelet=np.asarray(estimates["wavelet"]),
            noise=estimates["noise"],
            prior_width=settings.prior_width / self.source.dt,
            prior_noise=settings.prior_noise,
            penalty=settings.penalty,
            weight=settings.weight,
            lateral=settings.lateral,
            multiples=settings.multiples,
            free_surface=settings.free_surface,
        )
        status, valid = np.asarray(result.status), np.asarray(result.valid)
        supported = live[:, None] & (valid | (status != Status.NON_FINITE)[:, None])
        values = np.where(block.dead[:, None], block.traces, 0)
        values[:, self.window] += np.where(supported, result.value, 0)

        own = slice(span.start - start, span.stop - start)
        counts = Counter(Status(code).name for code in status[own][live[own]])
        counts["dead"] = int(np.sum(~live[own]))
        records = float_records(self.source, block.headers[own], values[own], restate=self.restate)
        return records, counts

    def _survey(self) -> Float[np.ndarray, "trace time"]:
        """Usable traces from all over the file: the first that each of its parts has."""
        parts = min(_SURVEYED_TRACES, self.source.count)
        edges = np.linspace(0, self.source.count, parts + 1).astype(int)
        found = []
        for start, stop in itertools.pairwise(edges):
            for index in range(start, stop):
                block = self.source.read(index, index + 1)
                trace = block.traces[0, self.window]
                if not block.dead[0] and trace.any() and np.isfinite(trace).all():
                    found.append(trace)
                    break
        if not found:
            raise ValueError(f"{self.source.path} has only dead or damaged traces in the window.")
        return np.stack(found)

    def _tie(self, number: int) -> tuple[Float[np.ndarray, "taps"], float, str]:
        if number > self.source.count:
            raise ValueError(f"--well-trace is {number}, but there are {self.source.count} traces.")
        log = self.prior.log
        assert log is not None
        first, last = np.flatnonzero(np.isfinite(log))[[0, -1]]
        if last - first < 30:
            raise ValueError("the well is logged over too little of the window to tie a wavelet.")
        if self.settings.multiples and first > 0:
            raise ValueError("a tie with multiples needs a log from the top of the window.")
        tie = jax.jit(
            functools.partial(
                normal.tie_wavelet,
                samples=self._wavelet_samples((last - first) // 4),
                multiples=self.settings.multiples,
                free_surface=self.settings.free_surface,
            )
        )
        trace = self.source.read(number - 1, number).traces[0, self.window]
        result = tie(trace[first : last + 1], np.exp(log[first : last + 1]))
        if not result.ok:
            cause = Status(int(result.status)).message
            raise ValueError(f"no wavelet ties trace {number} to the well. {cause}")
        stats = {name: float(value) for name, value in result.stats.items()}
        origin = (
            f"tied to the well at a correlation of {stats['correlation']:.2f} (phase "
            f"{math.degrees(stats['phase']):.0f} degrees, lag {stats['lag']:.1f} samples)"
        )
        if stats["correlation"] < _FAIR_TIE:
            origin += ", which is poor: check the well's times, or narrow --window"
        return np.asarray(result.value), stats["noise"], origin

    def _wavelet_samples(self, most: int) -> int:
        return max(3, min(round(_WAVELET_SECONDS / self.source.dt), int(most) - 1) | 1)


def _read_wavelet(path: Path) -> Float[np.ndarray, "taps"]:
    try:
        wavelet = np.array(path.read_text(encoding="utf-8-sig").split(), float)
    except ValueError:
        raise ValueError(f"{path} must hold only the wavelet's amplitudes, one a line.") from None
    if len(wavelet) % 2 == 0 or not np.isfinite(wavelet).all() or not wavelet.any():
        raise ValueError(
            f"{path} must hold an odd number of finite amplitudes, not all zero, with time zero at "
            f"the centre; it has {len(wavelet)}."
        )
    return wavelet
