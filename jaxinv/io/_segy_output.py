"""A SEG-Y file that is written a chunk at a time, in any order, and survives being interrupted.

Until it is whole it lives in a folder beside its final name. The folder is a stored format, which
docs/seismic.md describes and later releases must be able to open:

    OUT.partial/progress.json    what is being made, from which input, with which settings
    OUT.partial/00000012.chunk   one line of JSON, then that chunk's finished SEG-Y traces

Every file appears by an atomic rename, so writers of different chunks need no locks.
"""

import hashlib
import json
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float, UInt8

from jaxinv import __version__
from jaxinv.io._atomic import replacing
from jaxinv.io._segy import SegyReader
from jaxinv.io._segy_headers import TRACE_HEADER, parse_file_header

FORMAT = "jaxinv partial SEG-Y"
VERSION = 1
_RECORD = "progress.json"
_RESTART = "give --restart to discard it, or choose another output"


def digest(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class PartialVolume:
    """The finished chunks of `path`.

    Attributes:
        path: The final name, which is never that of an unfinished file.
        traces: How many traces the whole has.
        chunk: How many traces each chunk has, but for the last.
        estimates: What the first run derived from the whole input, for all chunks to share.
    """

    path: Path
    traces: int
    chunk: int
    estimates: dict[str, Any]

    @classmethod
    def resume(cls, path: Path, fingerprint: Mapping[str, Any]) -> Self | None:
        """The volume that an earlier run began, if any. Raises if that run had another purpose."""
        folder = _folder(path)
        if not (folder / _RECORD).exists():
            if any(folder.glob("*.chunk")):
                raise ValueError(f"{folder} holds chunks but no {_RECORD}; {_RESTART}.")
            return None
        try:
            record = json.loads((folder / _RECORD).read_bytes())
            name, version = record["format"], record["version"]
            if (name, version) == (FORMAT, VERSION):
                stored = dict(record["fingerprint"])
                sizes = int(record["traces"]), int(record["chunk"])
                volume = cls(path, *sizes, dict(record["estimates"]))
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{folder / _RECORD} is damaged; {_RESTART}.") from None
        if (name, version) != (FORMAT, VERSION):
            raise ValueError(
                f"{folder} is in version {version} of the format {name!r}, but this release reads "
                f"version {VERSION} of {FORMAT!r}. Upgrade jaxinv to finish it, {_RESTART}."
            )
        # A missing key means a setting that was not used, so later releases can add settings.
        wanted = json.loads(json.dumps(dict(fingerprint)))
        changed = [key for key in sorted({*stored, *wanted}) if stored.get(key) != wanted.get(key)]
        if changed:
            was = ", ".join(_describe(key, stored.get(key)) for key in changed)
            raise ValueError(
                f"{folder} holds an unfinished run with {was}. Repeat that run's command to finish "
                f"it, {_RESTART}."
            )
        return volume

    @classmethod
    def begin(
        cls,
        path: Path,
        fingerprint: Mapping[str, Any],
        *,
        traces: int,
        chunk: int,
        estimates: dict[str, Any],
    ) -> Self:
        """Start a volume. `fingerprint` holds all that a resumed run must share with it."""
        record = {
            "format": FORMAT,
            "version": VERSION,
            "jaxinv": __version__,
            "fingerprint": {key: value for key, value in fingerprint.items() if value is not None},
            "traces": traces,
            "chunk": chunk,
            "estimates": estimates,
        }
        _folder(path).mkdir(exist_ok=True)
        with replacing(_folder(path) / _RECORD) as temporary:
            temporary.write_text(json.dumps(record, indent=1), encoding="utf-8")
        return cls(path, traces, chunk, estimates)

    @property
    def chunks(self) -> int:
        return -(-self.traces // self.chunk)

    def span(self, index: int) -> range:
        """The traces of a chunk."""
        return range(self.traces)[index * self.chunk : (index + 1) * self.chunk]

    def remaining(self) -> list[int]:
        """The chunks that are missing or damaged."""
        return [index for index in range(self.chunks) if self._read(index) is None]

    def write(self, index: int, records: bytes, counts: Mapping[str, int]) -> None:
        """Keep a chunk's SEG-Y traces, with `counts` that `finish` will add up."""
        head = {"index": index, "crc32": zlib.crc32(records), "counts": dict(counts)}
        with replacing(self._file(index)) as temporary:
            temporary.write_bytes(json.dumps(head).encode() + b"\n" + records)

    def finish(self, file_header: bytes) -> Counter[str]:
        """Join the chunks under the final name, remove them, and return their summed counts."""
        total: Counter[str] = Counter()
        # Joined inside the folder, so that a run killed here leaves nothing anywhere else.
        joined = _folder(self.path) / "joined"
        with replacing(joined) as temporary, temporary.open("wb") as file:
            file.write(file_header)
            for index in range(self.chunks):
                if (chunk := self._read(index)) is None:
                    raise ValueError(f"{self._file(index)} is missing or damaged; run again.")
                total.update(chunk[0])
                file.write(chunk[1])
        joined.replace(self.path.resolve())
        discard(self.path)
        return total

    def _file(self, index: int) -> Path:
        return _folder(self.path) / f"{index:08d}.chunk"

    def _read(self, index: int) -> tuple[dict[str, int], bytes] | None:
        try:
            line, _, records = self._file(index).read_bytes().partition(b"\n")
            head = json.loads(line)
            whole = head["index"] == index and head["crc32"] == zlib.crc32(records)
            return (dict(head["counts"]), records) if whole else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None


def discard(path: Path) -> None:
    """Remove the unfinished volume of `path`, but no file that it did not put there."""
    folder = _folder(path)
    for pattern in ("*.chunk", ".jaxinv-*", "joined", _RECORD):
        for file in folder.glob(pattern):
            file.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def float_file_header(source: SegyReader) -> bytes:
    """The file header of `source`, changed only to describe IEEE floats on its time axis."""
    raw = np.frombuffer(source.file_header, np.uint8)[None].copy()
    declared = parse_file_header(source.file_header + bytes(TRACE_HEADER), source.byte_order)
    _put(raw, 3225, "u2", 5, source)
    extended = declared.revision >= 2
    if declared.dt != source.dt:
        _put(raw, 3217, "u2", _short(source.dt * 1e6), source)
        if extended:
            _put(raw, 3273, "f8", source.dt * 1e6, source)
    if declared.samples != source.samples:
        _put(raw, 3221, "u2", _short(source.samples), source)
        if extended:
            _put(raw, 3269, "u4", source.samples, source)
    if extended:
        _put(raw, 3513, "u8", source.count if declared.traces else 0, source)
        _put(raw, 3529, "i4", 0, source)  # trailers are not copied
    return raw.tobytes()


def float_records(
    source: SegyReader,
    headers: UInt8[np.ndarray, "trace 240"],
    values: Float[np.ndarray, "trace time"],
    *,
    restate: bool,
) -> bytes:
    """Traces of IEEE floats. `restate` puts the time axis of `source` in their headers."""
    if restate:
        headers = headers.copy()
        _put(headers, 115, "u2", _short(source.samples), source)
        _put(headers, 117, "u2", _short(source.dt * 1e6), source)
    samples = np.ascontiguousarray(values, _ordered("f4", source)).view(np.uint8)
    return np.hstack([headers, samples]).tobytes()


def _folder(path: Path) -> Path:
    path = path.resolve()  # beside the real file, so that the last rename stays on one disk
    return path.with_name(f"{path.name}.partial")


def _describe(key: str, value: Any) -> str:
    if key.endswith("_sha256"):
        return f"another {key.removesuffix('_sha256')} file"
    flag = f"--{key.replace('_', '-')}"
    return f"no {flag}" if value is None else flag if value is True else f"{flag} {value}"


def _short(number: float) -> int:
    """For a field of 16 bits, in which 0 means unknown."""
    return round(number) if number < 2**16 - 0.5 else 0


def _ordered(dtype: str, source: SegyReader) -> str:
    return {"big": ">", "little": "<"}[source.byte_order] + dtype


def _put(raw: np.ndarray, position: int, dtype: str, value: float, source: SegyReader) -> None:
    """Set a field in every row. Positions count from 1, as the standard does."""
    field = np.array([value], _ordered(dtype, source)).view(np.uint8)
    raw[:, position - 1 : position - 1 + len(field)] = field
