"""Finds, tries and calls the C++ kernels that stand in for the JAX recursions on a CPU."""

import concurrent.futures
import contextlib
import ctypes
import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from jaxinv.core import _checks
from jaxinv.core._rows import RowFunction, Shapes, WithKernel

_VARIABLE = "JAXINV_KERNEL"
_TARGET = "jaxinv_lattice"
_INSTRUCTION_SETS = ("avx512", "avx2", "baseline")  # widest first

_enabled = jax.make_user_context(default_value=True)  # part of the key of jit's caches
_loading = threading.Lock()


def backend() -> str:
    """What computes the lattice on a CPU: the kernel "avx512", "avx2" or "baseline", or "jax".

    It is "jax" if the kernels were not built, if they fail a trial call, inside
    `use_kernel(False)`, or if the environment variable JAXINV_KERNEL was "off" at the first call.
    That variable may also name the widest kernel to use.
    Accelerators and exported programs always run the JAX recursions.
    """
    return (_enabled.value and _instruction_set()) or "jax"


def use_kernel(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """A context in which this thread's calls may or may not use the CPU kernels.

    Functions under `jax.jit` are compiled anew for each choice.
    """
    return _enabled(bool(enabled))


def with_kernel(
    function: RowFunction,
    name: str,
    free_surface: bool,
    *,
    hard_above: float = 0.0,
    tolerable_gain: float = 0.0,
) -> RowFunction:
    """`function`, for which the kernel of that name may stand in. See `Call` in group.h."""
    if not _enabled.value:
        return function
    return WithKernel(function, _Kernel(name, free_surface, hard_above, tolerable_gain))


@dataclasses.dataclass(frozen=True)
class _Kernel:
    name: str
    free_surface: bool
    hard_above: float
    tolerable_gain: float

    def is_available(self) -> bool:
        return _instruction_set() is not None

    def __call__(self, *arrays: Array, shapes: Shapes) -> Sequence[Array]:
        rows, dtype = len(arrays[0]), arrays[0].dtype
        outputs = [jax.ShapeDtypeStruct((rows, *shape), dtype) for shape in shapes]
        return jax.ffi.ffi_call(_TARGET, outputs)(
            *arrays,
            name=self.name,
            free_surface=self.free_surface,
            hard_above=np.float64(self.hard_above),
            tolerable_gain=np.float64(self.tolerable_gain),
        )


def _instruction_set() -> str | None:
    with _loading:
        return _load()


@functools.cache
def _load() -> str | None:
    wanted = os.environ.get(_VARIABLE) or "auto"
    _checks.one_of(_VARIABLE, wanted, ("auto", *_INSTRUCTION_SETS, "off"))
    built = {path.name.partition(".")[0]: path for path in Path(__file__).parent.glob("*.so")}
    if wanted == "off" or "baseline" not in built:
        return None
    try:
        baseline = ctypes.CDLL(str(built["baseline"]))
        allowed = _INSTRUCTION_SETS[0 if wanted == "auto" else _INSTRUCTION_SETS.index(wanted) : -1]
        usable = [each for each in allowed if each in built and baseline[f"jaxinv_has_{each}"]()]
        name = usable[0] if usable else "baseline"
        library = ctypes.CDLL(str(built[name]))
        # A new thread is free of the caller's trace, mesh and settings.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            thread.submit(_register_and_try, library).result()
    except Exception as error:
        message = f"jaxinv's CPU kernel failed, so the slower JAX recursions run: {error}"
        warnings.warn(f"{message}\nReinstall jaxinv, or set {_VARIABLE}=off.", stacklevel=1)
        return None
    return name


def _register_and_try(library: ctypes.CDLL) -> None:
    """A kernel built for another version of XLA can register, and fail only when called."""
    device = jax.local_devices(backend="cpu")[0]
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.jaxinv_lattice), platform="cpu")
    r = np.array([[0.5, 0.5, 0], [0, 0.5, 0]], np.float32)
    forward = functools.partial(_Kernel("forward", False, np.inf, 0), shapes=((3,), ()))
    response, _ = jax.jit(forward)(jax.device_put(r, device))
    if not np.allclose(response, [[0.5, 0.375, -0.09375], [0, 0.5, 0]]):
        raise ArithmeticError("it gave a wrong response for two interfaces.")
