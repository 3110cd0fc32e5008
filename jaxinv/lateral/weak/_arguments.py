"""Argument checks. Past them, wavenumbers and first-order fields have an axis of directions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.lateral.weak._medium import Medium, Response


class Sampling(NamedTuple):
    dt: Float[Array, ""]
    width: Float[Array, ""]


def positive_number(name: str, value: ArrayLike, dtype: DTypeLike) -> Float[Array, ""]:
    number = _checks.as_real(name, value, dtype, ndim=0)
    _checks.positive(name, number)
    return number


def lead_for(samples: int) -> int:
    """How many samples before time zero are modelled. They hold five of the widest `width`."""
    return samples // 4 + 8


def checked_sampling(
    dt: ArrayLike, width: ArrayLike | None, samples: int, dtype: DTypeLike
) -> Sampling:
    step = positive_number("dt", dt, dtype)
    if width is None:
        return Sampling(step, 1.5 * step)
    spread = positive_number("width", width, dtype)
    if (known := _checks.concrete(step)) is not None:
        least, most = float(known), float(known) * lead_for(samples) / 5
        wanted = f"between dt and about a twentieth of the record, {least:g} to {most:g}"
        _checks.require("width", spread, lambda w: (w > 0.999 * least) & (w < 1.001 * most), wanted)
    return Sampling(step, spread)


def checked_wavenumber(wavenumber: ArrayLike, dtype: DTypeLike) -> Float[Array, "count directions"]:
    array = _checks.as_real("wavenumber", wavenumber, dtype)
    if array.size == 0 or (array.ndim > 1 and array.shape[1:] != (2,)):
        raise ValueError(f"wavenumber must have shape [count] or [count, 2], not {array.shape}.")
    _checks.finite("wavenumber", array)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def require_spanning(wavenumber: ArrayLike, directions: int) -> None:
    known = _checks.concrete(wavenumber)
    if known is not None and np.linalg.matrix_rank(known.reshape(-1, directions)) < directions:
        raise ValueError(
            "wavenumber must include one that is not zero, or in three dimensions two that are not "
            "parallel, for the odd part to give the lateral gradient."
        )


def medium_dtype(medium: Any) -> np.dtype:
    if not isinstance(medium, Medium):
        raise ValueError(f"medium must be a weak.Medium, not {type(medium).__name__}.")
    return _checks.as_real("medium.slowness", medium.slowness).dtype


def checked_medium(medium: Medium, directions: int) -> Medium:
    """`medium` in the dtype of its slowness, with zeros for None."""
    slowness = _checks.as_real("medium.slowness", medium.slowness, ndim=2)
    layers, nodes = slowness.shape
    if layers < 1 or nodes < 2:
        raise ValueError(f"medium.slowness needs two nodes in each layer, not {slowness.shape}.")
    _checks.positive("medium.slowness", slowness)

    def field(name: str, shape: tuple[int, ...], lateral: bool) -> Array:
        value, name = getattr(medium, name), f"medium.{name}"
        full = (directions, *shape) if lateral else shape
        if lateral and value is None:
            return jnp.zeros(full, slowness.dtype)
        array = _checks.as_real(name, value, slowness.dtype)
        if array.shape != (wanted := full if directions > 1 else shape):
            raise ValueError(f"{name} must have shape {wanted}, not {array.shape}.")
        (_checks.finite if lateral else _checks.positive)(name, array)
        return array.reshape(full)

    return Medium(
        field("thickness", (layers,), False),
        slowness,
        field("density", (layers,), False),
        field("gradient", (layers, nodes), True),
        field("dip", (layers - 1,), True),
    )


def checked_response(response: Any) -> Response:
    if not isinstance(response, Response):
        raise ValueError(f"response must be a weak.Response, not {type(response).__name__}.")
    even = _checks.as_series(
        "response.even", _checks.as_real("response.even", response.even, ndim=2)
    )
    if response.odd is None:
        return Response(even)
    odd = _checks.as_real("response.odd", response.odd, even.dtype)
    if odd.shape != even.shape:
        raise ValueError(f"response.odd must have shape {even.shape}, not {odd.shape}.")
    return Response(even, odd)
