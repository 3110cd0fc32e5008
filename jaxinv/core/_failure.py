"""The failure rules that every inverse and fit follows."""

from typing import TypeVar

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


def until_first_false(good: Bool[Array, "*batch n"]) -> Bool[Array, "*batch n"]:
    """True down to the first false entry: nothing below a failure can be trusted."""
    length = good.shape[-1]
    index = jnp.broadcast_to(jnp.arange(length, dtype=jnp.int32), good.shape)
    return index < jnp.min(jnp.where(good, length, index), axis=-1, keepdims=True)
