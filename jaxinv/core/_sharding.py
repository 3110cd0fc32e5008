"""`jax.jit` for code that knows nothing of meshes.

With explicit mesh axes, and inside `shard_map`, JAX types each array by how it is spread over the
devices, and a loop that starts from zeros no longer type-checks. Here those types are taken off the
arguments and put back on the results. Without a mesh the program is that of `jax.jit`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jaxtyping import Array

from jaxinv.core import _closures

Function = TypeVar("Function", bound=Callable[..., Any])
Call = Callable[[Any], Any]
Axes = frozenset[str]


@overload
def jit(function: Function, **options: Any) -> Function: ...
@overload
def jit(**options: Any) -> Callable[[Function], Function]: ...
def jit(function: Any = None, **options: Any) -> Any:
    """`jax.jit`, for the private function under a public one."""
    if function is None:
        return functools.partial(jit, **options)

    @functools.wraps(function)
    def untyped(*args: Any, **keywords: Any) -> Any:
        inputs, context = (args, keywords), jax.sharding.get_abstract_mesh()
        types = [jax.typeof(array) for array in _closures.arrays_in(inputs)]
        call: Call = functools.partial(_call, function)
        meshes = [context, *(each.sharding.mesh for each in types)]
        if explicit := [mesh for mesh in meshes if mesh.explicit_axes]:
            call = functools.partial(_with_automatic_axes, call, explicit[0])
        if context.manual_axes and (axes := frozenset().union(*map(_varying, types))):
            call = functools.partial(_as_if_invariant, call, axes)
        return call(inputs)

    return jax.jit(untyped, **options)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """`jax.ensure_compile_time_eval`, which by itself fails in `shard_map` under `set_mesh`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    with _without_devices() if manual else contextlib.nullcontext(), jax.ensure_compile_time_eval():
        yield


def _without_devices() -> contextlib.AbstractContextManager[None]:
    """`jax.set_mesh(None)` is refused under a trace, so this takes a private way if it is there."""
    try:
        from jax._src.mesh import empty_concrete_mesh
        from jax._src.sharding_impls import _internal_use_concrete_mesh
    except ImportError:
        return contextlib.nullcontext()
    return _internal_use_concrete_mesh(empty_concrete_mesh)


def _call(function: Callable[..., Any], inputs: Any) -> Any:
    return function(*inputs[0], **inputs[1])


def _with_automatic_axes(call: Call, mesh: AbstractMesh, inputs: Any) -> Any:
    """Leave the layout to the compiler. An output is spread as an input with its leading axes."""
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    arrays = _closures.arrays_in(inputs)
    typed = [array for array in arrays if jax.typeof(array).sharding.mesh.explicit_axes]

    def layout(output: Array) -> NamedSharding:
        for each in map(jax.typeof, typed):
            spec = tuple(each.sharding.spec)
            count = max((axis + 1 for axis, name in enumerate(spec) if name), default=0)
            if count and each.shape[:count] == jnp.shape(output)[:count]:
                return NamedSharding(mesh, jax.P(*spec[:count]))
        return NamedSharding(mesh, jax.P())

    with jax.sharding.use_abstract_mesh(automatic):
        # On automatic axes this constrains nothing: it only changes the type.
        untyped = [jax.reshard(array, jax.P()) for array in typed]
        outputs = call(_closures.replace(inputs, typed, untyped))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(lambda leaf: jax.reshard(leaf, layout(leaf)), outputs)


def _as_if_invariant(call: Call, axes: Axes, inputs: Any) -> Any:
    """Inside, each device works alone. A shared input's gradient is summed at the way in."""
    varying = [x for x in _closures.arrays_in(inputs) if _varying(jax.typeof(x))]
    untyped = [_untype(axes, array) for array in varying]
    traced, shapes = jax.make_jaxpr(
        lambda new: call(_closures.replace(inputs, varying, new)), return_shape=True
    )(untyped)
    # A shared value keeps its type, so it is swapped in the traced program, where none can hide.
    shared = [_untype(axes, x) if isinstance(x, jax.core.Tracer) else x for x in traced.consts]
    outputs = jax.core.eval_jaxpr(traced.jaxpr, shared, *untyped)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_retype(axes, x) for x in outputs])


def _varying(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def _untype(axes: Axes, array: Array) -> Array:
    if missing := axes - _varying(jax.typeof(array)):
        array = jax.lax.pcast(array, tuple(sorted(missing)), to="varying")
    return _cast_p.bind(array, axes=axes, varying=False)


def _retype(axes: Axes, array: Array) -> Array:
    return _cast_p.bind(array, axes=axes, varying=True)


def _cast_type(aval: Any, *, axes: Axes, varying: bool) -> Any:
    after = _varying(aval) | axes if varying else _varying(aval) - axes
    return aval.update(
        manual_axis_type=aval.manual_axis_type.update(varying=after),
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
    )


def _cast_transpose(cotangent: Array, _: Any, *, axes: Axes, varying: bool) -> list[Array]:
    return [_cast_p.bind(cotangent, axes=axes, varying=not varying)]


def _cast_batch(_: Any, arrays: Any, dims: Any, **params: Any) -> tuple[Array, int | None]:
    return _cast_p.bind(*arrays, **params), dims[0]


# The identity, but for its type. Unlike `pcast`, it has no sum over devices for a transpose.
_cast_p = Primitive("jaxinv_cast")
_cast_p.def_abstract_eval(_cast_type)
batching.fancy_primitive_batchers[_cast_p] = _cast_batch
ad.deflinear2(_cast_p, _cast_transpose)
mlir.register_lowering(_cast_p, lambda _, array, **__: [array])
