"""Where and at which frequencies the data are taken, and the checks on both."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks

Data = Complex[Array, "frequency point"]


class Survey(NamedTuple):
    """Exactly one of `wavenumber` and `offsets` is given."""

    frequency: Float[Array, "frequency"]
    wavenumber: Float[Array, "frequency point"] | None
    offsets: Float[Array, "frequency point"] | None

    @property
    def points(self) -> Float[Array, "frequency point"]:
        points = self.wavenumber if self.offsets is None else self.offsets
        assert points is not None
        return points

    @property
    def physical(self) -> Bool[Array, ""]:
        placed = jnp.isfinite(self.points) & (self.points >= 0)
        return placed.all() & (jnp.isfinite(self.frequency) & (self.frequency > 0)).all()


def checked_survey(frequency: Any, wavenumber: Any, offsets: Any, dtype: DTypeLike) -> Survey:
    frequency = _checks.as_series("frequency", _checks.as_real("frequency", frequency, ndim=1))
    _checks.positive("frequency", frequency)
    if (wavenumber is None) == (offsets is None):
        raise ValueError("Give either wavenumber or offsets, to say where the data are taken.")
    name, given = ("wavenumber", wavenumber) if offsets is None else ("offsets", offsets)
    points = _checks.as_series(name, given, dtype)
    _checks.non_negative(name, points)
    if points.shape[:-1] not in ((), frequency.shape):
        raise ValueError(
            f"{name} must be one list, or a row for each of {len(frequency)} frequencies, "
            f"but has shape {points.shape}."
        )
    frequency = _checks.as_real("frequency", frequency, dtype)
    if (known := _checks.concrete(points)) is not None and points.ndim == 1:
        # Repeated on the host, so that it stays concrete inside a caller's jit.
        points = _checks.as_real(name, known[None].repeat(len(frequency), 0))
    elif points.ndim == 1:
        points = jnp.tile(points, (len(frequency), 1))
    return Survey(frequency, points, None) if offsets is None else Survey(frequency, None, points)


def checked_data(
    data: Any, frequency: Any, wavenumber: Any, offsets: Any, noise: Any
) -> tuple[Data, Survey, Float[Array, "frequency point"] | None]:
    data = _checks.as_inexact("data", data, ndim=2)
    dtype = jnp.finfo(data.dtype).dtype
    survey = checked_survey(frequency, wavenumber, offsets, dtype)
    if data.shape != survey.points.shape:
        raise ValueError(
            f"data must have shape {survey.points.shape}, as [frequency, point], not {data.shape}."
        )
    if noise is not None:
        noise = _checks.as_real("noise", noise, dtype)
        _checks.positive("noise", noise)
        noise = _checks.broadcast("noise", noise, data.shape)
    return data.astype(jnp.result_type(data, 1j)), survey, noise
