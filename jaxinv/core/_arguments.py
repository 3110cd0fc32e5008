"""A user's functions and models as arguments of a jitted solver.

`jit` takes only arrays, and knows a function by its identity alone. So a network's activations
must be set apart from its weights, and a function must be traced again once its data have changed.
"""

import dataclasses
import functools
import gc
import sys
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_NUMBERS = (*_ARRAYS, int, float, complex)
_MOST_OBJECTS = 20_000  # some 20 ms of inspection; a function that reaches more is always traced
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def as_argument(name: str, function: Any) -> Any:
    """`function` in a form that `jit` takes, and compiles again only if what it reads has changed.

    Applying this to its own result looks for changes anew.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {type(function).__name__}.")
    leaves = jax.tree.leaves(function)
    if len(leaves) == 1 and leaves[0] is function:
        return Partial(_watched(function))
    if type(function) is Partial:
        function = Partial(_watched(function.func), *function.args, **function.keywords)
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


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: Any
    kind: type  # since True == 1

    def __call__(self) -> Any:
        return self.value


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, _ARRAYS):
        return _INEXACT if jnp.issubdtype(leaf.dtype, jnp.inexact) else _OTHER_ARRAY
    if isinstance(leaf, float | complex):
        return _INEXACT
    constant = _Constant(leaf, type(leaf))
    return constant if isinstance(leaf, int | str) else _watched(constant)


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


class _Watched:
    """A function and what it could read. `jit` knows it by identity, so a new one is traced."""

    def __init__(self, function: Callable[..., Any], state: Any) -> None:
        self.function, self.state = function, state

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        unchanged = self.state is not None and self.state == _state(self.function)
        output = self.function(*arguments, **keywords)
        # What the function itself changes, such as a count of its calls, needs no new trace.
        self.state = _state(self.function) if unchanged else None
        return output


@functools.lru_cache(maxsize=256)
def _latest(function: Callable[..., Any]) -> list[_Watched]:
    return []


def _watched(function: Any) -> Any:
    if isinstance(function, _Watched):
        function = function.function
    plain = isinstance(function, types.FunctionType) and not function.__closure__
    if plain and function.__module__.partition(".")[0] == "jaxinv":
        return function
    state = _state(function)
    try:
        latest = [] if state is None else _latest(function)
    except TypeError:  # not hashable
        latest = []
    if not latest or latest[0].state != state:
        latest[:] = [_Watched(function, state)]
    return latest[0]


class _Same:
    """Equal for the same object, which it keeps alive so that its id is not used again."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def _state(function: Any) -> list[Any] | None:
    """All that `function` can reach by name, to compare. None if it must be traced in any case."""
    state: list[Any] = []
    seen: dict[int, Any] = {}
    pending = [function]
    while pending:
        item = pending.pop()
        if isinstance(item, jax.core.Tracer) or len(state) > _MOST_OBJECTS:
            return None
        if item is None or isinstance(item, int | float | complex | str | bytes | np.generic):
            state.append((type(item), item))
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            contents = np.ascontiguousarray(item).reshape(-1).view(np.uint8)
            state.append((item.shape, item.dtype, zlib.crc32(contents.data)))
        elif id(item) in seen:
            state.append(seen[id(item)][0])
        else:
            seen[id(item)] = len(state), item
            parts = _parts(item, first=item is function)
            state.append(_Same(item) if parts is None else (type(item), len(parts)))
            pending += parts or ()
    return state


def _parts(item: Any, first: bool) -> list[Any] | None:
    """What `item` refers to, or None if it is taken never to change."""
    if isinstance(item, types.FunctionType):
        own = [item.__code__, item.__closure__, item.__defaults__, item.__kwdefaults__]
        if not first and _is_installed(item.__module__):
            return own
        names = _names(item.__code__)
        found = [item.__globals__[name] for name in names if name in item.__globals__]
        modules = [each for each in found if isinstance(each, types.ModuleType)]
        spaces = [vars(module) for module in modules if not _is_installed(module.__name__)]
        return own + found + [space[name] for space in spaces for name in names if name in space]
    if isinstance(item, type):
        if _is_installed(item.__module__):
            return None
        members = vars(item).items()
        public = [each for name, each in members if name == "__call__" or name[:2] != "__"]
        return [*item.__bases__, *public]
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, _Watched | _Constant):
        return [item.function if isinstance(item, _Watched) else item.value]
    constant = (jax.Array, types.ModuleType, types.CodeType, types.BuiltinFunctionType)
    from_jax = type(item).__module__.partition(".")[0] in ("jax", "jaxlib")
    if isinstance(item, constant) or (from_jax and not isinstance(item, Partial)):
        return None
    getattr(item, "__dict__", None)  # Python makes it on first use, which changes the referents
    return gc.get_referents(item) or None


def _names(code: types.CodeType) -> Iterable[str]:
    nested = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return [*code.co_names, *(name for each in nested for name in _names(each))]


def _is_installed(module: str | None) -> bool:
    """Whether `module` is a library's, whose globals are taken to be constants."""
    package = (module or "").partition(".")[0]
    if package == "jaxinv" or package in sys.stdlib_module_names:
        return True
    return (getattr(sys.modules.get(package), "__file__", None) or "").startswith(_INSTALLED)
