"""Levinson's recursion: prediction filters, Toeplitz systems and reflection coefficients.

Everything here is real, takes leading batch axes, and costs O(n²). A sequence that is not positive
definite gives `BREAKDOWN`, with the answer of the highest order that exists.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _kunetz, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status

__all__ = ["prediction_filter", "solve", "strip"]

Series = Float[Array, "*batch n"]


def prediction_filter(autocorrelation: Float[ArrayLike, "*batch n"]) -> Result[Series]:
    """The filter f, with f[0] = 1, that minimises the variance of Σⱼ f[j] x[t − j].

    Minus its other taps predict a stationary process from its n − 1 last values (Yagle 1985,
    section 2.5.3). For each order, `stats["variance"]` is that of the error, and
    `stats["reflection"]` is the partial autocorrelation.
    """
    return report(_prediction_filter(_checks.as_series("autocorrelation", autocorrelation)))


def solve(
    column: Float[ArrayLike, "*#batch n"], right: Float[ArrayLike, "*#batch n"]
) -> Result[Series]:
    """The x with Σⱼ column[|i − j|] x[j] = right[i], for a positive definite Toeplitz matrix."""
    column = _checks.as_series("column", column)
    right = _checks.as_series("right", right, column.dtype)
    if right.shape[-1] != column.shape[-1]:
        raise ValueError(f"right has {right.shape[-1]} entries, but column {column.shape[-1]}.")
    return report(_solve(*jnp.broadcast_arrays(column, right)))


def strip(response: Float[ArrayLike, "*batch n"], *, free_surface: bool = False) -> Result[Series]:
    """The coefficients of `lattice.strip`, found as partial autocorrelations.

    By Kunetz's identity, a free-surface response K gives the autocorrelation 1 − K(z) − K(1/z) of
    the transmitted wave. This route does not estimate its rounding errors.
    """
    return report(_strip(_checks.as_series("response", response), bool(free_surface)))


class _Orders(NamedTuple):
    filter: Float[Array, "n"]
    solution: Float[Array, "n"]
    reflection: Float[Array, "n"]
    variance: Float[Array, "n"]
    alive: Bool[Array, "n"]


def _recursion(lags: Float[Array, "n"], right: Float[Array, "n"]) -> _Orders:
    known = until_first_false(jnp.isfinite(lags) & jnp.isfinite(right)) & (lags[0] > 0)
    lags, right = jnp.where(known, lags, 0), jnp.where(known, right, 0)

    def delayed(series: Array) -> Array:
        return jnp.pad(series[:-1], (1, 0))

    def raise_order(state: Any, inputs: Any) -> tuple[Any, Any]:
        (forward, backward, past, solution, variance, alive), (lag, target, known) = state, inputs
        past = delayed(past).at[0].set(lag)  # the lags from this order down to 0
        error = forward @ past
        alive &= known & (jnp.abs(error) < variance)
        reflection = jnp.where(alive, error, 0) / variance
        backward = delayed(backward)
        forward, backward = forward - reflection * backward, backward - reflection * forward
        variance *= 1 - reflection**2
        solution += jnp.where(alive, target - solution @ past, 0) / variance * backward
        return (forward, backward, past, solution, variance, alive), (reflection, variance, alive)

    unit, power = jnp.zeros_like(lags).at[0].set(1), jnp.where(known[0], lags[0], 1)
    start = (unit, unit, unit * power, unit * right[0] / power, power, known[0])
    end, by_order = jax.lax.scan(raise_order, start, (lags[1:], right[1:], known[1:]))
    firsts = (unit[0], power, known[0])
    return _Orders(
        end[0],
        end[3],
        *(jnp.insert(x, 0, first) for x, first in zip(by_order, firsts, strict=True)),
    )


def _by_rows(lags: Series, right: Series | None = None) -> _Orders:
    right = jnp.zeros_like(lags) if right is None else right
    return _Orders(
        *jnp.vectorize(_recursion, signature="(n),(n)->(n),(n),(n),(n),(n)")(lags, right)
    )


def _status(alive: Bool[Array, "*batch n"], data: Series) -> Array:
    broken = (~alive & until_first_false(jnp.isfinite(data))).any(-1)
    return first_failure((broken, Status.BREAKDOWN), (~alive[..., -1], Status.NON_FINITE))


@_sharding.jit
def _prediction_filter(lags: Series) -> Result[Series]:
    orders = _by_rows(lags)
    stats = {"reflection": orders.reflection, "variance": orders.variance}
    return Result(orders.filter, _status(orders.alive, lags), orders.alive, stats=stats)


@_sharding.jit
def _solve(column: Series, right: Series) -> Result[Series]:
    orders = _by_rows(column, right)
    # Every entry of the solution depends on every equation.
    valid = jnp.broadcast_to(orders.alive[..., -1:], right.shape)
    return Result(orders.solution, _status(orders.alive, column + right), valid)


@functools.partial(_sharding.jit, static_argnames="free_surface")
def _strip(response: Series, free_surface: bool) -> Result[Series]:
    known = until_first_false(jnp.isfinite(response))
    convert = functools.partial(_kunetz.autocorrelation, free_surface=free_surface)
    lags = jnp.vectorize(convert, signature="(n)->(n)")(jnp.where(known, response, 0))
    orders = _by_rows(lags)
    power = orders.variance[..., 0]
    r = (-orders.reflection).at[..., 0].set((1 - power) / (1 + power))
    valid = orders.alive & known
    return Result(jnp.where(valid, r, 0), _status(valid, response), valid)
