"""From the surface field of a point source to φ(λ)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxinv.core import _checks, _sharding
from jaxinv.lowfreq._limit import checked_field, zero_frequency
from jaxinv.lowfreq.layers._medium import check_index, checked_depth


def reduce(
    field: ArrayLike,
    wavenumber: ArrayLike,
    frequency: ArrayLike,
    *,
    depth: ArrayLike,
    below: ArrayLike,
    above: ArrayLike = 1.0,
    degree: int | None = None,
) -> Inexact[Array, "wavenumbers"]:
    """The data φ(λ) of `fit`, from the field of a unit point source on the surface.

    The field solves ∇²u + ω²n(z)u = −δ. Its transform ũ(λ) = ∫ u exp(−iλ·x) d²x over the surface is
    1/(Y₊ + Y₋), where Y₊ = √(λ² − ω² above) belongs to the upper half-space. Then
    (λ² − Y₋²)/ω² = φ(λ) + below·exp(−2λ depth) + O(ω²), which is extrapolated to ω = 0. The limit
    is that of Li (1987), and a uniform ground has no error at any frequency.

    The error falls as (ω√n/λ)^(2·degree + 2), while relative errors of the field grow by 4λ²/ω².

    Args:
        field: ũ, as `[frequency, wavenumber]`; or as `[wavenumber]` for a single frequency.
        wavenumber: Each must exceed ω√n throughout the medium, so that no wave propagates.
        frequency: ω/2π, in Hz.
        depth: The depth of the bottom of the layers.
        below: The index of the half-space under the layers.
        above: The index of the half-space over the surface.
        degree: Of the polynomial in ω². By default the highest that the frequencies allow, up to 3.
    """
    wavenumber = _checks.as_real("wavenumber", wavenumber, ndim=1)
    _checks.positive("wavenumber", wavenumber)
    above, below = (
        _checks.as_inexact(*pair, ndim=0) for pair in [("above", above), ("below", below)]
    )
    check_index("above", above)
    check_index("below", below)
    values, frequencies, degree = checked_field(field, frequency, len(wavenumber), degree)
    if all(_checks.concrete(value) is not None for value in (frequency, above, below)):
        slowness = np.sqrt(max(np.asarray(index).real for index in (above, below)))
        least = 2 * np.pi * np.max(np.asarray(frequency)) * slowness
        wanted = f"above ω√n = {least:.3g} (use lower frequencies)"
        _checks.require("wavenumber", wavenumber, lambda value: value > least, wanted)
    real = frequencies.dtype
    above, below = (
        index.astype(jnp.result_type(real, 1j) if jnp.iscomplexobj(index) else real)
        for index in (above, below)
    )
    depth = checked_depth(depth, real)
    return _reduce(values, wavenumber.astype(real), frequencies, depth, below, above, degree)


@functools.partial(_sharding.jit, static_argnames="degree")
def _reduce(
    field: Inexact[Array, "frequencies wavenumbers"],
    wavenumber: Float[Array, "wavenumbers"],
    frequency: Float[Array, "frequencies"],
    depth: Float[Array, ""],
    below: Inexact[Array, ""],
    above: Inexact[Array, ""],
    degree: int,
) -> Inexact[Array, "wavenumbers"]:
    square, row = (2 * jnp.pi * frequency[:, None]) ** 2, wavenumber[None]
    downward = 1 / field - jnp.sqrt(row**2 - square * above)
    apparent_index = (row - downward) * (row + downward) / square
    limit = zero_frequency(apparent_index, frequency, degree)
    return limit - below * jnp.exp(-2 * wavenumber * depth)
