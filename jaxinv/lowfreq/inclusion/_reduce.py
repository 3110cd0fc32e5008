"""From surface fields to f(x, y)."""

import functools

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.lowfreq._limit import checked_field, zero_frequency
from jaxinv.lowfreq.inclusion._kernel import checked_pairs


def reduce(
    field: ArrayLike,
    sources: ArrayLike,
    receivers: ArrayLike,
    frequency: ArrayLike,
    *,
    speed: ArrayLike = 1.0,
    scattered: bool = False,
    degree: int | None = None,
) -> Float[Array, "pairs"]:
    """The data f(x, y) of `find`, from the fields of unit point sources at low frequencies.

    The field solves ∇²u + k²(1 + v)u = −δ, with k = 2π·frequency/speed, and
    f = 16π² lim (u − g)/k² as k → 0, where g = exp(−ikR)/4πR is the direct wave. For a real
    contrast, the real part of that quotient is even in k. It is extrapolated in k², so the error
    falls as (k × path length)^(2·degree + 2), and the sign of the time convention does not matter.

    Args:
        field: u, as `[frequency, pair]`; or as `[pair]` for a single frequency.
        sources: The surface position (x, y) of the source of each pair.
        receivers: That of its receiver.
        frequency: In Hz.
        speed: Of the background.
        scattered: Whether `field` is u − g already. It must be if a receiver lies on its source,
            where g is infinite.
        degree: Of the polynomial in k². By default the highest that the frequencies allow, up to 3.
    """
    dtype = jnp.finfo(_checks.as_inexact("field", field).dtype).dtype
    sources, receivers = checked_pairs(sources, receivers, dtype)
    values, frequency, degree = checked_field(field, frequency, len(sources), degree)
    speed = _checks.as_real("speed", speed, dtype, ndim=0)
    _checks.positive("speed", speed)
    offset = None
    if not scattered:
        with _sharding.eagerly():
            offset = jnp.linalg.norm(sources - receivers, axis=1)
        wanted = "positive unless scattered=True"
        _checks.require("|sources − receivers|", offset, lambda value: value > 0, wanted)
    return _reduce(values.real, offset, 2 * jnp.pi * frequency / speed, degree)


@functools.partial(_sharding.jit, static_argnames="degree")
def _reduce(
    field: Float[Array, "frequencies pairs"],
    offset: Float[Array, "pairs"] | None,
    wavenumber: Float[Array, "frequencies"],
    degree: int,
) -> Float[Array, "pairs"]:
    if offset is not None:
        field = field - jnp.cos(jnp.outer(wavenumber, offset)) / (4 * jnp.pi * offset[None])
    return zero_frequency(16 * jnp.pi**2 * field / wavenumber[:, None] ** 2, wavenumber, degree)
