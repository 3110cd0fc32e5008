"""One trace to a new SEG-Y file."""

from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from jaxinv.io._atomic import replacing

_LARGEST_FIELD = 2**15 - 1


def write_trace(path: Path, trace: ArrayLike, *, dt: float) -> None:
    """Write IEEE floats that start at time zero."""
    import segyio

    samples = np.asarray(trace, np.float32)
    microseconds = round(dt * 1e6)
    if not np.isclose(microseconds, dt * 1e6) or max(microseconds, len(samples)) > _LARGEST_FIELD:
        raise ValueError(
            f"SEG-Y takes at most {_LARGEST_FIELD:,} samples, each at most that many whole "
            f"microseconds long, not {len(samples):,} of {dt * 1e6:g}. Write CSV instead."
        )
    with replacing(path) as temporary:
        ieee = segyio.SegySampleFormat.IEEE_FLOAT_4_BYTE
        segyio.tools.from_array2D(str(temporary), samples[None], format=ieee, dt=microseconds)
