"""The public function: argument checks, then one jitted program for a matrix or a function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.core.tikhonov import _choice, _matrix, _operator
from jaxinv.core.tikhonov._family import Family, squared_norm

Operator = ArrayLike | Callable[[Array], Array]


def solve(
    operator: Operator,
    data: ArrayLike,
    *,
    alpha: ArrayLike | str,
    roughness: Operator | None = None,
    prior: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    shape: int | Sequence[int] | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> Result[Array]:
    """Minimise ‖A·x − data‖² + α‖L·(x − prior)‖².

    A matrix is factored once, by the (generalised) SVD, for all α; under `vmap` over the data it is
    also factored once. A function is solved by conjugate gradients, which slow down as α falls.
    `value` is differentiable in every array and in whatever the functions close over, and an α
    chosen by a rule moves with them.

    Args:
        operator: A, as a real or complex `[m, n]` matrix or a linear function of one array.
        data: `[m]`, or shaped as the function's output.
        alpha: A number, a 1-D array of them, or a rule. "gcv" minimises the generalised
            cross-validation score, whose trace is estimated from eight fixed random vectors if A is
            a function. "lcurve" takes the sharpest corner of log norm against log misfit.
            "discrepancy" makes the rms misfit equal to `noise`.
        roughness: L, as a `[p, n]` matrix or a linear function, such as `jnp.diff`. It may have a
            null space. By default the identity.
        prior: The model that a large α tends to. By default zero.
        noise: The rms error of one datum.
        shape: The shape of x for a function. By default that of `prior`, or else of `data`. There
            x is complex if `prior` is, or without a prior if `data` is.
        tolerance: For a function: the relative residual of the normal equations at which to stop.
            The answer is then refined until its relative error is about the root of this, or else
            is `PRECISION_LOST`. By default 1e-12, or 1e-6 in float32.
        max_steps: For a function: the most iterations in each pass. By default 100 + 10n.

    Returns:
        x, with a leading axis on every field if `alpha` is an array. `stats` has `alpha`, `misfit`
        (the rms residual) and `norm` (‖L·(x − prior)‖); for a function `steps`; for a matrix
        `resolved` (the effective number of parameters) and `condition`. Given a matrix and `noise`,
        `std` is the noise carried into x, which leaves out the bias of regularisation. The status
        is `UNDETERMINED` if the minimiser is not unique (seen only for a matrix; x is then the
        least one) or the L-curve has no corner, and `POOR_FIT` if no α brings the misfit down to
        `noise`.
    """
    data = _checks.as_inexact("data", data)
    if not data.size:
        raise ValueError("data holds no numbers.")
    if prior is not None:
        prior = _checks.as_inexact("prior", prior)
    if roughness is not None:
        roughness = _as_operator("roughness", roughness)
    linear = _as_operator("operator", operator)
    arrays = [each for each in (data, linear) if not callable(each)]
    dtype = _flat.real_dtype(arrays)

    rule = alpha if isinstance(alpha, str) else None
    alphas = None
    if rule is None:
        alphas = _checks.as_real("alpha", alpha, dtype)
        _checks.non_negative("alpha", alphas)
        if alphas.ndim > 1:
            raise ValueError(f"alpha must be a number or 1-D, but has shape {alphas.shape}.")
    else:
        _checks.one_of("alpha", rule, _choice.RULES)
    if noise is not None:
        noise = _checks.as_real("noise", noise, dtype, ndim=0)
        (_checks.positive if rule == "discrepancy" else _checks.non_negative)("noise", noise)
    elif rule == "discrepancy":
        raise ValueError("alpha='discrepancy' needs noise, the rms error of one datum.")

    start = _as_prior(linear, data, prior, shape, dtype)
    if isinstance(roughness, jax.Array) and roughness.shape[1] != start.size:
        raise ValueError(f"roughness must have {start.size} columns, not {roughness.shape[1]}.")
    if not callable(linear):
        return report(_solve_matrix(linear, roughness, data, start, alphas, noise, rule))

    default = 1e-12 if dtype.itemsize == 8 else 1e-6
    tolerance = _checks.as_real(
        "tolerance", default if tolerance is None else tolerance, dtype, ndim=0
    )
    _checks.positive("tolerance", tolerance)
    max_steps = _flat.as_limit(
        "max_steps", 100 + 10 * start.size if max_steps is None else max_steps
    )
    return report(
        _solve_function(linear, roughness, data, start, alphas, noise, tolerance, max_steps, rule)
    )


def _as_operator(name: str, operator: Any) -> Any:
    if callable(operator):
        return _flat.as_argument(name, operator)
    matrix = _checks.as_inexact(name, operator, ndim=2)
    if name == "operator" and not matrix.size:
        raise ValueError("operator holds no numbers.")
    return matrix


def _as_prior(operator: Any, data: Array, prior: Any, shape: Any, dtype: np.dtype) -> Array:
    """The prior, with the shape and dtype of the unknown."""
    if not callable(operator):
        if data.shape != operator.shape[:1]:
            raise ValueError(
                f"data must have shape {operator.shape[:1]} to match operator, not {data.shape}. "
                "Use vmap for several sets."
            )
        shape = operator.shape[1:]
    elif shape is None:
        shape = data.shape if prior is None or not prior.ndim else prior.shape
    shape = tuple(_checks.count("shape", size) for size in np.atleast_1d(shape))
    if jnp.iscomplexobj(data if prior is None else prior):
        dtype = np.result_type(dtype, np.complex64)
    return _checks.broadcast("prior", jnp.asarray(0 if prior is None else prior, dtype), shape)


@partial(_sharding.jit, static_argnames="rule")
def _solve_matrix(
    matrix: Array, roughness: Any, data: Array, prior: Array, alpha: Any, noise: Any, rule: Any
) -> Result[Array]:
    if callable(roughness):
        columns = jax.vmap(roughness)(jnp.eye(prior.size, dtype=prior.dtype))
        roughness = jnp.concatenate(
            [leaf.reshape(prior.size, -1).T for leaf in jax.tree.leaves(columns)]
        )
    if roughness is not None and not roughness.size:
        roughness = jnp.zeros_like(matrix[:1])
    arrays = (matrix, roughness, data, prior)
    dtype = jnp.result_type(matrix, data, prior, 1j if jnp.iscomplexobj(roughness) else 1)
    (matrix, roughness, data, prior), finite = _cleaned(
        jax.tree.map(lambda a: a.astype(dtype), arrays)
    )
    factors = _matrix.factor(matrix, roughness)
    family = _matrix.family(matrix, roughness, factors)

    def at(alpha: Any) -> Result[Array]:
        result = _solve_one(family, data - matrix @ prior, data.size, finite, alpha, noise, rule)
        alpha = result.stats["alpha"]
        undetermined = result.ok & ~_matrix.is_determined(factors, alpha)
        status = first_failure((undetermined, Status.UNDETERMINED), otherwise=result.status)
        std = None
        if noise is not None:
            std = jax.lax.stop_gradient(noise) * _matrix.amplification(factors, alpha)
        stats = result.stats | _matrix.diagnostics(factors, alpha)
        return Result(prior + result.value, status, result.valid & ~undetermined, std, stats)

    return jax.vmap(at)(alpha) if rule is None and alpha.ndim else at(alpha)


@partial(_sharding.jit, static_argnames="rule")
def _solve_function(
    function: Any,
    roughness: Any,
    data: Array,
    prior: Array,
    alpha: Any,
    noise: Any,
    tolerance: Array,
    max_steps: Any,
    rule: Any,
) -> Result[Array]:
    (data, prior), finite = _cleaned((data, prior))
    advice = f"Give the unknown's shape as shape=; it was taken to be {prior.shape}."
    try:
        hoisted = _flat.hoist(function, prior)
    except (TypeError, ValueError) as error:
        raise ValueError(f"operator failed: {error} {advice}") from error
    predicted = hoisted(prior)
    if predicted.shape != data.shape:
        raise ValueError(
            f"operator returns shape {predicted.shape}, but data has {data.shape}. {advice}"
        )
    remaining = data - predicted

    def roughen(x: Array, _: None) -> Array:
        if roughness is None:
            return x
        return roughness(x) if callable(roughness) else roughness @ x.ravel()

    zero = jnp.zeros_like(_flat.flatten(prior))
    family = _operator.family(
        _flat.on_vectors(lambda x, _: hoisted(x).astype(remaining.dtype), prior, None),
        _flat.on_vectors(roughen, prior, None),
        zero,
        tolerance,
        max_steps,
    )
    flat, finite_prediction = _cleaned(_flat.flatten(remaining).astype(zero.dtype))

    def at(alpha: Any) -> Result[Array]:
        result = _solve_one(family, flat, data.size, finite & finite_prediction, alpha, noise, rule)
        value, valid = (_flat.unflatten(each, prior) for each in (result.value, result.valid))
        return Result(prior + value, result.status, valid, None, result.stats)

    return jax.vmap(at)(alpha) if rule is None and alpha.ndim else at(alpha)


def _cleaned(tree: Any) -> tuple[Any, Array]:
    """`tree` with zeros for NaN and infinity, and whether it had none."""
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree), finite


def _solve_one(
    family: Family, data: Array, count: int, finite: Array, alpha: Any, noise: Any, rule: Any
) -> Result[Array]:
    """The departure from the prior, at one α. `count` is the number of data, real or complex."""
    physical = jnp.bool_(True) if noise is None else jnp.isfinite(noise) & (noise >= 0)
    status: Any = Status.OK.value
    if rule is None:
        physical &= jnp.isfinite(alpha) & (alpha >= 0)
        alpha = jnp.where(physical, alpha, 1)
    else:
        alpha, status = _choice.choose(
            family, data, rule, None if noise is None else count * noise**2
        )
    solution = family.solve(alpha, data, None)
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (~physical, Status.NOT_PHYSICAL),
        (solution.rounded, Status.PRECISION_LOST),
        (~solution.converged, Status.NOT_CONVERGED),
        otherwise=status,
    )
    stats = solution.stats | {
        "alpha": alpha,
        "misfit": jnp.sqrt(squared_norm(solution.residual) / count),
        "norm": jnp.sqrt(squared_norm(family.roughen(solution.x))),
    }
    valid = jnp.broadcast_to(status == Status.OK.value, solution.x.shape)
    return Result(solution.x, status, valid, None, jax.lax.stop_gradient(stats))
