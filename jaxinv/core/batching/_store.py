"""Finished chunks in a folder. This is a stored format, described in docs/gradients.md."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

_FORMAT = {"format": "jaxinv batch", "version": 1}
_RECORD = "batch.json"


class Store:
    """One `.npz` file for each chunk, holding the output's leaves by their paths."""

    def __init__(self, folder: Path, inputs: Sequence[Any], chunk: int) -> None:
        self.folder = folder
        record = _FORMAT | {"chunk": chunk, "inputs_sha256": _digest(inputs, chunk)}
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / _RECORD
        if not path.exists():
            _write(path, lambda file: file.write(json.dumps(record, indent=1).encode()))
        try:
            stored = json.loads(path.read_bytes())
            different = [key for key in record if stored[key] != record[key]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Empty the folder, or name another.") from None
        if different:
            key = different[0]
            cause = "other inputs" if key == "inputs_sha256" else f"{key} = {stored[key]!r}"
            raise ValueError(
                f"folder {folder} holds a run with {cause}. Empty it, or name another."
            )

    def save(self, index: int, output: Any) -> None:
        _write(self._path(index), lambda file: np.savez(file, **_by_path(output)))

    def load(self, index: int, like: Any) -> Any | None:
        """A chunk shaped as `like`, or None if it is absent, damaged or lacks one of its leaves."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as archive:
                leaves = [archive[name] for name in _by_path(like)]
        except (FileNotFoundError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        wanted, structure = jax.tree.flatten(like)
        if any(
            (a.shape, a.dtype) != (b.shape, b.dtype) for a, b in zip(leaves, wanted, strict=True)
        ):
            raise self.other_function()
        return jax.tree.unflatten(structure, leaves)

    def other_function(self) -> ValueError:
        return ValueError(
            f"folder {self.folder} holds the results of another function, or of other settings. "
            "Empty it, or name another."
        )

    def _path(self, index: int) -> Path:
        return self.folder / f"{index:08d}.npz"


def _by_path(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {"output" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _digest(inputs: Sequence[Any], chunk: int) -> str:
    digest = hashlib.sha256()
    for array in inputs:
        digest.update(f"{array.dtype}{tuple(array.shape)}".encode())
        for start in range(0, len(array), chunk):
            part = array[start : start + chunk]
            if jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
                part = jax.random.key_data(part)
            digest.update(np.asarray(part).tobytes())
    return digest.hexdigest()


def _write(path: Path, fill: Callable[[BinaryIO], Any]) -> None:
    """Whole or not at all, even if the process is killed."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            fill(file)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
