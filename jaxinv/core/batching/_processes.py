"""The processes of a `jax.distributed` run, which take chunks in turn and keep in step.

Computing a chunk needs no other process. They meet once a round, which is where the death of one
shows. A single process passes straight through all of this.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def is_first() -> bool:
    return jax.process_index() == 0


def rounds(chunks: Sequence[int]) -> Iterator[tuple[Sequence[int], int | None]]:
    """The chunks of each round, one for each process, and that of this process if there is one."""
    count, rank = jax.process_count(), jax.process_index()
    if count > 1:
        checksums = gather(np.array([len(chunks), sum(chunks) % 2**31], np.int32))
        if (checksums != checksums[0]).any():
            raise ValueError(
                "The processes disagree on what remains to be done. Give them the same arguments, "
                "and a place for results that all of them can see."
            )
    for start in range(0, len(chunks), count):
        turn = chunks[start : start + count]
        yield turn, turn[rank] if rank < len(turn) else None


def gather(arrays: Any) -> Any:
    """Every process's pytree of NumPy arrays, stacked along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: array[None], arrays)
    try:
        return multihost_utils.process_allgather(arrays)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "gloo" not in str(error).lower() and not isinstance(error, jax.errors.JaxRuntimeError):
            raise
        raise ConnectionError(
            "Another process stopped or cannot be reached. Chunks already written are kept: "
            "run the same job again to finish it."
        ) from error


def wait_for_all() -> None:
    gather(np.zeros(1, np.int32))
