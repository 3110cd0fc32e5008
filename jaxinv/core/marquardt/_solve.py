"""The public functions: argument checks, then one jitted program."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxinv.core import _checks, _flat
from jaxinv.core._failure import report
from jaxinv.core.marquardt._loop import search
from jaxinv.core.marquardt._problem import Options, Problem
from jaxinv.core.marquardt._summary import is_feasible, summarise
from jaxinv.core.result import Result

Function = Callable[[Any, Any], Any]


def solve(
    residual: Function,
    start: Any,
    args: Any = None,
    *,
    constraints: Function | None = None,
    bounds: tuple[Any, Any] | None = None,
    noise: ArrayLike | None = None,
    scale: Any = None,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 200,
    method: str = "dense",
    preconditioner: Function | None = None,
    cg_steps: ArrayLike = 200,
    schedule: str = "trust",
    damping: ArrayLike = 1e-2,
    damping_factor: ArrayLike = 10.0,
    penalty: ArrayLike | None = None,
    gradient_tolerance: ArrayLike | None = None,
    max_cost: ArrayLike | None = None,
) -> Result[Any]:
    """Minimise ‖residual(x, args)‖² subject to constraints(x, args) ≥ 0 and the bounds.

    Each step minimises ‖r + J·step‖² + μ‖D·step‖², with D the norms of the columns of J and μ set
    by a trust region. It is found by QR and SVD, so cond(J) may approach 1/eps. A trial point at
    which r or J is not finite is rejected. The minimum is local; see `multistart`.

    `value` is differentiated implicitly, with the full Hessian and the active constraints, with
    respect to `args`, `bounds` and whatever the functions close over. It has no derivative with
    respect to `start`, nor have `std` and `stats` any. As under `jit`, a function is compiled once
    with what it closes over, so pass data that change between calls in `args`.

    Args:
        residual: Returns a pytree of real or complex arrays. It must allow forward-mode
            differentiation, and reverse mode too for `method="cg"` or a derivative of the result.
        start: A pytree of real or complex arrays, whose dtype sets the precision.
        args: A pytree of arrays, passed to each function.
        constraints: Returns a pytree of arrays that must not be negative. They are exterior
            penalties with multipliers, so trial points may violate them, but the answer does not.
        bounds: `(lower, upper)`, each None, a number or a pytree like `start`. The start is moved
            inside them, and the residual is never evaluated outside.
        noise: The standard deviation of each real residual, for `std`: 1 if the residual is
            already divided by it. None estimates it as √(cost / (residuals − rank)).
        scale: How far each unknown may move in a first step, as a number or a pytree like `start`.
            It fixes D = 1/scale, which suits logarithms: try 1.
        tolerance: Stop when the next step would change the residual by less than this fraction of
            its norm, or by rounding alone. By default 1e-12, or 1e-5 in float32.
        max_steps: The most trial points. A search that uses them all has still converged if the
            next step would lower the cost by less than the fraction `tolerance`.
        method: "dense" forms the Jacobian. "cg" takes steps and derivatives by conjugate
            gradients, for thousands of unknowns; it gives no `std` and takes no `constraints`.
        preconditioner: For "cg": `preconditioner(x, args)` returns a symmetric positive definite
            linear function of pytrees like `x` that approximates (JᵀJ)⁻¹.
        cg_steps: For "cg": the most inner iterations in one step.
        schedule: "trust", or "li" for the schedule of Li (1987), in which D = 1 and μ is divided by
            `damping_factor` before each new step and multiplied by it after a failure.
        damping: For "li": the first μ.
        damping_factor: For "li": the factor, above 1.
        penalty: Fixed weights M for the plain penalty Σ M·min(g, 0)², without multipliers.
        gradient_tolerance: Stop when ‖Jᵀr‖ is below this instead: the first half of Li's test.
        max_cost: Report `POOR_FIT` if ‖r‖² ends above this: the second half.

    Returns:
        `value`, `std` and `valid` shaped as `start`. `std` comes from (JᵀJ)⁻¹ alone, ignoring
        bounds and constraints; it is infinite for an unknown that the data leave free, which makes
        the status `UNDETERMINED` unless a bound or constraint holds it. `stats` has `cost` (‖r‖²),
        `misfit` (the rms of r) and `steps`; for "dense" also `covariance` (in the order of the
        leaves), `rank` and `condition` (of J with unit columns); and `at_bound` and `multipliers`
        (of ‖r‖²/2) where they apply.
    """
    start = _flat.as_unknowns("start", start)
    functions, options = _prepare(
        start,
        residual,
        constraints=constraints,
        bounds=bounds,
        noise=noise,
        scale=scale,
        tolerance=tolerance,
        max_steps=max_steps,
        method=method,
        preconditioner=preconditioner,
        cg_steps=cg_steps,
        schedule=schedule,
        damping=damping,
        damping_factor=damping_factor,
        penalty=penalty,
        gradient_tolerance=gradient_tolerance,
        max_cost=max_cost,
    )
    return report(_solve(functions, start, args, options))


def multistart(residual: Function, starts: Any, args: Any = None, **options: Any) -> Result[Any]:
    """Run `solve` from many starts at once, and return the feasible fit of least cost.

    Standard deviations and derivatives are formed once, for the winner.

    Args:
        residual: As for `solve`.
        starts: A pytree whose leaves have one more leading axis than those of a start.
        args: As for `solve`.
        **options: Any keywords of `solve`. `bounds` and `scale` are shaped as a single start.

    Returns:
        The result of `solve` for the best start. `stats` also has its index, `best`, and the
        `misfits` of all starts, which are infinite where no feasible point was found.
    """
    starts = _flat.as_unknowns("starts", starts)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or counts == {()}:
        raise ValueError("starts must have the same leading axis on every leaf, one entry a start.")
    keywords = inspect.signature(solve).bind(residual, starts, args, **options)
    keywords.apply_defaults()
    with jax.ensure_compile_time_eval():
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), starts)
    functions, settings = _prepare(like, residual, **keywords.kwargs)
    return report(_multistart(functions, starts, args, settings))


def _prepare(
    like: Any,
    residual: Function,
    *,
    constraints: Function | None,
    preconditioner: Function | None,
    bounds: Any,
    scale: Any,
    method: str,
    schedule: str,
    max_steps: ArrayLike,
    cg_steps: ArrayLike,
    **numbers: Any,
) -> tuple[Problem, Options]:
    _checks.one_of("method", method, ("dense", "cg"))
    _checks.one_of("schedule", schedule, ("trust", "li"))
    if method == "cg" and (constraints is not None or schedule == "li"):
        raise ValueError("constraints and schedule='li' need method='dense'; 'cg' takes bounds.")
    if preconditioner is not None and (method != "cg" or scale is not None):
        raise ValueError("preconditioner needs method='cg', and takes the place of scale.")
    if numbers["penalty"] is not None and constraints is None:
        raise ValueError("penalty needs constraints.")

    dtype = _flat.real_dtype(like)
    if numbers["tolerance"] is None:
        numbers["tolerance"] = 1e-12 if dtype.itemsize == 8 else 1e-5
    for name, value in numbers.items():
        if value is not None:
            numbers[name] = _checks.as_real(
                name, value, dtype, ndim=None if name == "penalty" else 0
            )
            check = _checks.positive if name in ("penalty", "damping") else _checks.non_negative
            check(name, numbers[name])
    _checks.require("damping_factor", numbers["damping_factor"], lambda x: x > 1, "above 1")
    if scale is not None:
        scale = _flat.spread("scale", scale, like, 1.0)
        _checks.positive("scale", scale)

    functions = Problem(
        _flat.as_argument("residual", residual),
        None if constraints is None else _flat.as_argument("constraints", constraints),
        None if preconditioner is None else _flat.as_argument("preconditioner", preconditioner),
    )
    return functions, Options(
        bounds=_flat.as_bounds(bounds, like),
        scale=scale,
        max_steps=_flat.as_limit("max_steps", max_steps),
        cg_steps=_flat.as_limit("cg_steps", cg_steps, least=1),
        method=method,
        schedule=schedule,
        **numbers,
    )


def _on_vectors(functions: Problem, like: Any, args: Any) -> Problem:
    residual, constraints, preconditioner, _ = functions
    problem = Problem(
        _flat.on_vectors(residual, like, args),
        constraints and _flat.on_vectors(constraints, like, args),
        preconditioner and _flat.preconditioner_on_vectors(preconditioner, like, args),
    )
    x = _flat.flatten(like)
    if not jax.eval_shape(problem.residual, x).size:
        raise ValueError("residual returns no numbers.")
    if problem.constraints is not None and not jax.eval_shape(problem.constraints, x).size:
        return problem._replace(constraints=None)
    return problem


@jax.jit
def _solve(functions: Problem, start: Any, args: Any, options: Options) -> Result[Any]:
    problem = _on_vectors(functions, start, args)
    end = search(*jax.lax.stop_gradient((problem, options, _flat.flatten(start))))
    return summarise(problem, options, end, start)


@jax.jit
def _multistart(functions: Problem, starts: Any, args: Any, options: Options) -> Result[Any]:
    like = jax.tree.map(lambda leaf: leaf[0], starts)
    problem = _on_vectors(functions, like, args)
    frozen, settings, points = jax.lax.stop_gradient(
        (problem, options, jax.vmap(_flat.flatten)(starts))
    )
    ends = jax.vmap(partial(search, frozen, settings))(points)
    feasible = ends.finite & jax.vmap(partial(is_feasible, settings))(ends)
    costs = jnp.where(feasible, ends.point.cost, jnp.inf)
    # Among starts that reached the same minimum, prefer one that converged there.
    handicap = jnp.where(ends.converged, 0, jnp.finfo(costs.dtype).eps ** 0.5)
    best = jnp.where(feasible.any(), jnp.argmin(costs * (1 + handicap)), jnp.argmax(ends.finite))
    result = summarise(problem, options, jax.tree.map(lambda leaf: leaf[best], ends), like)
    rows = jax.eval_shape(frozen.residual, points[0]).size
    result.stats.update(best=best, misfits=jnp.sqrt(costs / rows))
    return result
