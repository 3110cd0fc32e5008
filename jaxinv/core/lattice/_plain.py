"""The O(n²) recursions, one interface or one instant at a time. They are the reference.

Arrays here are [time, rows]: with the rows last, each step is one pass over contiguous memory.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Columns = Float[Array, "n rows"]

# Stands for r at and below a breakdown; stripping never returns a true coefficient this large.
BROKEN = 1.0


def strip(down: Columns, up: Columns, noise: Float[Array, "rows"] | None = None) -> Columns:
    """Schur's recursion. With `noise`, a coefficient that noise could explain counts as zero."""
    faintest = jnp.sqrt(jnp.finfo(up.dtype).tiny)  # a derivative divides by the square of down[0]

    def remove_interface(state: Any, _: None) -> tuple[Any, Array]:
        down, up, alive, floor = state
        alive &= (jnp.abs(up[0]) < down[0]) & (down[0] > faintest)
        # By causality, the first echo comes from this interface alone.
        r = jnp.where(alive, up[0], 0) / jnp.where(alive, down[0], 1)
        if floor is not None:
            r = jnp.where(jnp.abs(r) < floor, 0, r)
            floor = jax.lax.stop_gradient(floor * (1 + jnp.abs(r)) / (1 - jnp.abs(r)))
        down, up = down - r[None] * up, shift(up - r[None] * down, -1)
        return (down, up, alive, floor), jnp.where(alive, r, BROKEN)

    start = (down, up, jnp.ones_like(up[0], bool), None if noise is None else 2 * noise)
    return _scan_in_stages(remove_interface, start, len(up))


def simulate(r: Columns, free_surface: bool, transmitted: bool) -> Columns:
    """Step the waves through time, and record the reflected or the transmitted one.

    No wave ever exceeds the source in energy, so this keeps its digits in any medium.
    """
    samples = len(r)
    # Interfaces of even and odd rank take turns, half a sample apart. Pad so that an odd one ends.
    padded = jnp.pad(r, [(0, samples % 2), (0, 0)])
    even, odd = padded[0::2], padded[1::2]

    def scatter(r: Array, down: Array, up: Array) -> tuple[Array, Array]:
        scattered = r * (down - up)
        return down + scattered, up + scattered

    def advance(state: Any, _: None) -> tuple[Any, Array]:
        down, up, source = state
        if free_surface:  # what leaves the first interface upwards comes back at once, reversed
            source = (source - (1 - r[0]) * up[0]) / (1 + r[0])
        down, leaving = scatter(even, shift(down, 1).at[0].set(source), up)
        down, up = scatter(odd, down, shift(leaving, -1))
        return (down, up, jnp.zeros_like(source)), down[-1] if transmitted else leaving[0]

    start = (jnp.zeros_like(even), jnp.zeros_like(even), jnp.ones_like(r[0]))
    if not transmitted:
        return _scan_in_stages(advance, start, samples)
    pressure = _scan_in_stages(advance, start, samples + len(even) - 1)[-samples:]
    return pressure * jnp.exp(-jnp.arctanh(r).sum(0, keepdims=True))


def divide(numerator: Columns, denominator: Columns) -> Columns:
    """Long division of power series, which stays right when the quotient grows."""

    def next_term(remainder: Columns, _: None) -> tuple[Columns, Array]:
        term = remainder[0] / denominator[0]
        return shift(remainder - term[None] * denominator, -1), term

    return jax.lax.scan(next_term, numerator, length=len(numerator))[1]


def shift(wave: Columns, samples: int) -> Columns:
    """`wave` delayed, or advanced if `samples` is negative, with zeros coming in."""
    if abs(samples) >= len(wave):
        return jnp.zeros_like(wave)
    return jax.lax.pad(wave, jnp.zeros((), wave.dtype), [(samples, -samples, 0), (0, 0, 0)])


def _scan_in_stages(step: Callable[[Any, None], Any], state: Any, steps: int) -> Array:
    """The outputs of `steps` steps. A gradient keeps about 2√steps states, not all of them."""
    if steps <= 128:
        return jax.lax.scan(step, state, length=steps)[1]
    length = math.isqrt(steps)
    stage = jax.checkpoint(lambda s, _: jax.lax.scan(step, s, length=length), prevent_cse=False)
    outputs = jax.lax.scan(stage, state, length=-(-steps // length))[1]
    return jax.lax.collapse(outputs, 0, 2)[:steps]
