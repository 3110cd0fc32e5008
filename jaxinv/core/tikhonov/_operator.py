"""Tikhonov solutions for a linear function, by conjugate gradients on the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxinv.core import _cg, _implicit
from jaxinv.core._flat import Vector
from jaxinv.core.tikhonov._family import Family, Solution, squared_norm

_PROBES = 8  # random vectors that estimate the trace in GCV


def family(
    operator: Partial, roughness: Partial, zero: Vector, tolerance: Array, max_steps: Array
) -> Family:
    """`operator` and `roughness` are hoisted, on real vectors like `zero`."""
    rng = np.random.default_rng(0)  # fixed signs keep the answer a smooth function of the data
    rows = jax.eval_shape(operator, zero).size
    if rows <= 2 * _PROBES:
        probes = rows**0.5 * np.eye(rows, dtype=zero.dtype)
    else:
        probes = rng.choice([-1, 1], (_PROBES, rows)).astype(zero.dtype)
    signs = rng.choice([-1, 1], zero.size).astype(zero.dtype)

    def solve(alpha: Array, data: Array, force: Array | None) -> Solution:
        terms = (operator, roughness, alpha, data, zero if force is None else force)
        x, converged, steps = _minimise(*jax.lax.stop_gradient((*terms, tolerance)), max_steps)
        x = _implicit.minimum(Partial(_cost, *terms), x, ok=steps > -1)
        return Solution(x, data - operator(x), converged, {"steps": jnp.maximum(steps, 0)})

    def spare(alpha: Array) -> Array:
        residuals = jax.vmap(lambda probe: solve(alpha, probe, None).residual)(jnp.asarray(probes))
        return jnp.sum(probes * residuals) / len(probes)

    def span() -> tuple[Array, Array]:
        middle = squared_norm(operator(signs)) / squared_norm(roughness(signs))
        middle = jnp.where(jnp.isfinite(middle) & (middle > 0), middle, 1)
        return middle * jnp.finfo(middle.dtype).eps, middle * 1e8

    def roughen_adjoint(rough: Array) -> Array:
        return _adjoint(roughness, zero)(rough)

    return Family(solve, roughness, roughen_adjoint, spare, span, grid=48, patience=4.0)


def _cost(
    operator: Partial, roughness: Partial, alpha: Array, data: Array, force: Vector, x: Vector
) -> Array:
    return (squared_norm(operator(x) - data) + alpha * squared_norm(roughness(x))) / 2 + force @ x


def _adjoint(function: Partial, zero: Vector) -> _cg.Linear:
    pull_back = jax.vjp(function, zero)[1]
    return lambda vector: pull_back(vector)[0]


def _minimise(
    operator: Partial,
    roughness: Partial,
    alpha: Array,
    data: Array,
    force: Vector,
    tolerance: Array,
    max_steps: Array,
) -> tuple[Vector, Array, Array]:
    """The minimiser, whether it converged, and the steps taken: −1 if the problem is not finite."""
    backward, smooth = (_adjoint(each, jnp.zeros_like(force)) for each in (operator, roughness))

    def normal(x: Vector) -> Vector:
        return backward(operator(x)) + alpha * smooth(roughness(x))

    right = backward(data) - force
    solution = _cg.solve(normal, right, tolerance=tolerance, max_steps=max_steps)
    # The recurrence cannot see a function that is not linear; the true remainder can.
    remainder = jnp.max(jnp.abs(normal(solution.x) - right))
    converged = solution.converged & (remainder <= jnp.sqrt(tolerance) * jnp.max(jnp.abs(right)))
    finite = jnp.isfinite(remainder)
    return jnp.where(finite, solution.x, 0), converged, jnp.where(finite, solution.steps, -1)
