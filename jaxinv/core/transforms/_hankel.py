"""The Hankel transform of a smooth function, by a digital filter."""

from collections.abc import Callable

import jax.numpy as jnp
import libdlf
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxinv.core import _checks


def hankel(
    function: Callable[[Float[Array, "*radius taps"]], Inexact[Array, "... taps"]],
    radius: ArrayLike,
    *,
    order: int = 0,
    filter: str = "anderson_801_1982",
) -> Inexact[Array, "..."]:
    """∫₀^∞ f(k) Jₙ(kr) dk ≈ Σᵢ f(bᵢ/r) wᵢ / r, with the base b and weights w of a digital filter.

    The function must be smooth in log k, as the kernels of potential and diffusive fields are. It
    need not decay. Wave fields oscillate and have branch points, so they do not qualify.

    Args:
        function: f, called once with wavenumbers of shape `radius.shape + (taps,)`. It may add
            leading axes and may be complex. Include the factor k if the transform has one.
        radius: The positive distances r, of any shape.
        order: n, which is 0 or 1.
        filter: The name of a filter in `libdlf.hankel`, which holds its number of taps and its
            year. The docstring there gives its authors and its licence.

    Returns:
        The transform, shaped as `radius` after any axes that `function` adds.
    """
    radius = _checks.as_real("radius", radius)
    _checks.positive("radius", radius)
    base, weights = (jnp.asarray(row, radius.dtype) for row in _coefficients(filter, order))
    wavenumber = jnp.tensordot(1 / radius, base, axes=0)
    values = jnp.asarray(function(wavenumber))
    if values.shape[-wavenumber.ndim :] != wavenumber.shape:
        raise ValueError(
            f"function must return a value for each wavenumber, {wavenumber.shape}, "
            f"but returns shape {values.shape}."
        )
    total = jnp.matmul(values, weights, precision="highest")
    return total / jnp.broadcast_to(radius, total.shape)


def _coefficients(name: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    if order not in (0, 1):
        raise ValueError(f"order must be 0 or 1, not {order!r}.")
    bessel = f"j{order:.0f}"
    filters = {known: getattr(libdlf.hankel, known) for known in libdlf.hankel.__all__}
    _checks.one_of("filter", name, [known for known, f in filters.items() if bessel in f.values])
    base, *weights = filters[name]()
    return base, weights[filters[name].values.index(bessel)]
