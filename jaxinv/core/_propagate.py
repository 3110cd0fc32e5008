"""Linearised propagation of errors, which gives the direct inverses their `std`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

# A std from k random probes errs by at most 1/√(2k) of itself (Hutchinson 1990): here an eighth.
PROBES = 32


def linearised_std(
    function: Callable[..., Any],
    inputs: Sequence[Array],
    stds: Sequence[ArrayLike | None],
    *,
    probes: int = PROBES,
    at_once: int | None = None,
) -> Any:
    """The std of each real number in the pytree `function(*inputs)`, to first order.

    The entries of `inputs[i]` have independent errors of size `stds[i]`, or none if that is None.
    For correlated errors, let an input be white noise at zero, which `function` filters and adds.

    An input with at most `probes` entries is propagated exactly, and a larger one by that many
    fixed vectors of random signs. `at_once` bounds how many of them are held in memory.
    """
    _, _, variances = linearised_variances(
        lambda *values: (function(*values), None), inputs, stds, probes=probes, at_once=at_once
    )
    return jax.tree.map(lambda *parts: safe_sqrt(sum(parts[1:], parts[0])), *variances)


def linearised_variances(
    function: Callable[..., tuple[Any, Any]],
    inputs: Sequence[Array],
    stds: Sequence[ArrayLike | None],
    *,
    probes: int = PROBES,
    at_once: int | None = None,
) -> tuple[Any, Any, list[Any]]:
    """`linearised_std` for a `function` that returns its output and anything else, in one pass.

    It returns those two, and the variance of the output due to each input that has a std.
    """
    uncertain = [index for index, std in enumerate(stds) if std is not None]
    blocks = [_unit_errors(inputs[index], probes, seed=index) for index in uncertain]
    ends, errors = list(itertools.accumulate(map(len, blocks))), []
    for index, block, end in zip(uncertain, blocks, ends, strict=True):
        scaled = block * jnp.broadcast_to(jnp.asarray(stds[index], block.dtype), block.shape)
        rest = (end - len(block), ends[-1] - end)
        errors.append(jnp.pad(scaled, [rest] + [(0, 0)] * (block.ndim - 1)))

    def moved(*values: Array) -> tuple[Any, Any]:
        replaced = dict(zip(uncertain, values, strict=True))
        return function(*(replaced.get(index, x) for index, x in enumerate(inputs)))

    def change(error: list[Array]) -> tuple[Any, Any, Any]:
        return jax.jvp(moved, [inputs[index] for index in uncertain], error, has_aux=True)

    if at_once is None:
        output, changes, other = jax.vmap(change, out_axes=(None, 0, None))(errors)
    else:
        # Equal batches, since a remainder would be compiled again.
        batch = max(size for size in range(1, at_once + 1) if ends[-1] % size == 0)
        output, changes, other = jax.lax.map(change, errors, batch_size=batch)
        output, other = jax.tree.map(lambda leaf: leaf[0], (output, other))

    def variance(first: int, end: int) -> Any:
        return jax.tree.map(lambda each: jnp.sum(each[first:end] ** 2, axis=0), changes)

    return output, other, [variance(*span) for span in itertools.pairwise([0, *ends])]


def safe_sqrt(variance: Array) -> Array:
    """The square root, with a finite derivative at zero. What has overflowed becomes huge."""
    usable = (variance > 0) & jnp.isfinite(variance)
    otherwise = jnp.where(variance <= 0, 0, jnp.finfo(variance.dtype).max ** 0.25)
    return jnp.where(usable, jnp.sqrt(jnp.where(usable, variance, 1)), otherwise)


def _unit_errors(like: Array, probes: int, seed: int) -> Float[Array, "columns *shape"]:
    """Arrays whose outer products sum to the identity, exactly or on average."""
    if like.size <= probes:
        return jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    signs = jax.random.rademacher(jax.random.key(seed), (probes, *like.shape), jnp.int8)
    return signs.astype(like.dtype) / probes**0.5
