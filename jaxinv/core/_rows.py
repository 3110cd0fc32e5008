"""Apply a function to a batch of rows, in chunks that `vmap` cannot get inside.

Plain `vmap` would put its axis outside the chunking and the memory layout that the function
chooses, and would turn each `cond` into a `select` that pays for both branches. The primitive here
joins a mapped axis to the rows instead, so mapping over traces compiles to the same program as
passing a batch. It lowers to ordinary XLA operations, or on a CPU to a kernel if it is given one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Takes and returns floating-point arrays of one dtype, whose first axis runs over the rows.
RowFunction = Callable[..., Sequence[Array]]
Shapes = tuple[tuple[int, ...], ...]


class Kernel(Protocol):
    def is_available(self) -> bool: ...
    def __call__(self, *arrays: Array, shapes: Shapes) -> Sequence[Array]: ...


@dataclasses.dataclass(frozen=True)
class WithKernel:
    """A row function with a stand-in for CPUs. Exports and derivatives use the function itself."""

    function: RowFunction
    kernel: Kernel

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        return self.function(*arrays)


_rows_p = Primitive("jaxinv_rows")
_rows_p.multiple_results = True


def by_rows(function: RowFunction, *arrays: Array, shapes: Shapes, chunk: int) -> Sequence[Array]:
    """`function(*arrays)`, on a CPU about `chunk` rows at a time. `shapes` are per output row."""
    return _rows_p.bind(*arrays, function=function, transpose=None, shapes=shapes, chunk=chunk)


def linear_by_rows(
    push: RowFunction, pull: RowFunction, fixed: Sequence[Array], tangent: Array, *, chunk: int
) -> Array:
    """`push(*fixed, tangent)`, a square linear map whose transpose is `pull(*fixed, cotangent)`."""
    shapes = (tangent.shape[1:],)
    (out,) = _rows_p.bind(
        *fixed, tangent, function=push, transpose=(pull, len(fixed)), shapes=shapes, chunk=chunk
    )
    return out


def _all_at_once(*arrays: Array, function: RowFunction, **_: Any) -> Sequence[Array]:
    return list(function(*arrays))


def _in_chunks(
    *arrays: Array, function: RowFunction, shapes: Shapes, chunk: int, **_: Any
) -> Sequence[Array]:
    rows = len(arrays[0])
    if rows == 0:
        return [jnp.zeros((0, *shape), arrays[0].dtype) for shape in shapes]
    if rows < 2 * chunk:
        return list(function(*arrays))
    steps = rows // chunk
    size = -(-rows // steps)

    def step(index: Array, outputs: list[Array]) -> list[Array]:
        start = index * size  # slices are clamped, so the last chunk may overlap its neighbour
        parts = function(*(jax.lax.dynamic_slice_in_dim(a, start, size) for a in arrays))
        place = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
        return [place(out, part, start) for out, part in zip(outputs, parts, strict=True)]

    empty = [jnp.zeros_like(arrays[0], shape=(rows, *shape)) for shape in shapes]
    return jax.lax.fori_loop(0, steps, step, empty)


def _by_kernel(*arrays: Array, function: WithKernel, shapes: Shapes, **_: Any) -> Sequence[Array]:
    return function.kernel(*arrays, shapes=shapes)


def _cpu_lowering(context: Any, *operands: Any, function: RowFunction, **params: Any) -> Any:
    exporting = context.module_context.lowering_parameters.for_export
    compiled = isinstance(function, WithKernel) and not exporting and function.kernel.is_available()
    rule = _lowering(_by_kernel if compiled else _in_chunks)
    return rule(context, *operands, function=function, **params)


def _lowering(apply: Callable[..., Sequence[Array]]) -> Any:
    def on_each_device(*arrays: Array, **params: Any) -> Sequence[Array]:
        local = functools.partial(apply, **params)
        sharding = jax.typeof(arrays[0]).sharding
        mesh, axes = sharding.mesh, sharding.spec[0]  # explicit axes say how the rows are spread
        devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        if axes is None and devices > 1 and len(arrays[0]) % devices == 0:
            axes = mesh.auto_axes  # XLA cannot split a kernel or a loop over chunks by itself
        if axes is None:
            return local(*arrays)
        rows, names = jax.P(axes), {*mesh.auto_axes, *mesh.explicit_axes}
        spread = jax.shard_map(
            local, mesh=mesh, in_specs=rows, out_specs=rows, axis_names=names, check_vma=False
        )
        return spread(*arrays)

    return mlir.lower_fun(on_each_device)


def _abstract(*arrays: Any, shapes: Shapes, **_: Any) -> list[Any]:
    first = arrays[0]
    spec = first.sharding.spec[:1]
    return [
        first.update(
            shape=(first.shape[0], *shape),
            weak_type=False,
            sharding=first.sharding.update(spec=jax.P(*spec, *[None] * len(shape))),
        )
        for shape in shapes
    ]


def _batch(mapped: Any, arrays: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    if all(axis is None for axis in axes):
        outputs = _rows_p.bind(*arrays, **params)
        return outputs, [None] * len(outputs)
    stacked = [
        batching.bdim_at_front(a, axis, mapped.size, mesh_axis=mapped.explicit_mesh_axis)
        for a, axis in zip(arrays, axes, strict=True)
    ]
    outputs = _rows_p.bind(*(jax.lax.collapse(a, 0, 2) for a in stacked), **params)
    leading = stacked[0].shape[:2]
    return [out.reshape(leading + out.shape[1:]) for out in outputs], [0] * len(outputs)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    count = len(primals)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(arrays: Sequence[Array]) -> tuple[RowFunction, list[Array]]:
        def function(*moved: Array) -> list[Array]:
            replaced = dict(zip(moving, moved, strict=True))
            return list(params["function"](*(replaced.get(i, arrays[i]) for i in range(count))))

        return function, [arrays[i] for i in moving]

    def push(*arrays: Array) -> Sequence[Array]:
        return jax.jvp(*of_moving(arrays), list(arrays[count:]))[1]

    def pull(*arrays: Array) -> Sequence[Array]:
        function, point = of_moving(arrays)
        return jax.vjp(function, *point)[1](list(arrays[count:]))

    linear = params | {"function": push, "transpose": (pull, count)}
    changes = _rows_p.bind(*primals, *(tangents[i] for i in moving), **linear)
    return _rows_p.bind(*primals, **params), changes


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, function: RowFunction, transpose: Any, **params: Any
) -> list[Any]:
    pull, count = transpose
    linear = arrays[count:]
    params["shapes"] = tuple(getattr(a, "aval", a).shape[1:] for a in linear)
    outputs = _rows_p.bind(
        *arrays[:count],
        *map(ad.instantiate_zeros, cotangents),
        function=pull,
        transpose=(function, count),
        **params,
    )
    wanted = map(ad.is_undefined_primal, linear)
    return [None] * count + [out if w else None for out, w in zip(outputs, wanted, strict=True)]


_rows_p.def_impl(_in_chunks)
_rows_p.def_abstract_eval(_abstract)
batching.fancy_primitive_batchers[_rows_p] = _batch
ad.primitive_jvps[_rows_p] = _jvp
ad.primitive_transposes[_rows_p] = _transpose
# Chunks are sized for a CPU's cache; an accelerator wants every row at once.
mlir.register_lowering(_rows_p, _cpu_lowering, platform="cpu")
mlir.register_lowering(_rows_p, _lowering(_all_at_once))
