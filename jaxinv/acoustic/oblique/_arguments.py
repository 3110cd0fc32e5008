"""The checks that the functions of this package share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks


def positive_number(name: str, value: Any, dtype: DTypeLike) -> Float[Array, ""]:
    number = _checks.as_real(name, value, dtype, ndim=0)
    _checks.positive(name, number)
    return number


def one_wavelet(wavelet: Any, dtype: DTypeLike) -> Float[Array, "taps"] | None:
    if wavelet is None:
        return None
    return _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1), dtype)


def incident_slowness(slowness: Any, top_speed: Any, dtype: DTypeLike) -> Array:
    """Slownesses of waves that can travel in the top layer."""
    slowness = _checks.as_real("slowness", slowness, dtype)
    _checks.finite("slowness", slowness)
    if (speed := _checks.concrete(top_speed)) is not None:
        limit = 1 / float(np.ravel(speed)[0])
        wanted = f"sin(angle) / speed, which is below {limit:g} in the top layer"
        _checks.require("slowness", slowness, lambda p: np.abs(p) < limit, wanted)
    return slowness


def traces_and_slowness(
    traces: Any, slowness: Any, top_speed: Any
) -> tuple[Float[Array, "slowness time"], Float[Array, "slowness"]]:
    traces = _checks.as_series("traces", _checks.as_real("traces", traces, ndim=2))
    slowness = incident_slowness(slowness, top_speed, traces.dtype)
    if slowness.shape != traces.shape[:1]:
        raise ValueError(
            f"slowness has shape {slowness.shape}, but traces, as [slowness, time], "
            f"has shape {traces.shape}."
        )
    at_least_two(slowness)
    return traces, slowness


def at_least_two(slowness: Array) -> None:
    if slowness.ndim != 1 or len(slowness) < 2:
        raise ValueError(
            "slowness must list at least two values to separate speed from density, "
            f"but has shape {slowness.shape}."
        )


def noise_per_trace(noise: Any, traces: Array) -> Float[Array, "slowness"]:
    noise = _checks.as_real("noise", noise, traces.dtype)
    _checks.non_negative("noise", noise)
    if noise.shape == (len(traces), 1):
        noise = jnp.squeeze(noise, 1)
    return _checks.broadcast("noise", noise, traces.shape[:1])


def all_positive(*arrays: Array) -> Array:
    """The traced counterpart of `_checks.positive`."""
    return jnp.stack([(jnp.isfinite(array) & (array > 0)).all() for array in arrays]).all()
