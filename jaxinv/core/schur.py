"""Layer stripping in the frequency domain, for data that come as a spectrum."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status

__all__ = ["strip"]


def strip(
    spectrum: Complex[ArrayLike, "*batch frequencies"],
    *,
    samples: int,
    free_surface: bool = False,
    method: str = "schur",
    radius: ArrayLike = 1.0,
) -> Result[Float[Array, "*batch samples"]]:
    """The first `samples` reflection coefficients behind a reflection spectrum.

    The first sample of a wave is the mean of its spectrum, so each step needs no transform
    (Yagle 1985, equations 3-75 and 3-77):

        "schur":          r = mean u / mean d,   d ← d − r u,   u ← (u − r d) / z
        "deconvolution":  r = mean R,            R ← (R − r) / (z (1 − r R))

    Schur's recursion equals `lattice.strip` on the inverse transform. Dynamic deconvolution also
    needs the response from every depth to die out within N samples, which damping sees to, and to
    have |R| ≤ 1 at every frequency, so a record that is cut short ends in `BREAKDOWN`.
    Neither estimates its rounding errors, as `lattice.strip` does.

    Args:
        spectrum: `rfft(response * radius**arange(N))` for an even N: the response at
            z = radius·exp(−2πij/N), for j from 0 to N/2.
        samples: How many coefficients to find, at most N.
        free_surface: Whether the upgoing wave returns downwards, reversed.
        method: "schur" or "deconvolution".
        radius: The damping per sample, at most 1. What wraps round shrinks by radiusᴺ, and errors
            at depth k grow by radius⁻ᵏ.
    """
    spectrum = _checks.as_inexact("spectrum", spectrum)
    if spectrum.ndim == 0 or spectrum.shape[-1] < 2:
        raise ValueError(f"spectrum needs two frequencies or more, but has shape {spectrum.shape}.")
    period = 2 * (spectrum.shape[-1] - 1)
    if _checks.count("samples", samples) > period:
        raise ValueError(f"samples is {samples}, but this spectrum determines only {period}.")
    _checks.one_of("method", method, ("schur", "deconvolution"))
    radius = _checks.as_real("radius", radius, jnp.finfo(spectrum.dtype).dtype, ndim=0)
    _checks.require("radius", radius, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
    return report(_strip(spectrum, radius, samples, bool(free_surface), method))


@functools.partial(_sharding.jit, static_argnames=["samples", "free_surface", "method"])
def _strip(
    spectrum: Array, radius: Array, samples: int, free_surface: bool, method: str
) -> Result[Float[Array, "*batch samples"]]:
    batch, count = spectrum.shape[:-1], spectrum.shape[-1]
    physical = (radius > 0) & (radius <= 1)
    finite = jnp.isfinite(spectrum).all(-1)
    up = jnp.where(finite[..., None], spectrum, 0).astype(jnp.result_type(spectrum, 1j))
    up = up.reshape(-1, count)
    turn = np.exp(1j * np.linspace(0, np.pi, count)).astype(up.dtype)
    advance = turn[None] / jnp.where(physical, radius, 1)
    # Every frequency but the first and the last also stands for its conjugate.
    weights = np.r_[0.5, np.ones(count - 2), 0.5].astype(radius.dtype) / (count - 1)

    def remove_interface(state: Any, _: None) -> tuple[Any, Any]:
        down, up, alive = state
        if method == "deconvolution":
            down, up = jnp.ones_like(down), up / down
            # Past this bound the next step can put a pole inside the circle, and spoil the mean.
            alive &= (jnp.abs(up) <= 1 + jnp.finfo(up.dtype).eps ** 0.5).all(-1)
        echo, edge = up.real @ weights, down.real @ weights
        alive &= jnp.abs(echo) < edge
        r = (jnp.where(alive, echo, 0) / jnp.where(alive, edge, 1))[:, None]
        below = jnp.where(alive[:, None], (up - r * down) * advance, 0)
        return (down - r * up, below, alive), (r[:, 0], alive)

    start = (1 - up if free_surface else jnp.ones_like(up), up, (finite & physical).reshape(-1))
    columns = jax.lax.scan(remove_interface, start, length=samples)[1]
    r, valid = (column.T.reshape(*batch, samples) for column in columns)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (~valid[..., -1], Status.BREAKDOWN),
    )
    return Result(r, status, valid)
