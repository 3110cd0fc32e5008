"""Argument checks. Shapes and options are always checked; values only when they are concrete."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.core import _sharding


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def as_real(
    name: str, value: Any, dtype: DTypeLike | None = None, *, ndim: int | None = None
) -> Array:
    """`value` as a float32 or float64 array. Pass the main input's `dtype` for the other inputs."""
    array = as_inexact(name, value, ndim=ndim)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but has dtype {array.dtype}.")
    with _sharding.eagerly():
        return array if dtype is None else array.astype(dtype)


def as_inexact(name: str, value: Any, *, ndim: int | None = None) -> Array:
    """`value` as a real or complex floating-point array. Integers become the default float."""
    try:
        # Constants stay concrete inside a caller's jit, so their values can still be checked.
        with _sharding.eagerly():
            array = jnp.asarray(value)
            inexact = jnp.issubdtype(array.dtype, jnp.inexact)
            array = array.astype(array.dtype if inexact else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.itemsize < 4:
        raise ValueError(f"{name} has dtype {array.dtype}; use float32 or float64.")
    if ndim is not None and array.ndim != ndim:
        wanted = "be a single number" if ndim == 0 else f"have {ndim} axes"
        raise ValueError(f"{name} must {wanted}, but has shape {array.shape}.")
    return array


def as_series(name: str, value: Any, dtype: DTypeLike | None = None) -> Array:
    """`value` as a real array with at least one sample along its last axis."""
    array = as_real(name, value, dtype)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"{name} needs samples along its last axis, but has shape {array.shape}.")
    return array


def as_wavelet(value: Any, dtype: DTypeLike | None = None) -> Array:
    """`value` as finite wavelets of odd length."""
    wavelet = as_series("wavelet", value, dtype)
    if wavelet.shape[-1] % 2 == 0:
        raise ValueError(
            f"wavelet must have odd length, with time zero at its centre, not {wavelet.shape[-1]}."
        )
    finite("wavelet", wavelet)
    return wavelet


def broadcast(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    """`value` broadcast to `shape`."""
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {value.shape}, which does not broadcast to {shape}."
        ) from None


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Raise unless `holds` for every entry of a concrete `value`."""
    array = concrete(value)
    if array is None:
        return
    bad = ~np.asarray(holds(array))
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        place = f"{name}{index}" if index else "it"
        raise ValueError(f"{name} must be {wanted}, but {place} is {array[tuple(index)]}.")


def finite(name: str, value: Any) -> None:
    require(name, value, np.isfinite, "finite")


def positive(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def non_negative(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")


def positive_number(name: str, value: Any, dtype: DTypeLike | None = None) -> Array:
    """`value` as one positive, finite number."""
    number = as_real(name, value, dtype, ndim=0)
    positive(name, number)
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    """A size, which must be a static integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
