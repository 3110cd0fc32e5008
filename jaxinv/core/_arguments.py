"""A user's functions and models as arguments of a jitted solver.

`jit` takes only arrays, so a network's activations must be set apart from its weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxinv.core import _closures

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_NUMBERS = (*_ARRAYS, int, float, complex)


def as_argument(name: str, function: Any) -> Any:
    """`function` in a form that `jit` takes, and compiles again only if what it reads has changed.

    Applying this to its own result looks for changes anew.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {type(function).__name__}.")
    leaves = jax.tree.leaves(function)
    if len(leaves) == 1 and leaves[0] is function:
        return Partial(_closures.watched(function))
    if type(function) is Partial:
        function = Partial(_closures.watched(function.func), *function.args, **function.keywords)
    if all(isinstance(leaf, (*_ARRAYS, float)) for leaf in leaves):
        return function  # a callable pytree, whose arrays may change without a new program
    arrays, rebuild = split(function)
    return Partial(_call, rebuild, jax.tree.leaves(arrays))


def is_numeric(tree: Any) -> bool:
    """Whether every leaf is a number or an array of them, as opposed to a function or a key."""
    return all(isinstance(leaf, _NUMBERS) and not _is_key(leaf) for leaf in jax.tree.leaves(tree))


def split(tree: Any) -> tuple[Any, Partial]:
    """`tree` with None for all but its floating-point leaves, and a function that restores it.

    That function is a pytree that `jit` takes.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(map(_kind, leaves))
    arrays = [leaf for leaf, kind in zip(leaves, kinds, strict=True) if kind is _OTHER_ARRAY]
    inexact = [leaf if kind is _INEXACT else None for leaf, kind in zip(leaves, kinds, strict=True)]
    rebuild = Partial(_merge, _Skeleton(structure, kinds), arrays)
    return jax.tree.unflatten(structure, inexact), rebuild


def pack(tree: Any) -> Partial:
    """A pytree that `jit` takes, and that returns `tree` when it is called."""
    if is_numeric(tree):
        return Partial(identity, tree)
    inexact, rebuild = split(tree)
    return Partial(_apply, rebuild, jax.tree.leaves(inexact))


_INEXACT, _OTHER_ARRAY = object(), object()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Any
    kinds: tuple[Any, ...]  # for each leaf a marker, or a function that returns it


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, _ARRAYS):
        return _INEXACT if jnp.issubdtype(leaf.dtype, jnp.inexact) else _OTHER_ARRAY
    if isinstance(leaf, float | complex):
        return _INEXACT
    constant = _closures.Constant(leaf, type(leaf))
    return constant if isinstance(leaf, int | str) else _closures.watched(constant)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _merge(skeleton: _Skeleton, others: list[Any], inexact: Any) -> Any:
    sources = {_INEXACT: iter(jax.tree.leaves(inexact)), _OTHER_ARRAY: iter(others)}
    leaves = [next(sources[kind]) if kind in sources else kind() for kind in skeleton.kinds]
    return jax.tree.unflatten(skeleton.structure, leaves)


def identity(tree: Any) -> Any:
    return tree


def _apply(rebuild: Partial, inexact: Any) -> Any:
    return rebuild(inexact)


def _call(rebuild: Partial, inexact: Any, /, *arguments: Any, **keywords: Any) -> Any:
    return rebuild(inexact)(*arguments, **keywords)
