"""How errors in the data spread to the stripped coefficients, to first order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.core.lattice._fast import PerRow, downgoing
from jaxinv.core.lattice._plain import BROKEN, divide, shift
from jaxinv.core.lattice._transfer import Rows


def gains(r: Rows, response: Rows, probe: Rows | None, free_surface: bool) -> tuple[Rows, Rows]:
    """The standard deviations of r and of 2·cumsum(artanh r), for white noise of unit size.

    With a and b the polynomials of the stack above interface k, and c = zᵏ b(1/z),

        τ δr[k] = the coefficient of zᵏ in (a² + 2 r[k] a c + c²) δR.

    The products a², ac and c² obey a recursion of their own, so each row of the Jacobian costs
    O(n). They start from the filter that turns an error in the data into one in R.
    """
    first = downgoing(response, False, probe).T
    if free_surface or probe is not None:
        down = downgoing(response, free_surface, probe).T
        first = jax.lax.fori_loop(0, 2, lambda _, quotient: divide(quotient, down), first)
    lag = jnp.arange(len(first))[:, None]

    def descend(state: Any, inputs: Any) -> tuple[Any, Any]:
        (aa, ac, cc, total), (depth, r) = state, inputs
        row = aa + 2 * r * ac + cc
        scale = 1 / (1 - r**2)
        total = shift(total, 1) + 2 * scale * row
        state = (
            (aa + 2 * r * ac + r**2 * cc) * scale,
            shift((r * (aa + cc) + (1 + r**2) * ac) * scale, 1),
            shift((r**2 * aa + 2 * r * ac + cc) * scale, 2),
            total,
        )
        return state, [jnp.where(lag <= depth, x**2, 0).sum(0) for x in (row, total)]

    zero = jnp.zeros_like(first)
    inputs = (lag[:, 0], jnp.where(r == BROKEN, 0, r).T[:, None])
    _, variances = jax.lax.scan(descend, (first, zero, zero, zero), inputs)
    largest = jnp.finfo(r.dtype).max
    single, summed = (jnp.sqrt(jnp.where(v < largest, v, largest)).T for v in variances)
    return single, summed


def rounding(
    r: Rows, response: Rows, probe: Rows | None, free_surface: bool
) -> tuple[PerRow, PerRow]:
    """The largest gain above a breakdown, and how many leading samples keep half their digits."""
    r, response, probe = jax.lax.stop_gradient((r, response, probe))
    single, summed = gains(r, response, probe, free_surface)
    alive = r != BROKEN
    size = jnp.abs(response) if probe is None else jnp.maximum(jnp.abs(response), jnp.abs(probe))
    size = jnp.where(alive, size, 0).max(1, keepdims=True, initial=1)
    lost = alive & (jnp.maximum(single, summed / 8) * size > tolerable_gain(r.dtype))
    precise: Array = jnp.where(lost.any(1), lost.argmax(1), r.shape[1])
    return jnp.where(alive, single, 1).max(1), precise.astype(r.dtype)


def tolerable_gain(dtype: DTypeLike) -> float:
    """The gain that costs about half the digits. Rounding acts as noise of ε/2 in the data.

    The largest error of a long trace is a few times the typical one, and in float64 is to stay
    under 1e-8.
    """
    eps = float(jnp.finfo(dtype).eps)
    return (2e-9 if eps < 1e-10 else 3e-4) / (eps / 2)
