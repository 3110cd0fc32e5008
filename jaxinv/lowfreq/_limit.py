"""Extrapolation to zero frequency, which both reductions end with."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxinv.core import _checks, _linalg


def checked_field(
    field: ArrayLike, frequency: ArrayLike, columns: int, degree: int | None
) -> tuple[Inexact[Array, "frequencies columns"], Float[Array, "frequencies"], int]:
    """The field with one row for each frequency, the frequencies, and the degree to fit."""
    field = _checks.as_inexact("field", field)
    frequency = _checks.as_real("frequency", frequency, jnp.finfo(field.dtype).dtype)
    if frequency.ndim > 1 or frequency.size == 0:
        raise ValueError(f"frequency must be one or more numbers, but has shape {frequency.shape}.")
    _checks.positive("frequency", frequency)
    if field.shape != (*frequency.shape, columns):
        raise ValueError(
            f"field must have shape {(*frequency.shape, columns)}, with a row for each frequency, "
            f"but has shape {field.shape}."
        )
    known = _checks.concrete(frequency)
    distinct = frequency.size if known is None else len(set(known.flat))
    degree = min(distinct - 1, 3) if degree is None else _checks.count("degree", degree, least=0)
    if degree >= distinct:
        raise ValueError(f"degree {degree} needs {degree + 1} distinct frequencies.")
    return field.reshape(frequency.size, columns), frequency.reshape(-1), degree


def zero_frequency(
    values: Inexact[Array, "frequencies columns"],
    frequency: Float[Array, "frequencies"],
    degree: int,
) -> Inexact[Array, "columns"]:
    """The constant term of the polynomial in frequency² that best fits each column."""
    square = (frequency / frequency.max()) ** 2
    # The values are differences divided by frequency², so their errors grow as its inverse.
    q, r = _linalg.qr(jnp.vander(square, degree + 1, increasing=True) * square[:, None])
    return jnp.matmul(_linalg.solve(r, q.T)[0] * square, values, precision="highest")
