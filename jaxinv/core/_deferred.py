"""Derivatives that are traced only if they are used.

JAX linearises every output of a jitted function, wanted or not. The derivative of a fit's `std`
is a program as large as the fit, so a gradient of its `value` must not pay for it. Here the
tangent is one opaque operation, which is opened when it is lowered or meets a cotangent.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array

Value = TypeVar("Value")
Flat = Callable[..., Sequence[Array]]


def with_derivative(
    value: Value, function: Callable[[Any], Value], args: Any, *, ok: ArrayLike = True
) -> Value:
    """`value`, which equals `function(args)`, with the derivative of that.

    `value` holds floating-point arrays, and `function` closes over no traced value. Where `ok` is
    false the derivative is zero, even if `function` gives NaN.
    """
    return _known(function, jax.lax.stop_gradient(value), args, jnp.asarray(ok))


def evaluate(function: Callable[[Any], Value], args: Any, *, ok: ArrayLike = True) -> Value:
    """`function(args)`, as the `value` of `with_derivative`."""
    return with_derivative(function(jax.lax.stop_gradient(args)), function, args, ok=ok)


def moving_leaves(tangents: Any, ok: Array) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves.

    Masking on the way in as well as out keeps a failed element's NaN from shared parameters.
    """
    return {
        index: jnp.where(ok, dot, 0)
        for index, dot in enumerate(jax.tree.leaves(tangents))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(function: Any, value: Any, args: Any, ok: Array) -> Any:
    return value


@partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, args, ok = primals
    leaves, structure = jax.tree.flatten(args)
    like, outputs = jax.tree.flatten(value)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    dots = _tangent(flat, like, leaves, moving_leaves(tangents[1], ok))
    masked = [jnp.where(ok, dot, 0) for dot in dots]
    return _known(function, *primals), jax.tree.unflatten(outputs, masked)


def _tangent(
    function: Flat, like: Sequence[Array], args: Sequence[Array], dots: dict[int, Array]
) -> Sequence[Array]:
    if not dots:
        return [jnp.zeros_like(each) for each in like]
    return _tangent_p.bind(
        *like, *args, *dots.values(), function=function, outputs=len(like), moving=tuple(dots)
    )


def _parts(operands: Sequence[Any], outputs: int, moving: tuple[int, ...]) -> Any:
    """Arrays typed as the outputs, the function's arguments, and the tangents of the `moving`."""
    return operands[:outputs], operands[outputs : -len(moving)], operands[-len(moving) :]


def _of_moving(function: Flat, args: Sequence[Array], moving: tuple[int, ...]) -> Any:
    def restricted(*moved: Array) -> list[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return list(function(*(replaced.get(index, arg) for index, arg in enumerate(args))))

    return restricted, [args[index] for index in moving]


def _evaluate(*operands: Array, function: Flat, outputs: int, moving: tuple[int, ...]) -> Any:
    _, args, dots = _parts(operands, outputs, moving)
    restricted, point = _of_moving(function, args, moving)
    return jax.jvp(restricted, point, list(dots))[1]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, function: Flat, outputs: int, moving: tuple[int, ...]
) -> list[Any]:
    _, args, dots = _parts(operands, outputs, moving)
    used = [index for index, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not used:
        return [None] * len(operands)

    def wanted(*args: Array) -> list[Array]:
        values = function(*args)
        return [values[index] for index in used]

    restricted, point = _of_moving(wanted, args, moving)
    pulled = jax.vjp(restricted, *point)[1]([cotangents[index] for index in used])
    linear = map(ad.is_undefined_primal, dots)
    fixed = [None] * (len(operands) - len(dots))
    return fixed + [each if keep else None for each, keep in zip(pulled, linear, strict=True)]


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    count = params["outputs"]
    dots = {i: dot for i, dot in enumerate(tangents[count:]) if not isinstance(dot, ad.Zero)}
    first = partial(_evaluate, function=params["function"], outputs=0, moving=params["moving"])
    second = _tangent(first, operands[:count], operands[count:], dots)
    return _tangent_p.bind(*operands, **params), second


def _batch(axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any) -> Any:
    outputs, moving = params["outputs"], params["moving"]
    if all(dim is None for dim in dims):
        return _tangent_p.bind(*operands, **params), [None] * outputs
    count = len(operands) - outputs - len(moving)
    axes = [None if dims[outputs + i] is None and i not in moving else 0 for i in range(count)]
    wanted = [0] * outputs + axes + [0] * len(moving)
    operands = [
        each
        if to is None
        else batching.bdim_at_front(each, dim, axis.size, axis.explicit_mesh_axis)
        for each, dim, to in zip(operands, dims, wanted, strict=True)
    ]
    params["function"] = jax.vmap(params["function"], tuple(axes))
    return _tangent_p.bind(*operands, **params), [0] * outputs


_tangent_p = Primitive("jaxinv_tangent")
_tangent_p.multiple_results = True
_tangent_p.def_impl(_evaluate)
_tangent_p.def_abstract_eval(lambda *operands, outputs, **_: operands[:outputs])
batching.fancy_primitive_batchers[_tangent_p] = _batch
ad.primitive_jvps[_tangent_p] = _jvp
ad.primitive_transposes[_tangent_p] = _transpose
mlir.register_lowering(_tangent_p, mlir.lower_fun(_evaluate))
