"""The response and its inverse in O(n log² n), each with a measure of what rounding may cost."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxinv.core import _series
from jaxinv.core.lattice._plain import BROKEN, Columns
from jaxinv.core.lattice._transfer import (
    Polynomials,
    Rows,
    Spectra,
    cascade,
    plan,
    transfer,
    transfer_and_turn,
)

PerRow = Float[Array, "rows"]
Waves = Float[Array, "2 rows n"]  # downgoing, then upgoing

_LEAF = 64


def respond(r: Rows, free_surface: bool, transmitted: bool = False) -> tuple[Rows, PerRow]:
    """The reflected or transmitted wave, and ‖a‖ / √τ, by which the division amplifies rounding."""
    a, b = transfer(r)
    growth = jnp.linalg.norm(a, axis=-1) / _transmission(r)[:, 0]
    wave = _series.divide(*_fraction(r, a, b, free_surface, transmitted))
    return wave, lax.stop_gradient(growth)


def vary(
    r: Rows, wave: Rows, vector: Rows, free_surface: bool, transmitted: bool, transposed: bool
) -> Rows:
    """The Jacobian of `respond`, or its transpose, times `vector`. Knowing `wave` saves FFTs."""

    def again(r: Rows) -> Rows:
        a, b = transfer(r, reversible=transposed)
        return _series.divide(*_fraction(r, a, b, free_surface, transmitted), guess=wave)

    return apply_jacobian(again, r, vector, transposed)


def apply_jacobian(
    function: Callable[[Rows], Rows], point: Rows, vector: Rows, transposed: bool
) -> Rows:
    if transposed:
        return jax.vjp(function, point)[1](vector)[0]
    return jax.jvp(function, (point,), (vector,))[1]


def _transmission(r: Rows) -> Float[Array, "rows 1"]:
    return jnp.sqrt(jnp.prod(1 - r**2, axis=-1, keepdims=True))


def _fraction(
    r: Rows, a: Rows, b: Rows, free_surface: bool, transmitted: bool
) -> tuple[Rows, Rows]:
    numerator = _series.resize(_transmission(r), r.shape[-1]) if transmitted else b
    return numerator, a + b if free_surface else a


def strip(response: Rows, free_surface: bool) -> tuple[Rows, PerRow]:
    """The coefficients, and about how much the deepest good one amplifies errors in the data."""
    samples = response.shape[-1]
    leaf, levels = plan(samples, _LEAF)
    length = leaf * math.prod(levels)
    # Padding in front adds transparent layers. Behind, it would add data that no medium explains.
    up = jnp.pad(response, [(0, 0), (length - samples, 0)])
    down = _series.resize(downgoing(response, free_surface), length)
    r, _, (a, b), _ = _strip_blocks(jnp.stack([down, up]), jnp.ones_like(up[:, 0]), levels)
    r = r[length - samples :].T

    if free_surface:
        a = a + b * _series.delay(samples - length, length // 2, a.dtype)[None]
    power = a.real**2 + a.imag**2
    transmission = jnp.prod(jnp.where(r == BROKEN, 1, 1 - r**2), axis=-1)
    return r, jnp.sqrt(jnp.mean(power**2, axis=-1)) / transmission


def pull_back(response: Rows, r: Rows, cotangent: Rows, free_surface: bool) -> Rows:
    """The transposed Jacobian of stripping, applied without stripping again.

    The coefficients are those of Levinson's recursion on c = (d + zu) / (d − zu) of the waves.
    The derivative of one of them with respect to c is a quadratic in the predictor a − zb at its
    depth. A weighted sum of these quadratics telescopes, as in the Christoffel-Darboux formula,
    to the Wronskian of the last predictor and its change when the weights are added to Im r.
    """
    samples = r.shape[-1]
    (a, b), (a_change, b_change) = transfer_and_turn(r, cotangent)
    predictor = _series.resize(a, samples + 1) - jnp.pad(b, [(0, 0), (1, 0)])
    change = _series.resize(a_change[:, 1:], samples) - b_change  # it starts at the power 1
    points = _series.fast_length(samples)
    product = _series.to_spectrum(predictor[:, ::-1], points) * _series.to_spectrum(change, points)
    lags = _series.to_series(product, 2 * samples)  # from 1 − n to n
    wronskian = lags[:, : samples - 1 : -1] + jnp.pad(lags[:, : samples - 1], [(0, 0), (1, 0)])
    wronskian /= -jnp.prod(1 - r**2, axis=-1, keepdims=True)
    # δc = 2z δu / (d − zu)², whose transpose is the same division, backwards in time.
    divisor = downgoing(response, free_surface) - jnp.pad(response[:, :-1], [(0, 0), (1, 0)])
    return _series.divide_roughly(wronskian, divisor, power=2)[:, ::-1]


def downgoing(response: Rows, free_surface: bool, probe: Rows | None = None) -> Rows:
    """The probe, a unit impulse by default, less what a free surface sends back."""
    if probe is None:
        probe = _series.resize(jnp.ones_like(response[:, :1]), response.shape[-1])
    return probe - response if free_surface else probe


def _strip_blocks(
    waves: Waves, limit: PerRow, levels: tuple[int, ...]
) -> tuple[Columns, Polynomials, Spectra, PerRow]:
    """Strip block after block, carrying the waves past each with one FFT product.

    Returns the coefficients, the polynomials of the whole, their spectra, and `limit`: the largest
    |r| allowed, which drops from 1 to 0 at a breakdown. The loop calls the next level once, so the
    program grows only as log n.
    """
    blocks, total = levels[0], waves.shape[-1]
    length, points = total // blocks, total // 2
    folded = _series.fold(waves, points)
    top = _series.fft(folded)
    block_delay = _series.delay(length, points, top.dtype)
    is_down = np.array([True, False])[:, None, None]

    def strip_block(state: Any, last: Array) -> tuple[Any, Array]:
        folded, above, delay, limit = state
        waves = _series.unfold(folded, length)
        if levels[1:]:
            r, block, _, limit = _strip_blocks(waves, limit, levels[1:])
        else:
            r, block, limit = _strip_leaf(waves, limit)
        above = cascade(above, _series.to_spectrum(block, points), delay)
        delay = delay * block_delay
        # down ← ā·down − b̄·up, and up ← (a·up − b·down) / delay.
        a, b = (jnp.where(is_down, x.conj(), x) for x in (above[:1], above[1:]))
        below = (a * top - b * top[::-1]) * jnp.where(is_down, 1, delay.conj()[None, None])
        # No waves are needed below the last block, so its inverse FFT returns the polynomials.
        folded = _series.fft(jnp.where(last, above, below), inverse=True)
        return (folded, above, delay, limit), r

    start = (folded, jnp.zeros_like(top) + is_down, jnp.ones_like(block_delay), limit)
    (folded, above, _, limit), r = lax.scan(strip_block, start, np.arange(blocks) == blocks - 1)
    return lax.collapse(r, 0, 2), _series.unfold(folded, total), above, limit


def _strip_leaf(waves: Waves, limit: PerRow) -> tuple[Columns, Polynomials, PerRow]:
    """Schur's recursion on a short block, forming its polynomials on the way.

    They obey the same recursion as the waves, and grow into the samples that the waves vacate:
    a in front of the upgoing wave, and the reverse of −b in front of the downgoing one. The latter
    is delayed by sliding a window along its buffer, so that both are updated in place.
    """
    down, up = waves
    length = up.shape[-1]

    def remove_interface(state: Any, depth: Array) -> tuple[Any, Array]:
        up, buffer, limit = state
        ratio = up[depth + 1] / buffer[length + 1]
        alive = jnp.abs(ratio) < limit
        r = jnp.where(alive, ratio, 0)[None]
        down = lax.dynamic_slice_in_dim(buffer, length - depth, length + 1)
        up = up - r * down
        buffer = lax.dynamic_update_slice_in_dim(
            buffer, (1 - r**2) * down - r * up, length - depth, 0
        )
        return (up, buffer, jnp.where(alive, limit, 0)), jnp.where(alive, ratio, BROKEN)

    start = (
        jnp.pad(up.T, [(1, 0), (0, 0)], constant_values=1),
        jnp.pad(down.T, [(length + 1, 0), (0, 0)]),
        limit,
    )
    (up, buffer, limit), r = lax.scan(remove_interface, start, jnp.arange(length, dtype=jnp.uint32))
    # Below a breakdown the wave is never consumed, and must not be taken for part of a.
    a = jnp.where(r == BROKEN, 0, up[:-1]).at[0].set(1)
    return r, jnp.stack([a.T, -buffer[length:0:-1].T]), limit
