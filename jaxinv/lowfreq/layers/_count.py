"""The number of layers from the rank of a Hankel matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int

from jaxinv.core import _checks, _linalg, _sharding
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.layers._medium import checked_data


def count(
    data: ArrayLike, wavenumber: ArrayLike, *, noise: ArrayLike | None = None
) -> Result[Int[Array, ""]]:
    """The number of layers, by the rank test of Li (1987).

    The response of m layers is a sum of m + 1 exponentials, so the Hankel matrix of its equally
    spaced samples has rank m + 1. Singular values count if they stand above the noise. They fall
    quickly, so noise hides layers: the count is a lower bound.

    Args:
        data: φ at each wavenumber.
        wavenumber: The longest equally spaced run among them is used, so they cannot be traced.
        noise: The standard deviation of the data's errors. None means exact data.

    Returns:
        The count, with `stats["singular_values"]` and `stats["threshold"]`. The status is
        UNDETERMINED if the matrix has full rank, as it has for noisy data without `noise`.
    """
    data, wavenumber = checked_data(data, wavenumber)
    level = checked_noise(0.0 if noise is None else noise, wavenumber)
    run = longest_run(wavenumber)
    return report(rank_test(data[run], level[run]))


def checked_noise(
    noise: ArrayLike, wavenumber: Float[Array, "wavenumbers"]
) -> Float[Array, "wavenumbers"]:
    noise = _checks.as_real("noise", noise, wavenumber.dtype)
    _checks.non_negative("noise", noise)
    return _checks.broadcast("noise", noise, wavenumber.shape)


@_sharding.jit
def rank_test(data: Inexact[Array, "run"], noise: Float[Array, "run"]) -> Result[Int[Array, ""]]:
    data, noise = jax.lax.stop_gradient((data, noise))
    finite = jnp.isfinite(data).all()
    data = jnp.where(finite, data, 0)
    columns = (len(data) + 1) // 2
    matrix = data[np.add.outer(np.arange(len(data) - columns + 1), np.arange(columns))]
    singular = _linalg.svd(matrix)[1]
    # The norm of a Hankel matrix of n random numbers is about √(n log n) / 1.5.
    spread = 1.5 * float(np.sqrt(len(data) * np.log(len(data)))) * jnp.sqrt(jnp.mean(noise**2))
    threshold = jnp.maximum(spread, 4 * jnp.finfo(singular.dtype).eps * singular[0])
    rank = jnp.sum(singular > threshold, dtype=jnp.int32)
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (~(noise >= 0).all(), Status.NOT_PHYSICAL),
        (rank == columns, Status.UNDETERMINED),
    )
    stats = {"singular_values": singular, "threshold": threshold}
    return Result(jnp.maximum(rank - 1, 1), status, status == Status.OK.value, stats=stats)


def longest_run(wavenumber: Float[Array, "wavenumbers"]) -> np.ndarray:
    """The positions of the longest arithmetic progression that begins with two neighbours."""
    known = _checks.concrete(wavenumber)
    if known is None:
        raise ValueError("wavenumber cannot be traced in the rank test: close over it instead.")
    values, position = np.unique(known, return_index=True)
    tolerance = 16 * np.finfo(values.dtype).eps * values[-1]
    best: list[int] = []
    for first in range(len(values) - 1):
        if len(values) - first <= len(best):
            break
        run = [first, first + 1]
        while True:
            step = (values[run[-1]] - values[first]) / (len(run) - 1)
            following = int(np.searchsorted(values, values[run[-1]] + step - tolerance))
            if following == len(values) or following <= run[-1]:
                break
            if values[following] > values[run[-1]] + step + tolerance:
                break
            run.append(following)
        best = max(best, run, key=len)
    if len(best) < 5:
        raise ValueError("wavenumber must hold five or more equally spaced values for a rank test.")
    return position[best]
