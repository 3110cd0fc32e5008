"""A while loop whose batches do not wait for their slowest element.

Under `vmap` a plain loop advances every element until the last has finished, so one hard fit in
thousands sets the cost of all. On a CPU a few lanes already fill the vector units. So a large batch
queues for them, and a lane that finishes takes the next element.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxinv.core import _flat

LANES = 32  # tuned on fits of five unknowns


class Loop(NamedTuple):
    """Each function takes the loop's inputs first, and closes over no traced value."""

    begin: Callable[[Any], Any]
    advance: Callable[[Any, Any], Any]
    going: Callable[[Any, Any], Array]


def run(loop: Loop, inputs: Any) -> Any:
    """The final state. The loop must take at least one pass, and `inputs` carry no derivative."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        # An accelerator wants the whole batch at once, and one queue cannot be sharded.
        return _alone(loop, inputs)
    leaves, structure = jax.tree.flatten(inputs)
    return _over_batch(loop, structure, (), [()] * len(leaves))(leaves)


def _alone(loop: Loop, inputs: Any) -> Any:
    return jax.lax.while_loop(
        lambda state: loop.going(inputs, state),
        lambda state: loop.advance(inputs, state),
        loop.begin(inputs),
    )


def _over_batch(
    loop: Loop, structure: Any, shape: tuple[int, ...], axes: list[tuple[bool, ...]]
) -> Any:
    """The loop over a batch of `shape`. `axes` says which of those axes each leaf has."""

    @custom_vmap
    def batched(leaves: list[Array]) -> Any:
        def inputs_of(element: Array) -> Any:
            place = jnp.unravel_index(element, shape)
            picked = [
                leaf[tuple(at for at, has in zip(place, own, strict=True) if has)]
                for leaf, own in zip(leaves, axes, strict=True)
            ]
            return jax.tree.unflatten(structure, picked)

        def alone(each: list[Array]) -> Any:
            return _alone(loop, jax.tree.unflatten(structure, each))

        if math.prod(shape) > 2 * LANES:
            states = _queue(loop, inputs_of, math.prod(shape))
            return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), states)
        mapped: Any = alone
        for level in reversed(range(len(shape))):
            in_axes = [0 if own[level] else None for own in axes]
            mapped = jax.vmap(mapped, (in_axes,), axis_size=shape[level])
        return mapped(leaves)

    @batched.def_vmap
    def with_outer_axis(size: int, mapped: list[list[bool]], leaves: list[Array]) -> Any:
        # Nested maps, such as starts within noise draws, join one queue.
        wider = [(new, *own) for new, own in zip(mapped[0], axes, strict=True)]
        states = _over_batch(loop, structure, (size, *shape), wider)(leaves)
        return states, jax.tree.map(lambda _: True, states)

    return batched


def _queue(loop: Loop, inputs_of: Callable[[Array], Any], count: int) -> Any:
    # A state travels as one row, so that storing it is one operation to compile.
    like = jax.eval_shape(lambda: loop.begin(inputs_of(jnp.int32(0))))
    blank = jax.eval_shape(_flat.flatten, like)
    pack = _flat.flatten

    def unpack(row: Array) -> Any:
        return _flat.unflatten(row, like)

    def one_lane(element: Array, row: Array, vacant: Array) -> tuple[Array, Array]:
        inputs = inputs_of(jnp.minimum(element, count - 1))
        state = loop.advance(inputs, unpack(jnp.where(vacant, pack(loop.begin(inputs)), row)))
        return pack(state), ~loop.going(inputs, state)

    def one_pass(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        elements, rows, vacant, ends = carry
        rows, vacant = jax.vmap(one_lane)(elements, rows, vacant)
        ends = ends.at[elements].set(rows, mode="drop")
        following = elements.max() + jnp.cumsum(vacant, dtype=elements.dtype)
        return jnp.where(vacant, following, elements), rows, vacant, ends

    first: tuple[Array, ...] = (
        jnp.arange(LANES, dtype=jnp.int32),
        jnp.zeros((LANES, blank.size), blank.dtype),
        jnp.ones(LANES, bool),
        jnp.zeros((count, blank.size), blank.dtype),
    )
    ends = jax.lax.while_loop(lambda carry: carry[0].min() < count, one_pass, first)[-1]
    return jax.vmap(unpack)(ends)
