"""Argument checks that the methods share, and their counterparts for traced values."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _sharding


def as_traces(value: Any, *layouts: str) -> Array:
    """`value` as traces with the axes of one of `layouts`, such as "x, time"."""
    traces = _checks.as_real("traces", value)
    if traces.ndim not in [layout.count(",") + 1 for layout in layouts] or traces.size == 0:
        wanted = " or ".join(f"[{layout}]" for layout in layouts)
        raise ValueError(f"traces must be {wanted} and not empty, but has shape {traces.shape}.")
    return traces


def as_positive(dtype: DTypeLike, **numbers: Any) -> list[Float[Array, ""]]:
    arrays = [_checks.as_real(name, value, dtype, ndim=0) for name, value in numbers.items()]
    for name, array in zip(numbers, arrays, strict=True):
        _checks.positive(name, array)
    return arrays


def as_spacing(value: Any, axes: int, dtype: DTypeLike) -> Float[Array, "axes"]:
    """`dx` as one step for each lateral axis."""
    dx = _checks.as_real("dx", value, dtype)
    _checks.positive("dx", dx)
    with _sharding.eagerly():
        return _checks.broadcast("dx", dx, (axes,))


def as_periodic(value: Any) -> bool | None:
    if value not in (None, True, False):
        raise ValueError(f"periodic must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def made_positive(values: Any) -> tuple[Any, Bool[Array, ""]]:
    """A pytree with 1 for each entry that is not positive and finite, and whether all were."""
    good = jax.tree.map(lambda value: jnp.isfinite(value) & (value > 0), values)
    safe = jax.tree.map(lambda fine, value: jnp.where(fine, value, 1), good, values)
    return safe, jnp.stack([fine.all() for fine in jax.tree.leaves(good)]).all()


def made_finite(traces: Float[Array, "... time"]) -> tuple[Array, Bool[Array, "time"]]:
    """`traces` cut to zero from the first time at which any is not finite, and the times kept."""
    samples = traces.shape[-1]
    index = jnp.arange(samples)
    first = jnp.min(jnp.where(jnp.isfinite(traces), samples, jnp.broadcast_to(index, traces.shape)))
    return jnp.where(jnp.broadcast_to(index < first, traces.shape), traces, 0), index < first


def as_slowness(value: Any, *speeds: Array) -> Float[Array, "*angles"]:
    """Horizontal slownesses at which a wave propagates in each of `speeds`."""
    slowness = _checks.as_real("slowness", value, speeds[0].dtype)
    _checks.finite("slowness", slowness)
    known = [speed.max() for speed in map(_checks.concrete, speeds) if speed is not None]
    if known:
        limit = 1 / max(known)
        wanted = f"below 1/speed = {limit:g} in magnitude"
        _checks.require("slowness", slowness, lambda p: abs(p) < limit, wanted)
    return slowness
