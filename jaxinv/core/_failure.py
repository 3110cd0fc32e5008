"""The failure rules that every inverse and fit follows."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int

from jaxinv.core.result import Result, Status, _warn_if_failed

Value = TypeVar("Value")


def report(result: Result[Value]) -> Result[Value]:
    """Warn of any failure that is concrete. A public function returns through this."""
    _warn_if_failed(result)
    return result


def first_failure(
    *failures: tuple[ArrayLike, Status], otherwise: ArrayLike = Status.OK.value
) -> Int[Array, "*batch"]:
    """The status of the first `(condition, status)` pair that holds, element by element."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(failures):
        status = jnp.where(condition, jnp.int32(code.value), status)
    return status


def all_finite(*trees: Any) -> Bool[Array, ""]:
    """The traced counterpart of `_checks.finite`."""
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)], bool).all()


def all_positive(*trees: Any) -> Bool[Array, ""]:
    """The traced counterpart of `_checks.positive`."""
    flags = [(jnp.isfinite(leaf) & (leaf > 0)).all() for leaf in jax.tree.leaves(trees)]
    return jnp.array(flags, bool).all()


def screen(
    inputs: Value, *, physical: ArrayLike = True, finite: ArrayLike = True, standin: Any = None
) -> tuple[Value, Int[Array, ""]]:
    """`inputs`, or `standin` (by default ones) if they are bad, and the status that says which.

    A stand-in keeps a bad element from stalling a batch, or from putting NaN in its gradients.
    """
    bad = jnp.logical_not(physical), jnp.logical_not(finite)
    status = first_failure((bad[0], Status.NOT_PHYSICAL), (bad[1], Status.NON_FINITE))
    standin = jax.tree.map(jnp.ones_like, inputs) if standin is None else standin
    return select(status == Status.OK.value, inputs, standin), status


def select(condition: ArrayLike, chosen: Value, otherwise: Value) -> Value:
    """`jnp.where` on each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def until_first_false(good: Bool[Array, "*batch n"]) -> Bool[Array, "*batch n"]:
    """True down to the first false entry: nothing below a failure can be trusted."""
    length = good.shape[-1]
    index = jnp.broadcast_to(jnp.arange(length, dtype=jnp.int32), good.shape)
    return index < jnp.min(jnp.where(good, length, index), axis=-1, keepdims=True)
