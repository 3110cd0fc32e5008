"""Finished chunks in a folder. This is a stored format, described in docs/gradients.md."""

import functools
import hashlib
import json
import logging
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
_SUCCESSOR = "recomputed"  # the subfolder that takes over from the chunks of another release


class Store:
    """One `.npz` file for each chunk, holding the output's leaves by their paths."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / _RECORD
        if not path.exists():
            text = json.dumps(record | {"library_sha256": _library_digest()}, indent=1)
            _write(path, lambda file: file.write(text.encode()))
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
        self.of_another_release = stored.get("library_sha256") != _library_digest()

    def save(self, index: int, output: Any) -> None:
        _write(self._path(index), lambda file: np.savez(file, **_by_path(output)))

    def load(self, index: int, like: Any) -> Any | None:
        """A chunk shaped as `like`, or None if it is absent, damaged or lacks one of its leaves."""
        arrays = self._read(index)
        if arrays is None or not arrays.keys() >= _by_path(like).keys():
            return None
        if (output := _assembled(arrays, like)) is None:
            raise self.other_function()
        return output

    def is_reproduced(self, like: Any, agrees: Callable[[int, Any], bool]) -> bool:
        """Whether the first intact chunk, if there is one, is what the function gives today."""
        for index in sorted(int(path.stem) for path in self.folder.glob("[0-9]" * 8 + ".npz")):
            if (arrays := self._read(index)) is not None:
                output = _assembled(arrays, like)
                return output is not None and agrees(index, output)
        return True

    def other_function(self) -> ValueError:
        return ValueError(
            f"folder {self.folder} holds the results of another function, or of other settings. "
            "Empty it, or name another."
        )

    def _path(self, index: int) -> Path:
        return self.folder / f"{index:08d}.npz"

    def _read(self, index: int) -> dict[str, np.ndarray] | None:
        try:
            with self._path(index).open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            return None


def open_store(
    folder: Path, inputs: Sequence[Any], chunk: int, like: Any, agrees: Callable[[int, Any], bool]
) -> Store:
    """The store in `folder`, or the one that succeeds it.

    A release may correct a result or add to it, and then looks like another function. So chunks of
    another release that are not reproduced are not refused, overwritten or mixed with new ones.
    """
    record = _FORMAT | {"chunk": chunk, "inputs_sha256": _digest(inputs, chunk)}
    store = Store(folder, record)
    while store.of_another_release:
        successor = store.folder / _SUCCESSOR
        if not (successor / _RECORD).exists():
            if store.is_reproduced(like, agrees):
                break
            logging.getLogger("jaxinv").warning(
                "%s was filled with another release of jaxinv, and this call gives other results. "
                "Its chunks are kept, and new ones go into %s.",
                store.folder,
                successor,
            )
        store = Store(successor, record)
    return store


def _assembled(arrays: dict[str, np.ndarray], like: Any) -> Any | None:
    """`arrays` as the pytree `like`, unless a leaf is missing or of another shape or type."""
    wanted = _by_path(like)
    kinds = {name: (array.shape, array.dtype) for name, array in arrays.items()}
    if any(kinds.get(name) != (leaf.shape, leaf.dtype) for name, leaf in wanted.items()):
        return None
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])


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


@functools.cache
def _library_digest() -> str:
    """Of the source, since an installation from git can change while its version does not."""
    paths = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _write(path: Path, fill: Callable[[BinaryIO], Any]) -> None:
    """Whole or not at all, even if the process is killed."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            fill(file)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
