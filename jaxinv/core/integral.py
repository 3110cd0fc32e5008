"""The Marchenko, Gel'fand-Levitan and Krein equations, solved as dense systems at every depth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _kunetz, _linalg, _sharding, lattice
from jaxinv.core._failure import report
from jaxinv.core.result import Result

__all__ = ["strip"]

Series = Float[Array, "n"]


def strip(
    response: Float[ArrayLike, "*batch n"], *, equation: str, free_surface: bool = False
) -> Result[Float[Array, "*batch n"]]:
    """The coefficients of `lattice.strip`, from a linear integral equation.

    Each equation asks for the source that, by time k/2, makes the wave constant in all the layers
    that it has reached (Yagle 1985, sections 2.4 and 3.3). Its matrix M is

        "marchenko":        δ(t − s) + R(t + s)                |t|, |s| ≤ k/2
        "gelfand_levitan":  c(t − s) + c(t + s)                0 ≤ t, s ≤ k/2
        "krein":            c(t − s)                           0 ≤ t, s ≤ k

    where R is the response under a half-space, and c = δ − K(t) − K(−t) is formed from the response
    K under a free surface. The sum 1ᵀM⁻¹1 grows at depth k by the impedance there, or for Marchenko
    by (1 + 1/Z)/2. The matrices are nested, so one factorisation serves all depths, or all of one
    parity. It costs O(n³) time and O(n²) memory. The lattice decides where the data stop being
    usable, and so sets `status` and `valid`; below that, r is 0.
    """
    response = _checks.as_series("response", response)
    _checks.one_of("equation", equation, _EQUATIONS)
    return report(_strip(response, equation, bool(free_surface)))


@functools.partial(_sharding.jit, static_argnames=["equation", "free_surface"])
def _strip(response: Array, equation: str, free_surface: bool) -> Result[Array]:
    def one(response: Series, valid: Bool[Array, "n"]) -> Series:
        impedance = _EQUATIONS[equation](jnp.where(valid, response, 0), valid, free_surface)
        impedance = jnp.where(valid, impedance, 1)
        above = jnp.insert(impedance[:-1], 0, 1)
        return jnp.where(valid, (impedance - above) / (impedance + above), 0)

    verdict = lattice.strip(jax.lax.stop_gradient(response), free_surface=free_surface)
    r = jnp.vectorize(one, signature="(n),(n)->(n)")(response, verdict.valid)
    return Result(r, verdict.status, verdict.valid, stats=verdict.stats)


def _marchenko(response: Series, valid: Array, free_surface: bool) -> Series:
    if free_surface:
        response = _kunetz.change_surface(response, free=False)
    sums = jnp.zeros_like(response)
    for parity in range(min(2, len(response))):
        # Times in half samples, from the centre outwards; depth k adds −k and k.
        depths = np.arange(parity, len(response), 2)
        times = np.stack([-depths, depths], axis=1).ravel()[1 - parity :]
        lag = (times[:, None] + times) // 2
        matrix = jnp.eye(len(times), dtype=response.dtype) + jnp.where(lag >= 0, response[lag], 0)
        terms = _terms(matrix, valid[np.abs(times)])
        sums = sums.at[depths].set(jnp.cumsum(terms)[parity::2])
    return 1 / jnp.where(valid, 2 * jnp.diff(sums, prepend=0) - 1, 1)


def _gelfand_levitan(response: Series, valid: Array, free_surface: bool) -> Series:
    lags = _kunetz.autocorrelation(response, free_surface)
    sums = jnp.zeros_like(response)
    for parity in range(min(2, len(response))):
        times = np.arange(parity, len(response), 2)  # in half samples
        matrix = lags[np.abs(times[:, None] - times) // 2] + lags[(times[:, None] + times) // 2]
        # The source is even in time, so each unknown stands for two.
        terms = 2 * _terms(matrix, valid[times])
        sums = sums.at[times].set(jnp.cumsum(terms))
    return jnp.diff(sums, prepend=0)


def _krein(response: Series, valid: Array, free_surface: bool) -> Series:
    times = np.arange(len(response))
    lags = _kunetz.autocorrelation(response, free_surface)
    return _terms(lags[np.abs(times[:, None] - times)], valid)


def _terms(matrix: Float[Array, "m m"], usable: Bool[Array, "m"]) -> Array:
    """How much 1ᵀM⁻¹1 grows with each further row and column."""
    matrix = jnp.where(
        usable[:, None] & usable[None], matrix, jnp.eye(len(usable), dtype=matrix.dtype)
    )
    factor = _linalg.cholesky(matrix)
    return _linalg.solve_triangular(factor, jnp.ones_like(factor[0]), lower=True) ** 2


_EQUATIONS = {"marchenko": _marchenko, "gelfand_levitan": _gelfand_levitan, "krein": _krein}
