"""`jax.jit` for a fit, whose first call is mostly the compilation of hundreds of small kernels.

Its later calls spend their time in matrix products, factorisations and FFTs, which XLA does not
compile. So on a CPU it asks for lighter code generation, which takes half as long. JAX accepts
that only from the outermost `jit`: under a transformation this is the plain one.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxinv.core import _sharding

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function, **options: Any) -> Function:
    """Not for code whose time goes in element-wise loops, which this leaves less optimised."""
    plain = _sharding.jit(function, **options)
    light = jax.jit(plain, compiler_options=_light_options(), **options)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        wanted = jax.default_backend() == "cpu" and _is_outermost((args, keywords))
        wanted &= not jax.config.read("jax_disable_most_optimizations")
        return (light if wanted else plain)(*args, **keywords)

    return cast(Function, call)


def _light_options() -> dict[str, Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    # An unknown option is an error, so only a release that is known to have these gets them.
    if jax.__version__.startswith("0.10."):
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
    return options


def _is_outermost(arguments: Any) -> bool:
    # Inside another `jit` the arguments may all be constants, but any operation gives a tracer.
    probe = jax.device_put(np.zeros((), np.float32))
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((probe, arguments)))
