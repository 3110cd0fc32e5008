"""The headers of a SEG-Y file, and where they say that its traces lie."""

import os
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, UInt8

from jaxinv.io._messages import option
from jaxinv.io._segy_samples import FORMAT_CODES, ByteOrder, sample_bytes

TEXT_HEADER, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240
MAX_SAMPLES = 10**7
_MAX_TEXT_HEADERS = 1000
_PROBES = 64
_TIME_SCALARS = [0, 1, 10, 100, 1000, 10000]


class Layout(NamedTuple):
    byte_order: ByteOrder
    sample_format: str
    start: int  # of the first trace, in bytes
    end: int  # of the last trace, whole or not
    samples: int

    @property
    def stride(self) -> int:
        return TRACE_HEADER + self.samples * sample_bytes(self.sample_format)

    @property
    def traces(self) -> int:
        return max(self.end - self.start, 0) // self.stride

    @property
    def leftover(self) -> int:
        return self.end - self.start - self.traces * self.stride


class FileHeader(NamedTuple):
    """The fields of the binary header that matter here. Zero means not given."""

    byte_order: ByteOrder
    revision: int
    format_code: int
    samples: int
    dt: float
    text_headers: int
    extra_trace_headers: int
    traces: int
    first_trace: int
    trailers: int


class TraceHeaders(NamedTuple):
    """The fields of the trace headers that matter here. Zero means not given."""

    samples: np.ndarray
    dt: Float64[np.ndarray, " trace"]
    delay: Float64[np.ndarray, " trace"]  # NaN if its scalar makes no sense
    dead: Bool[np.ndarray, " trace"]


def parse_file_header(data: bytes, byte_order: ByteOrder | None) -> FileHeader:
    if len(data) < FILE_HEADER + TRACE_HEADER:
        raise ValueError("the file is too short to hold the headers of SEG-Y and one trace.")
    if byte_order is None:
        # A format code is below 256, so only one of its two bytes is set.
        little = (data[3224] and not data[3225]) or data[3296:3300] == b"\4\3\2\1"
        byte_order = "little" if little else "big"
    raw = np.frombuffer(data, np.uint8)[None]
    # Writers disagree on whether the two revision bytes are swapped.
    revision = max(data[3500:3502]) if max(data[3500:3502]) <= 2 else 0

    def field(position: int, dtype: str, since: int = 0) -> int:
        return _field(raw, position, dtype, byte_order).item() if revision >= since else 0

    return FileHeader(
        byte_order=byte_order,
        revision=revision,
        format_code=field(3225, "u2"),
        samples=field(3269, "u4", since=2) or field(3221, "u2"),
        dt=(field(3273, "f8", since=2) or field(3217, "u2")) / 1e6,
        text_headers=field(3505, "i2"),
        # Revision 2.1 gives the last two of these four bytes to another field.
        extra_trace_headers=field(3507, "u2" if min(data[3500:3502]) else "u4", since=2),
        traces=field(3513, "u8", since=2),
        first_trace=field(3521, "u8", since=2),
        trailers=max(field(3529, "i4", since=2), 0),
    )


def parse_trace_headers(raw: UInt8[np.ndarray, "trace 240"], header: FileHeader) -> TraceHeaders:
    def field(position: int, dtype: str) -> np.ndarray:
        return _field(raw, position, dtype, header.byte_order).astype(np.int64)

    delay, scalar = field(109, "i2"), field(215, "i2")
    # Before revision 1 the scalar's bytes were free for any use.
    unknown = 1.0 if header.revision == 0 else np.nan
    size = np.where(np.isin(abs(scalar), _TIME_SCALARS), np.maximum(abs(scalar), 1), unknown)
    milliseconds = np.where(delay == 0, 0.0, np.where(scalar < 0, delay / size, delay * size))
    dead = np.isin(field(29, "i2"), (2, 3))  # dead or dummy
    return TraceHeaders(field(115, "u2"), field(117, "u2") / 1e6, milliseconds / 1e3, dead)


def find_layout(
    file: BinaryIO, header: FileHeader, samples: int | None, sample_format: str | None
) -> Layout:
    """Of the layouts that the headers suggest, the one that the file bears out."""
    sample_format = sample_format or FORMAT_CODES.get(header.format_code)
    if sample_format is None:
        raise ValueError(
            f"the sample format code {header.format_code} is not one that can be read. If this "
            f"is SEG-Y, give {option('sample_format')} and {option('byte_order')}."
        )
    if header.extra_trace_headers:
        raise ValueError("extended trace headers cannot be read; export the file without them.")
    end = file.seek(0, os.SEEK_END) - header.trailers * TEXT_HEADER
    scores = {}
    for start in _starts(file, header, end):
        first = parse_trace_headers(_read_headers(file, [start]), header)
        for length in [samples] if samples else [header.samples, int(first.samples[0])]:
            if 0 < length <= MAX_SAMPLES:
                layout = Layout(header.byte_order, sample_format, start, end, length)
                scores[layout] = _score(file, header, layout)
        if any(score > (False, False) for score in scores.values()):
            break
    if not scores:
        raise ValueError(
            f"no header gives a number of samples from 1 to {MAX_SAMPLES:,}; "
            f"give {option('samples')}."
        )
    best = [layout for layout in scores if scores[layout] == max(scores.values())]
    if len({layout.samples for layout in best}) > 1:
        raise ValueError(
            f"the headers disagree on the number of samples ({best[0].samples} or "
            f"{best[-1].samples}) and the file's size does not settle it; give {option('samples')}."
        )
    return best[0]


def probe(file: BinaryIO, layout: Layout) -> tuple[np.ndarray, UInt8[np.ndarray, "trace 240"]]:
    """The indices and headers of the first traces, and of others spread over the file."""
    # The header of a last trace that is cut short counts too.
    last = layout.traces - (layout.leftover < TRACE_HEADER)
    spread = np.linspace(0, last, _PROBES).astype(np.int64)
    indices = np.union1d(np.arange(min(last + 1, _PROBES)), spread)
    return indices, _read_headers(file, (layout.start + indices * layout.stride).tolist())


def _score(file: BinaryIO, header: FileHeader, layout: Layout) -> tuple[bool, bool]:
    """Whether trace headers recur where `layout` expects them, and whether it fills the file."""
    found = parse_trace_headers(probe(file, layout)[1], header)
    same = (found.samples == found.samples[0]) & (found.dt == found.dt[0])
    fills = layout.leftover == 0
    recurs = bool(found.samples[0] and same.all() and (same.size > 1 or fills))
    if recurs and found.samples[0] != layout.samples:
        # Every second header also recurs; then the true stride has more of them.
        closer = layout._replace(samples=int(found.samples[0]))
        recurs = closer.stride > layout.stride or not _score(file, header, closer)[0]
    return recurs, fills


def _starts(file: BinaryIO, header: FileHeader, end: int) -> list[int]:
    """Where the first trace may start. Old files hold rubbish in the count of text headers."""
    count = header.text_headers
    if count == -1:  # as many as it takes to reach the closing stanza
        file.seek(FILE_HEADER)
        for index in range(_MAX_TEXT_HEADERS):
            block = file.read(TEXT_HEADER)
            if any("endtext" in block.decode(code).lower() for code in ("latin-1", "cp037")):
                count = index + 1
                break
    declared = header.first_trace or FILE_HEADER + count * TEXT_HEADER
    last = min(end - TRACE_HEADER, FILE_HEADER + _MAX_TEXT_HEADERS * TEXT_HEADER)
    if not FILE_HEADER < declared <= last:
        return [FILE_HEADER]
    return [declared, FILE_HEADER]


def _read_headers(file: BinaryIO, offsets: list[int]) -> UInt8[np.ndarray, "trace 240"]:
    headers = np.zeros((len(offsets), TRACE_HEADER), np.uint8)
    for row, offset in zip(headers, offsets, strict=True):
        file.seek(max(offset, 0))
        data = file.read(TRACE_HEADER)
        row[: len(data)] = np.frombuffer(data, np.uint8)
    return headers


def _field(raw: np.ndarray, position: int, dtype: str, byte_order: ByteOrder) -> np.ndarray:
    """One field of each row of bytes. `position` counts from 1, as the standard does."""
    kind = np.dtype(dtype).newbyteorder(byte_order)
    return raw[:, position - 1 : position - 1 + kind.itemsize].copy().view(kind)[:, 0]
