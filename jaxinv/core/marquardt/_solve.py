"""The public functions: argument checks, then one jitted program."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxinv.core import _arguments, _flat, _sharding
from jaxinv.core._failure import report
from jaxinv.core.marquardt._loop import search
from jaxinv.core.marquardt._options import Functions, Options, as_problem, checked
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

    This is the Levenberg-Marquardt method. Each step minimises ‖r + J·step‖² + μ‖D·step‖², with D
    the norms of the columns of J and μ set by a trust region. It is found by QR and SVD, so cond(J)
    may approach 1/eps. A trial point at which r or J is not finite is rejected. The minimum is
    local; see `multistart`.

    `value` is differentiated implicitly, with the full Hessian and the active constraints, with
    respect to `args`, `bounds`, `penalty` and whatever the functions close over. `std` and the real
    `stats` move with it. Nothing depends on `start`. A function is compiled again if what it closes
    over has changed, so data that change between calls are quicker in `args`.

    Args:
        residual: Returns a pytree of real or complex arrays. Its Jacobian is formed by forward
            mode, or by reverse mode if it has no other. `method="cg"` and a derivative of the
            result need reverse mode.
        start: A pytree of real or complex arrays, whose dtype sets the precision. If it has other
            leaves too, as a network has its activations, only the floating-point ones are unknown.
        args: Any pytree, passed to each function.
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
    start, rebuild = _flat.model_unknowns("start", start)
    functions, options = checked(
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
    result = _solve(functions, start, rebuild, _arguments.pack(args), options)
    return report(dataclasses.replace(result, value=rebuild(result.value)))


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
    starts, rebuild = _flat.model_unknowns("starts", starts)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or counts == {()}:
        raise ValueError("starts must have the same leading axis on every leaf, one entry a start.")
    keywords = inspect.signature(solve).bind(residual, starts, args, **options)
    keywords.apply_defaults()
    with _sharding.eagerly():
        like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), starts)
    functions, settings = checked(like, residual, **keywords.kwargs)
    result = _multistart(functions, starts, rebuild, _arguments.pack(args), settings)
    return report(dataclasses.replace(result, value=rebuild(result.value)))


def _hoist(functions: Functions, like: Any, rebuild: Partial, args: Partial) -> Functions:
    def of_arrays(function: Any) -> Function:
        return lambda x, args: function(rebuild(x), args())

    residual, constraints, preconditioner = functions
    hoisted = Functions(
        _flat.on_vectors(of_arrays(residual), like, args),
        constraints and _flat.on_vectors(of_arrays(constraints), like, args),
        preconditioner and _flat.preconditioner_on_vectors(of_arrays(preconditioner), like, args),
    )
    x = _flat.flatten(like)
    if not jax.eval_shape(hoisted.residual, x).size:
        raise ValueError("residual returns no numbers.")
    if hoisted.constraints is not None and not jax.eval_shape(hoisted.constraints, x).size:
        return hoisted._replace(constraints=None)
    return hoisted


@_sharding.jit
def _solve(
    functions: Functions, start: Any, rebuild: Partial, args: Partial, options: Options
) -> Result[Any]:
    hoisted, x = _hoist(functions, start, rebuild, args), _flat.flatten(start)
    end = search(as_problem(hoisted, options, x), jax.lax.stop_gradient(x))
    return summarise(hoisted, options, end, start)


@_sharding.jit
def _multistart(
    functions: Functions, starts: Any, rebuild: Partial, args: Partial, options: Options
) -> Result[Any]:
    like = jax.tree.map(lambda leaf: leaf[0], starts)
    hoisted = _hoist(functions, like, rebuild, args)
    points = jax.lax.stop_gradient(jax.vmap(_flat.flatten)(starts))
    ends = jax.vmap(partial(search, as_problem(hoisted, options, points[0])))(points)
    feasible = ends.finite & jax.vmap(partial(is_feasible, options))(ends)
    costs = jnp.where(feasible, ends.point.cost, jnp.inf)
    # Among starts that reached the same minimum, prefer one that converged there.
    handicap = jnp.where(ends.converged, 0, jnp.finfo(costs.dtype).eps ** 0.5)
    best = jnp.where(feasible.any(), jnp.argmin(costs * (1 + handicap)), jnp.argmax(ends.finite))
    result = summarise(hoisted, options, jax.tree.map(lambda leaf: leaf[best], ends), like)
    rows = jax.eval_shape(hoisted.residual, points[0]).size
    result.stats.update(best=best, misfits=jnp.sqrt(costs / rows))
    return result
