"""What a user's function reads besides its arguments: closures, globals and attributes.

`jit` knows a function by its identity alone, so it must be given a new one once those data have
changed. And under a mesh they must change their types as the arguments do.
"""

import copy
import dataclasses
import functools
import gc
import sys
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

_MOST_OBJECTS = 20_000  # some 20 ms of inspection; a function that reaches more is always traced
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_JITTED: Any = type(jax.jit(abs))


@dataclasses.dataclass(frozen=True)
class Constant:
    value: Any
    kind: type  # since True == 1

    def __call__(self) -> Any:
        return self.value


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


def watched(function: Any) -> Any:
    """A stand-in for `function` that stays the same object until what it reads has changed."""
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


def arrays_in(tree: Any) -> list[Array]:
    """The JAX arrays that are leaves of `tree`, or that the watched functions in it can reach."""
    found = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    for function in _functions(tree):
        found |= _graph(function)[0]
    return [item for item in found.values() if isinstance(item, jax.Array)]


def replace(tree: Any, old: Sequence[Array], new: Sequence[Array]) -> Any:
    """`tree` with each of `old` swapped for its `new`. A function that reaches one is copied."""
    swaps = dict(zip(map(id, old), new, strict=True))

    def visit(node: Any) -> Any:
        if not _is_watched(node):
            return swaps.get(id(node), node)
        function = _rebound(node.func.function, swaps)
        args, keywords = jax.tree.map(visit, (node.args, node.keywords), is_leaf=_is_watched)
        same = function is node.func.function
        return Partial(node.func if same else _Watched(function, None), *args, **keywords)

    return jax.tree.map(visit, tree, is_leaf=_is_watched)


def _is_watched(node: Any) -> bool:
    return isinstance(node, Partial) and isinstance(node.func, _Watched)


def _functions(tree: Any) -> Iterable[Callable[..., Any]]:
    for node in filter(_is_watched, jax.tree.leaves(tree, _is_watched)):
        yield node.func.function
        yield from _functions((node.args, node.keywords))


def _graph(function: Any) -> tuple[dict[int, Any], dict[int, list[int]]]:
    """The objects that `function` reaches, and those that refer to each, all by their ids."""
    items, pending = {id(function): function}, [function]
    holders: dict[int, list[int]] = {}
    while pending and len(items) < _MOST_OBJECTS:
        item = pending.pop()
        parts = _parts(item, first=item is function)
        if isinstance(item, (_JITTED, jax.custom_jvp, jax.custom_vjp)):
            parts = [each for each in vars(item).values() if callable(each)]
        for part in parts or ():
            holders.setdefault(id(part), []).append(id(item))
            if id(part) not in items:
                items[id(part)] = part
                pending.append(part)
    return items, holders


def _rebound(function: Any, swaps: dict[int, Array]) -> Any:
    """A deep copy of only those objects through which `function` reaches a swapped array."""
    items, holders = _graph(function)
    copies, pending, stale = dict(items), [key for key in swaps if key in items], []
    while pending:
        if (key := pending.pop()) in copies:
            stale.append(copies.pop(key))
            pending += holders.get(key, ())
    copies |= swaps

    # `deepcopy` leaves functions alone. They are made first and filled last, as they may recur.
    functions = [item for item in stale if isinstance(item, types.FunctionType)]
    for each in functions:
        cells = tuple(types.CellType() for _ in each.__closure__ or ())
        copies[id(each)] = types.FunctionType(each.__code__, dict(each.__globals__), closure=cells)
    for each in stale:
        if isinstance(each, _JITTED):
            copies[id(each)] = functools.partial(_call_copy, each.__wrapped__, copies)
        elif isinstance(each, types.MethodType):
            copies[id(each)] = functools.partial(_call_method, each, copies)
    for each in functions:
        made = copies[id(each)]
        made.__defaults__ = copy.deepcopy(each.__defaults__, copies)
        made.__kwdefaults__ = copy.deepcopy(each.__kwdefaults__, copies)
        for name, value in each.__globals__.items():
            if id(value) in items:
                made.__globals__[name] = copy.deepcopy(value, copies)
        for cell, blank in zip(each.__closure__ or (), made.__closure__ or (), strict=True):
            for contents in gc.get_referents(cell):  # none, if the cell is still empty
                blank.cell_contents = copy.deepcopy(contents, copies)
    return copy.deepcopy(function, copies)


def _call_copy(function: Any, copies: dict[int, Any], /, *args: Any, **keywords: Any) -> Any:
    return copy.deepcopy(function, copies)(*args, **keywords)


def _call_method(method: Any, copies: dict[int, Any], /, *args: Any, **keywords: Any) -> Any:
    owner = copy.deepcopy(method.__self__, copies)
    return _call_copy(method.__func__, copies, owner, *args, **keywords)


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
    if isinstance(item, _Watched | Constant):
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
