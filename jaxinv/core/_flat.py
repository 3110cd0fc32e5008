"""Pytrees as real vectors, and functions as pytrees, which is how the solvers see them."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv.core import _arguments, _checks, _sharding
from jaxinv.core._arguments import as_argument as as_argument
from jaxinv.core._arguments import split as split

Vector = Float[Array, " n"]
Bounds = tuple[Vector, Vector]


def as_unknowns(name: str, tree: Any) -> Any:
    """`tree` with floating-point arrays for leaves. A list of numbers is one array."""
    tree = jax.tree.map(lambda leaf: _checks.as_inexact(name, leaf), tree, is_leaf=_is_numbers)
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} holds no numbers.")
    return tree


def model_unknowns(name: str, tree: Any) -> tuple[Any, Partial]:
    """`as_unknowns` for a model that may hold more than numbers, and a function to restore it."""
    leaves = jax.tree.leaves(tree)
    if _arguments.is_numeric(tree) or len(leaves) == 1:
        return as_unknowns(name, tree), Partial(_arguments.identity)
    inexact, rebuild = split(tree)
    return as_unknowns(name, inexact), rebuild


def _is_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_numbers(item) for item in node)
    )


def as_limit(name: str, value: Any, *, least: int = 0) -> Any:
    """A number of steps, which unlike a size may be traced."""
    if not isinstance(value, jax.Array | np.ndarray):
        return np.int32(_checks.count(name, value, least=least))
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.integer):
        raise ValueError(f"{name} must be a single integer, not {value!r}.")
    _checks.require(name, value, lambda steps: steps >= least, f"at least {least}")
    return value


def real_dtype(tree: Any) -> np.dtype:
    """The dtype of `flatten(tree)`."""
    return np.finfo(jnp.result_type(*jax.tree.leaves(tree))).dtype


def flatten(tree: Any) -> Vector:
    """The leaves end to end; a complex leaf gives its real parts, then its imaginary parts."""
    parts = []
    for leaf in map(jnp.ravel, jax.tree.leaves(tree)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def unflatten(vector: Array, like: Any) -> Any:
    """The inverse of `flatten`. Flags stay flags, true if true of both parts of a complex entry."""
    flags = vector.dtype == bool
    leaves, offset = [], 0
    for leaf in jax.tree.leaves(like):
        part = vector[offset : (offset := offset + leaf.size)]
        if jnp.iscomplexobj(leaf):
            imaginary = vector[offset : (offset := offset + leaf.size)]
            part = part & imaginary if flags else jax.lax.complex(part, imaginary)
        leaves.append((part if flags else part.astype(leaf.dtype)).reshape(leaf.shape))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def spread(name: str, values: Any, like: Any, missing: float) -> Vector:
    """One real number for each entry of `flatten(like)`, from a number or a pytree prefix."""
    dtype = real_dtype(like)

    def fill(value: Any, branch: Any) -> list[Any]:
        value = _checks.as_real(name, missing if value is None else value, dtype)
        known = _checks.concrete(value) if value.ndim == 0 else None
        return [
            _checks.broadcast(name, value, leaf.shape)
            if known is None
            else np.full(leaf.size, known)
            for leaf in jax.tree.leaves(branch)
            for _ in range(2 if jnp.iscomplexobj(leaf) else 1)
        ]

    def is_leaf(node: Any) -> bool:
        return node is None or (_is_numbers(node) and not isinstance(like, list))

    structure: Any
    leaves, structure = jax.tree.flatten(values, is_leaf=is_leaf)
    if isinstance(like, jax.Array) and isinstance(values, tuple | list):
        leaves, structure = [values], jax.tree.structure(like)
    try:
        branches = structure.flatten_up_to(like)
    except ValueError:
        raise ValueError(f"{name} must be a number or have the structure of start.") from None
    with _sharding.eagerly():
        parts = jax.tree.leaves(list(map(fill, leaves, branches)))
        # NumPy joins constants, since JAX would compile a program for each shape.
        if parts and all(isinstance(part, np.ndarray) for part in parts):
            return jnp.asarray(np.concatenate(parts))
        return flatten(parts)


def as_bounds(bounds: Any, like: Any) -> Bounds | None:
    """`(lower, upper)` as two vectors, infinite where a side is None."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper).")
    lower = spread("bounds", bounds[0], like, -jnp.inf)
    upper = spread("bounds", bounds[1], like, jnp.inf)
    if (highest := _checks.concrete(upper)) is not None:
        _checks.require("bounds", lower, lambda low: low <= highest, "ordered, lower <= upper")
    return lower, upper


def hoist(function: Callable[[Any], Any], example: Any) -> Partial:
    """Trace `function` once. The leaves of the returned pytree are all that it closes over.

    So `stop_gradient` and custom derivative rules reach those values too.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    @jax.jit  # so that JAX keeps each transformation of the program, and makes it only once
    def run(constants: list[Array], argument: Any) -> Any:
        outputs = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(argument))
        return jax.tree.unflatten(structure, outputs)

    return Partial(run, list(traced.consts))


def on_vectors(function: Callable[[Any, Any], Any], like: Any, args: Any) -> Partial:
    """`function(x, args)` as a hoisted map between real vectors of one dtype."""

    def flat(vector: Vector) -> Vector:
        return flatten(function(unflatten(vector, like), args)).astype(vector.dtype)

    return hoist(flat, flatten(like))


def with_jacobian(function: Callable[[Vector], Any], x: Vector) -> tuple[Any, Any]:
    """`function(x)` and the Jacobian `[..., n]` of each leaf, by forward mode if it has one."""
    try:
        return _by_forward_mode(function, x, jnp.eye(x.size, dtype=x.dtype))
    except (TypeError, NotImplementedError) as error:
        if not _lacks_forward_mode(error):
            raise
    jacobian, values = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)
    return values, jacobian


def is_reverse_only(function: Partial, x: Vector) -> bool:
    """Whether the hoisted `function` has a `custom_vjp` on the way from `x`, as ODE solvers do."""
    try:
        jax.eval_shape(lambda: _by_forward_mode(function, x, x[None]))
    except (TypeError, NotImplementedError) as error:
        if not _lacks_forward_mode(error):
            raise
        return True
    return False


def linear_maps(function: Partial, x: Vector) -> tuple[Vector, Any, Any]:
    """The hoisted `function` at `x`, and the products with its Jacobian and with the transpose."""
    if not is_reverse_only(function, x):
        values, apply = jax.linearize(function, x)
        pull_back = jax.linear_transpose(apply, x)
        return values, apply, lambda vector: pull_back(vector)[0]
    values, pull_back = jax.vjp(function, x)
    # Any cotangent would do, but at zero an adaptive solver chooses its steps badly.
    push = jax.vjp(pull_back, jnp.ones_like(values))[1]
    return values, lambda vector: push((vector,))[0], lambda vector: pull_back(vector)[0]


def _by_forward_mode(function: Callable[[Vector], Any], x: Vector, tangents: Array) -> Any:
    # The jit discards what has been traced if forward mode fails half way.
    @jax.jit
    def push(tangents: Array) -> Any:
        return jax.vmap(lambda dot: jax.jvp(function, (x,), (dot,)), out_axes=(None, -1))(tangents)

    return push(tangents)


def _lacks_forward_mode(error: Exception) -> bool:
    return any(word in str(error) for word in ("custom_vjp", "custom_lin", "forward-mode"))


def preconditioner_on_vectors(build: Callable[[Any, Any], Any], like: Any, args: Any) -> Partial:
    """A hoisted map from `(x, v)` to `build(x, args)(v)`, on real vectors."""

    def flat(pair: tuple[Vector, Vector]) -> Vector:
        point, vector = (unflatten(part, like) for part in pair)
        return flatten(build(point, args)(vector)).astype(pair[0].dtype)

    return jax.lax.stop_gradient(hoist(flat, (flatten(like),) * 2))
