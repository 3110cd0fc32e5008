"""The Marquardt loop for fits: on vectors, with no checks, no covariance and no derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _flat
from jaxinv.core._flat import Bounds, Vector
from jaxinv.core.marquardt._damping import NielsenDamping, TrustRegion
from jaxinv.core.marquardt._loop import search
from jaxinv.core.marquardt._methods import Dense, MatrixFree, NormalEquations, OwnModel
from jaxinv.core.marquardt._problem import Problem, default_tolerance

_DAMPING_FACTOR = 5.0  # tuned on soundings and on seismic traces


class Minimum(NamedTuple):
    x: Vector
    cost: Array
    damping: Array  # to start a neighbouring problem with; the radius, for a trust region
    steps: Array
    converged: Array
    finite: Array  # false if the cost at the start was not finite
    aux: Any = None  # as returned at `x`; zeros if not `finite`


def least_squares(
    function: Callable[[Vector], Any],
    start: Vector,
    *,
    method: str,
    bounds: Bounds | None = None,
    scale: Vector | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 200,
    preconditioner: Callable[[tuple[Vector, Vector]], Vector] | None = None,
    cg_steps: ArrayLike = 200,
    first_damping: Array | None = None,
) -> Minimum:
    """Minimise ‖r‖². The keywords are those of `marquardt.solve`, on vectors.

    For "dense" and "normal" (JᵀJ and Cholesky), `function(x)` returns r `[m]`, J `[m, n]` and any
    pytree of arrays, `aux`. For "cg" it returns r, and `preconditioner((x, v))` is about (JᵀJ)⁻¹v.
    For "normal", `first_damping` is a share of the largest diagonal entry of the scaled JᵀJ.
    """
    if preconditioner is not None:
        preconditioner = _flat.hoist(preconditioner, (start, start))
    problem = build(
        _flat.hoist(function, start),
        start,
        method=method,
        bounds=bounds,
        scale=scale,
        tolerance=default_tolerance(start.dtype) if tolerance is None else tolerance,
        max_steps=max_steps,
        preconditioner=preconditioner,
        cg_steps=cg_steps,
    )
    if isinstance(problem.rule, NielsenDamping):
        problem = problem._replace(rule=problem.rule._replace(share=first_damping))
    return _minimum(problem, start)


def build(
    function: Partial,
    like: Vector,
    *,
    method: str,
    bounds: Bounds | None,
    scale: Vector | None,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    preconditioner: Any,
    cg_steps: ArrayLike,
) -> Problem:
    """The method and the damping rule that go with these keywords, for hoisted functions."""
    # A first step may move each unknown by its scale.
    radius = None if scale is None else jnp.asarray(like.size**0.5, like.dtype)
    steps: Any
    rule: Any
    if method == "dense":
        steps, rule = Dense(function), TrustRegion(radius)
    elif method == "normal":
        factor = jnp.asarray(_DAMPING_FACTOR, like.dtype)
        steps, rule = NormalEquations(function), NielsenDamping(None, factor)
    else:
        if scale is None or preconditioner is not None:
            scale, radius = jnp.ones_like(like), jnp.asarray(jnp.inf, like.dtype)
        steps, rule = (
            MatrixFree(function, preconditioner, jnp.asarray(cg_steps)),
            TrustRegion(radius),
        )
    tolerance = jnp.asarray(tolerance, like.dtype)
    return Problem(steps, rule, tolerance, jnp.asarray(max_steps), bounds, scale)


def minimise(
    cost: Callable[[Vector], Array],
    propose: Callable[[Vector, Array], tuple[Vector, Array]],
    start: Vector,
    *,
    damping: ArrayLike,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    damping_factor: ArrayLike = _DAMPING_FACTOR,
) -> Minimum:
    """Minimise a cost that is not negative, with the caller's own local model of it.

    `propose(x, damping)` returns a step and the fall in cost that it predicts. The search ends
    when that fall is less than `tolerance` times the cost.
    """
    damping, tolerance, damping_factor = (
        jnp.asarray(number, start.dtype) for number in (damping, tolerance, damping_factor)
    )
    step = _flat.hoist(lambda pair: propose(*pair), (start, damping))
    method, rule = OwnModel(_flat.hoist(cost, start), step), NielsenDamping(damping, damping_factor)
    return _minimum(Problem(method, rule, jnp.sqrt(tolerance), jnp.asarray(max_steps)), start)


def _minimum(problem: Problem, start: Vector) -> Minimum:
    end = search(*jax.lax.stop_gradient((problem, start)))
    point = end.point
    return Minimum(point.x, point.cost, end.limit, end.steps, end.converged, end.finite, point.aux)
