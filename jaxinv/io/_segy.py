"""SEG-Y files to traces.

The bytes are decoded here and not by segyio, which misreads unnormalised IBM floats, takes 4 ms
when the headers disagree on the interval, and cannot open a truncated file.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64, UInt8

from jaxinv.core import _checks
from jaxinv.io._messages import option, reading
from jaxinv.io._segy_headers import (
    FILE_HEADER,
    TRACE_HEADER,
    TraceHeaders,
    find_layout,
    parse_file_header,
    parse_trace_headers,
    probe,
)
from jaxinv.io._segy_samples import FORMAT_CODES, ByteOrder, check_float_format, decode_samples

MAX_VALUES = 10**9  # in memory at once: 8 GB
_BLOCK_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Section:
    """Seismic traces on a common time axis: sample k is at `t0 + k * dt`.

    Attributes:
        traces: Amplitudes as stored, in the file's order.
        dt: The sample interval in seconds.
        t0: The time of the first sample in seconds.
        dead: Which traces are all zero, or marked as dead in their header.
    """

    traces: Float64[np.ndarray, "trace time"]
    dt: float
    t0: float
    dead: Bool[np.ndarray, " trace"]


class Block(NamedTuple):
    traces: Float64[np.ndarray, "trace time"]
    headers: UInt8[np.ndarray, "trace 240"]  # as stored
    dead: Bool[np.ndarray, " trace"]


def read_segy(
    path: str | os.PathLike[str],
    *,
    traces: slice | None = None,
    dt: float | None = None,
    t0: float | None = None,
    samples: int | None = None,
    sample_format: str | None = None,
    byte_order: ByteOrder | None = None,
    allow_truncated: bool = False,
) -> Section:
    """Read the traces of a SEG-Y file of revision 0, 1 or 2. No geometry is needed.

    Args:
        path: The file.
        traces: The consecutive traces to read, such as `slice(0, 1000)`; all by default. At most
            10⁹ samples are read at once.
        dt: The sample interval in seconds, in place of the headers'. It is never guessed.
        t0: The time of the first sample in seconds, in place of the headers' recording delay.
        samples: The number of samples in a trace, in place of the headers'.
        sample_format: `"ibm32"`, `"float32"`, `"int16"` and so on, in place of the header's.
        byte_order: `"big"` or `"little"`; by default found from the header.
        allow_truncated: Read the whole traces of a file that ends within one.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the option to give.
    """
    with SegyReader(
        path,
        dt=dt,
        t0=t0,
        samples=samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
    ) as file:
        if traces is not None and not (isinstance(traces, slice) and traces.step in (None, 1)):
            raise ValueError(f"traces must be a slice without a step, not {traces!r}.")
        wanted = range(file.count)[traces or slice(None)]
        if not wanted:
            raise ValueError(f"traces selects none of the {file.count} traces of {path}.")
        if len(wanted) * file.samples > MAX_VALUES:
            raise ValueError(
                f"{path}: {len(wanted):,} traces of {file.samples:,} samples exceed the limit of "
                f"{MAX_VALUES:,} samples in memory; read a part with traces=slice(start, stop)."
            )
        values, dead = np.empty((len(wanted), file.samples)), np.empty(len(wanted), bool)
        for done in range(0, len(wanted), file.block_traces):
            part = slice(done, done + file.block_traces)
            values[part], _, dead[part] = file.read(wanted[part].start, wanted[part].stop)
        return Section(values, file.dt, file.t0, dead)


class SegyReader:
    """An open SEG-Y file, read a range of traces at a time. The options are those of `read_segy`.

    Opening checks a sample of the trace headers, so that most faults show at once; `read` checks
    every header that it passes.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        dt: float | None = None,
        t0: float | None = None,
        samples: int | None = None,
        sample_format: str | None = None,
        byte_order: ByteOrder | None = None,
        allow_truncated: bool = False,
    ) -> None:
        _check_options(dt, t0, samples, sample_format, byte_order)
        self.path = Path(path)
        self._given = {"dt": dt is not None, "t0": t0 is not None, "samples": samples is not None}
        self._file = self.path.open("rb")
        try:
            with reading(self.path) as notes:
                self._header = parse_file_header(
                    self._file.read(FILE_HEADER + TRACE_HEADER), byte_order
                )
                self._layout = layout = find_layout(
                    self._file, self._header, samples, sample_format
                )
                self.count, self.samples = layout.traces, layout.samples
                self.byte_order = layout.byte_order
                self.block_traces = max(_BLOCK_BYTES // layout.stride, 1)
                self._file.seek(0)
                self.file_header = self._file.read(layout.start)

                indices, raw = probe(self._file, layout)
                probed = parse_trace_headers(raw, self._header)
                self._lengths_are_true = probed.samples[0] == self.samples
                self._check_lengths(indices, probed)
                notes += self._check_size(allow_truncated)
                self.dt = _interval(self._header.dt, probed) if dt is None else float(dt)
                self.t0 = _delay(probed) if t0 is None else float(t0)
                self._check_times(indices, probed)
                if sample_format is None:
                    middle = self._records(self.count // 2, self.block_traces // 4 + 1)
                    check_float_format(
                        middle[:, TRACE_HEADER:], layout.sample_format, self.byte_order
                    )
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, start: int, stop: int) -> Block:
        """The traces from `start` up to `stop`, or up to the end of the file."""
        start, stop, _ = slice(start, stop).indices(self.count)
        with reading(self.path):
            records = self._records(start, max(stop - start, 0))
            raw = records[:, :TRACE_HEADER].copy()
            headers = parse_trace_headers(raw, self._header)
            self._check_lengths(np.arange(start, stop), headers)
            self._check_times(np.arange(start, stop), headers)
        traces = decode_samples(
            records[:, TRACE_HEADER:], self._layout.sample_format, self.byte_order
        )
        return Block(traces, raw, headers.dead | ~traces.any(axis=1))

    def _records(self, start: int, count: int) -> UInt8[np.ndarray, "trace bytes"]:
        count, stride = min(count, self.count - start), self._layout.stride
        self._file.seek(self._layout.start + start * stride)
        data = self._file.read(count * stride)
        if len(data) < count * stride:
            raise ValueError("the file became shorter while it was being read.")
        return np.frombuffer(data, np.uint8).reshape(count, stride)

    def _check_size(self, allow_truncated: bool) -> list[str]:
        if self.count == 0:
            raise ValueError(
                f"the file is truncated: it holds no whole trace of {self.samples} samples. "
                f"If that number is wrong, give {option('samples')}."
            )
        if not self._layout.leftover and self._header.traces <= self.count:
            return []
        fault = f"the file is truncated after {self.count} whole traces of {self.samples} samples"
        if allow_truncated:
            return [f"{fault}; the rest is left out."]
        raise ValueError(
            f"{fault}. Read those with {option('allow_truncated')} or, if the headers are wrong, "
            f"give {option('samples')} or {option('sample_format')}."
        )

    def _check_lengths(self, indices: np.ndarray, headers: TraceHeaders) -> None:
        other = (headers.samples != 0) & (headers.samples != self.samples)
        if self._lengths_are_true and not self._given["samples"] and other.any():
            raise ValueError(
                f"the header of trace {indices[other][0] + 1} says {headers.samples[other][0]} "
                f"samples, not {self.samples}: the traces differ in length or the file is damaged. "
                f"If only the headers are wrong, give {option('samples')} or "
                f"{option('sample_format')}."
            )

    def _check_times(self, indices: np.ndarray, headers: TraceHeaders) -> None:
        # A trace header holds whole microseconds; the file header of revision 2 may hold more.
        other = ~headers.dead & (headers.dt != 0) & (abs(headers.dt - self.dt) > 0.999e-6)
        if not self._given["dt"] and other.any():
            raise ValueError(
                f"the headers disagree on the sample interval: {self.dt:g} s, but "
                f"{headers.dt[other][0]:g} s in trace {indices[other][0] + 1}; give {option('dt')}."
            )
        other = _timed(headers) & (headers.delay != self.t0)
        if not self._given["t0"] and other.any():
            raise ValueError(
                f"the traces differ in recording delay: {self.t0:g} s, but "
                f"{headers.delay[other][0]:g} s in trace {indices[other][0] + 1}. Shift them to "
                f"a common start, or ignore the delays with {option('t0')}."
            )


def _interval(declared: float, headers: TraceHeaders) -> float:
    for dt in (declared, *headers.dt[~headers.dead]):
        if 0 < dt < math.inf:
            return float(dt)
    raise ValueError(f"no header gives the sample interval; give {option('dt')} in seconds.")


def _delay(headers: TraceHeaders) -> float:
    delay = next(iter(headers.delay[_timed(headers)]), headers.delay[0])
    if math.isnan(delay):
        raise ValueError(
            f"the scalar of the recording delay is not a power of ten; give {option('t0')}."
        )
    return float(delay)


def _timed(headers: TraceHeaders) -> Bool[np.ndarray, " trace"]:
    """Which headers tell a start time. Those of dead and padding traces are often left blank."""
    blank = (headers.samples == 0) & (headers.dt == 0) & (headers.delay == 0)
    return ~headers.dead & ~blank


def _check_options(
    dt: float | None,
    t0: float | None,
    samples: int | None,
    sample_format: str | None,
    byte_order: str | None,
) -> None:
    if dt is not None and not 0 < dt < 1:
        raise ValueError(f"{option('dt')} must be in seconds, above 0 and below 1, not {dt}.")
    if t0 is not None:
        _checks.finite("t0", t0)
    if samples is not None:
        _checks.count("samples", samples)
    if sample_format is not None:
        _checks.one_of("sample_format", sample_format, FORMAT_CODES.values())
    if byte_order is not None:
        _checks.one_of("byte_order", byte_order, ("big", "little"))
