"""The loop over chunks."""

import contextlib
import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxinv.core import _checks
from jaxinv.core._failure import report
from jaxinv.core.batching import _processes
from jaxinv.core.batching._store import open_store
from jaxinv.core.result import Result


def map(
    function: Callable[..., Any],
    *batches: Any,
    chunk: int = 256,
    progress: bool | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Any:
    """What `jax.vmap(function)(*batches)` returns, as NumPy arrays, computed a chunk at a time.

    Each chunk is split over this process's devices, and the function is compiled once. After
    `jax.distributed.initialize`, every process makes the same call; they share out the chunks, and
    each returns the whole. If one of them dies, the others raise `ConnectionError`.

    This runs on the host, so it cannot be traced. For gradients, map `jax.grad(loss)`.

    Args:
        function: Of one element: any forward model, inverse or fit. Bind what all elements share
            with `functools.partial`.
        *batches: Pytrees of arrays with one leading length. They may be memory-mapped.
        chunk: How many elements a process works on at once, which bounds its device memory.
        progress: Whether to show a bar, which needs tqdm. By default, on a terminal if it is there.
        folder: Where to keep each finished chunk, so that a repeated call resumes. All processes
            must see it. A folder filled from other inputs is refused, and so is one whose first
            chunk, computed again, comes out differently, unless another release of jaxinv filled
            it: then its chunks are kept, and new ones go into a subfolder.
    """
    chunk = _checks.count("chunk", chunk)
    batches = jax.tree.map(_as_array, batches, is_leaf=_is_list_of_numbers)
    total = _length(batches)
    chunk = min(chunk, total)
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("batch",))
    padded = -(-chunk // mesh.size) * mesh.size

    def arguments(index: int) -> Any:
        # Repeating the last element gives every chunk one shape, and so one compiled program.
        rows = np.minimum(index * chunk + np.arange(padded), min(total, (index + 1) * chunk) - 1)
        sharding = jax.NamedSharding(mesh, jax.P("batch"))
        return jax.device_put(jax.tree.map(lambda array: array[rows], batches), sharding)

    @functools.lru_cache(maxsize=1)  # the first stored chunk may be checked twice
    def compute(index: int) -> Any:
        output = jax.device_get(_apply(function, mesh, arguments(index)))
        return jax.tree.map(lambda leaf: leaf[:chunk], output)

    def agrees(index: int, stored: Any) -> bool:
        return _agree(stored, compute(index))

    shapes = _apply.eval_shape(function, mesh, arguments(0))
    blank = jax.tree.map(lambda leaf: np.zeros((chunk, *leaf.shape[1:]), leaf.dtype), shapes)
    whole = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), shapes)
    inputs = jax.tree.leaves(batches)
    store = None if folder is None else open_store(Path(folder), inputs, chunk, blank, agrees)

    with _progress_bar(total, progress) as advance:

        def keep(index: int, output: Any) -> None:
            count = min(chunk, total - index * chunk)
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(output), strict=True):
                target[index * chunk :][:count] = leaf[:count]
            advance(count)

        remaining: list[int] = []
        for index in range(-(-total // chunk)):
            stored = None if store is None else store.load(index, blank)
            if store is None or stored is None:
                remaining.append(index)
                continue
            if len(remaining) == index and not agrees(index, stored):
                raise store.other_function()
            keep(index, stored)

        for turn, mine in _processes.rounds(remaining):
            output = blank if mine is None else compute(mine)
            if store is not None and mine is not None:
                store.save(mine, output)
            outputs = _processes.gather(output)
            for rank, index in enumerate(turn):
                keep(index, jax.tree.map(lambda leaf, rank=rank: leaf[rank], outputs))
    return report(whole) if isinstance(whole, Result) else whole


@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply(function: Callable[..., Any], mesh: jax.sharding.Mesh, arguments: Any) -> Any:
    mapped = jax.vmap(function)
    if mesh.size > 1:
        # Each device runs loops of its own, so one slow fit holds up no other device's steps.
        split = jax.P("batch")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return mapped(*arguments)


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(value))


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError("batching.map runs on the host: call it outside jit, vmap and grad.")
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _length(batches: Any) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(batches)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"batches must share a leading axis that is not empty, but have {shapes}.")
    return lengths.pop()


def _agree(stored: Any, fresh: Any) -> bool:
    """Whether most numbers match to a third of their digits, as they would on other hardware."""
    if isinstance(fresh, Result):  # its diagnostics, such as step counts, may differ
        stored, fresh = ((r.value, r.std, r.valid) for r in (stored, fresh))
    for old, new in zip(jax.tree.leaves(stored), jax.tree.leaves(fresh), strict=True):
        tolerance = np.finfo(new.dtype).eps ** (1 / 3) if new.dtype.kind in "fc" else 0
        size = np.abs(new[np.isfinite(new)]).max(initial=0)
        close = np.isclose(old, new, tolerance, tolerance**2 * size, equal_nan=True)
        if close.sum() < 0.9 * close.size:
            return False
    return True


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    available = importlib.util.find_spec("tqdm") is not None
    if wanted and not available:
        raise ValueError("progress needs tqdm: pip install 'jaxinv[cli]'.")
    if wanted is False or not available or not _processes.is_first():
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, disable=False if wanted else None) as bar:
        yield bar.update
