"""The two polynomials that describe a stack of interfaces, built by divide and conquer.

With z a delay of one sample, a stack of n interfaces over a half-space reflects b(z) / a(z) and
transmits √τ / a(z), where τ = Π(1 − r²). Both polynomials have n terms, and a(0) = 1. The stack's
2 × 2 transfer matrix holds them and their reverses, so two polynomials are all that is carried.
They travel as one array, a then b, which halves the number of kernels to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxinv.core import _series

Rows = Float[Array, "rows n"]
Polynomials = Float[Array, "2 rows n"]
Spectra = Complex[Array, "2 *rows points"]
Leaves = Float[Array, "length leaves"]

_LEAF = 32


@functools.cache
def plan(samples: int, longest_leaf: int) -> tuple[int, tuple[int, ...]]:
    """A leaf length, and the blocks per level from the top down, that cover `samples`."""
    leaves = 1 << (-(-samples // longest_leaf) - 1).bit_length()
    doublings = leaves.bit_length() - 1
    # Four blocks a level cost about as many FFTs as two, and halve the size of the program.
    blocks = (2,) * (doublings % 2) + (4,) * (doublings // 2)
    return _series.fast_length(-(-samples // leaves)), blocks


def cascade(upper: Spectra, lower: Spectra, delay: Any) -> Spectra:
    """The spectra of `upper` above `lower`. `delay` is z to the number of interfaces in `upper`."""
    delay = lax.expand_dims(delay, range(upper.ndim - 1))
    a, b = lax.split(lower, (1, 1))
    return a * upper + b * delay * upper[::-1].conj()


def transfer(r: Rows, *, reversible: bool = False) -> Polynomials:
    """The polynomials of each row of coefficients.

    If `reversible`, a reverse derivative stores no step and takes half as long, but there is no
    forward one.
    """
    return _build(_reversible_leaves if reversible else _leaves, cascade, r)


def _leaves(r: Leaves) -> Array:
    def add_interface(state: Any, inputs: Any) -> tuple[Any, None]:
        (a, buffer), (offset, r) = state, inputs
        reverse = lax.dynamic_slice_in_dim(buffer, offset, len(a))
        a = a + r * reverse
        return (a, _put(buffer, (1 - r**2) * reverse + r * a, offset)), None

    (a, buffer), _ = lax.scan(add_interface, _empty_stack(r), (_offsets(r), r[:, None]))
    return jnp.stack([a.T, buffer[len(a) - 1 :: -1].T])


def _pull_back_leaves(kept: tuple[Leaves, Array], weights: Array) -> tuple[Leaves]:
    """Take the interfaces off again, carrying the weights of a and b up with them."""
    r, polynomials = kept

    def as_state(pair: Array) -> tuple[Leaves, Array]:
        return pair[0].T, jnp.pad(pair[1].T[::-1], [(0, len(r) - 1), (0, 0)])

    def remove_interface(state: Any, inputs: Any) -> tuple[Any, Array]:
        (a, buffer, a_weight, weight_buffer), (offset, r) = state, inputs
        reverse = lax.dynamic_slice_in_dim(buffer, offset, len(a))
        weight = lax.dynamic_slice_in_dim(weight_buffer, offset, len(a))
        a = (a - r * reverse) * (1 / (1 - r**2))
        buffer = _put(buffer, reverse - r * a, offset)
        a_weight = a_weight + r * weight
        weight_buffer = _put(weight_buffer, (1 - r**2) * weight + r * a_weight, offset)
        reverse = lax.dynamic_slice_in_dim(buffer, offset, len(a))
        weight = lax.dynamic_slice_in_dim(weight_buffer, offset, len(a))
        terms = a_weight * (reverse - r * a) + weight * (a - r * reverse)
        # Written out, the sum is one vector loop. XLA's own takes several times longer.
        return (a, buffer, a_weight, weight_buffer), sum(terms) / (1 - r[0] ** 2)

    end = (*as_state(polynomials), *as_state(weights))
    return (lax.scan(remove_interface, end, (_offsets(r), r[:, None]), reverse=True)[1],)


_reversible_leaves = jax.custom_vjp(_leaves)
_reversible_leaves.defvjp(lambda r: (both := _leaves(r), (r, both)), _pull_back_leaves)


def transfer_and_turn(r: Rows, turn: Rows) -> tuple[Polynomials, Polynomials]:
    """The polynomials, and their change divided by i when r moves along i·turn·(1 − r²)."""

    def leaves(r: Leaves, turn: Leaves) -> tuple[Array, Array]:
        def add_interface(state: Any, inputs: Any) -> tuple[Any, None]:
            (a, buffer, a_change, buffer_change), (offset, r, turn) = state, inputs
            reverse = lax.dynamic_slice_in_dim(buffer, offset, len(a))
            a = a + r * reverse
            buffer = _put(buffer, (1 - r**2) * reverse + r * a, offset)
            # Each line reads only what is already updated, so that XLA need keep no copy.
            reverse = lax.dynamic_slice_in_dim(buffer, offset, len(a)) - r * a
            change = lax.dynamic_slice_in_dim(buffer_change, offset, len(a))
            a_change = a_change + r * change + turn * reverse
            change = (1 - r**2) * (change - turn * a) + r * a_change
            return (a, buffer, a_change, _put(buffer_change, change, offset)), None

        one, zero = _empty_stack(r)
        start = (one, zero, jnp.zeros_like(one), zero)
        inputs = (_offsets(r), r[:, None], turn[:, None])
        (a, buffer, a_change, buffer_change), _ = lax.scan(add_interface, start, inputs)
        b, b_change = buffer[len(a) - 1 :: -1], -buffer_change[len(a) - 1 :: -1]
        return jnp.stack([a.T, b.T]), jnp.stack([a_change.T, b_change.T])

    def join(upper: Any, lower: Any, delay: Any) -> tuple[Spectra, Spectra]:
        # The product rule; conjugation reverses the sign of an imaginary change.
        change = cascade(upper[1], lower[0], -delay) + cascade(upper[0], lower[1], delay)
        return cascade(upper[0], lower[0], delay), change

    return _build(leaves, join, r, turn)


def _build(leaves: Callable[..., Any], join: Callable[..., Any], *inputs: Rows) -> Any:
    """Form all leaves at once, then join neighbours, level by level from the bottom up."""
    rows, samples = inputs[0].shape
    length, levels = plan(samples, _LEAF)
    doublings = sum(blocks // 2 for blocks in levels)

    def in_bit_reversed_order(x: Rows) -> Leaves:
        # Every join then pairs the first half of an array with the second.
        x = _series.resize(x, length << doublings).reshape(rows, *[2] * doublings, length)
        return x.T.reshape(length, -1)

    stacks = leaves(*map(in_bit_reversed_order, inputs))
    for blocks in reversed(levels):
        stacks = _join_level(stacks, join, length, blocks * length)
        length *= blocks
    return jax.tree.map(lambda polynomials: polynomials[..., :samples], stacks)


def _join_level(stacks: Any, join: Callable[..., Any], length: int, total: int) -> Any:
    points = total // 2
    spectra = jax.tree.map(lambda polynomials: _series.to_spectrum(polynomials, points), stacks)
    while length < total:
        first = jax.tree.leaves(spectra)[0]
        half = first.shape[1] // 2
        halves = [lax.split(x, (half, half), axis=1) for x in jax.tree.leaves(spectra)]
        tree = jax.tree.structure(spectra)
        upper, lower = (jax.tree.unflatten(tree, x) for x in zip(*halves, strict=True))
        spectra = join(upper, lower, _series.delay(length, points, first.dtype))
        spectra = lax.optimization_barrier(spectra)
        length *= 2
    return jax.tree.map(lambda x: _series.to_series(x, total), spectra)


def _empty_stack(r: Leaves) -> tuple[Leaves, Array]:
    """a, and a buffer for the reverse of b.

    Each interface delays that reverse by a sample. A window that slides along the buffer does it
    without a copy, and XLA updates both arrays in place.
    """
    buffer = jnp.zeros_like(r, shape=(2 * len(r) - 1, r.shape[1]))
    return jnp.zeros_like(r).at[0].set(1), buffer


def _offsets(r: Leaves) -> Array:
    return jnp.arange(len(r), dtype=jnp.uint32)[::-1]


def _put(buffer: Array, window: Leaves, offset: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, window, offset, axis=0)
