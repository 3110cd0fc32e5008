"""Tikhonov solutions for a linear function, by conjugate gradients on the normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxinv.core import _cg, _implicit
from jaxinv.core._flat import Vector
from jaxinv.core.tikhonov._family import Family, Solution, squared_norm

_PROBES = 8  # random vectors that estimate the trace in GCV
_MOST_PASSES = 5  # each gains digits quickly, unless rounding has set a floor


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
        end = _minimise(*jax.lax.stop_gradient((*terms, tolerance)), max_steps)
        x = _implicit.minimum(Partial(_cost, *terms), end.x, ok=end.steps > -1)
        stats = {"steps": jnp.maximum(end.steps, 0)}
        rounded = end.converged & ~end.precise
        return Solution(x, data - operator(x), end.converged & end.precise, stats, rounded)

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


class _Refinement(NamedTuple):
    x: Vector
    downhill: Vector  # the remainder of the normal equations
    passes: Array
    steps: Array
    converged: Array
    precise: Array


def _minimise(
    operator: Partial,
    roughness: Partial,
    alpha: Array,
    data: Array,
    force: Vector,
    tolerance: Array,
    max_steps: Array,
) -> _Refinement:
    """The minimiser, by iterative refinement. Its `steps` are −1 if the problem is not finite.

    A small remainder leaves an error of up to remainder / α, and so does the rounding of Aᵀb. Each
    further pass starts from Aᵀ(b − Ax), and the size of its correction measures that error.
    """
    zero, accuracy = jnp.zeros_like(force), jnp.sqrt(tolerance)
    backward, smooth = _adjoint(operator, zero), _adjoint(roughness, zero)
    right = backward(data) - force

    def normal(x: Vector) -> Vector:
        return backward(operator(x)) + alpha * smooth(roughness(x))

    def refine(state: _Refinement) -> _Refinement:
        goal = jnp.where(state.passes == 0, tolerance, accuracy)
        correction = _cg.solve(normal, state.downhill, tolerance=goal, max_steps=max_steps)
        x = state.x + correction.x
        rough = roughness(x)
        downhill = backward(data - operator(x)) - alpha * smooth(rough) - force
        # The recurrence cannot see a function that is not linear; the true remainder can.
        converged = correction.converged & (_size(downhill) <= accuracy * _size(right))
        unit = jnp.where(_size(x) > 0, _size(x), 1)
        curvature = alpha * squared_norm(rough / unit) / jnp.maximum(squared_norm(x / unit), 1)
        precise = _size(downhill) <= accuracy * curvature * _size(x)
        precise |= _size(correction.x) <= accuracy * _size(x)
        steps = state.steps + correction.steps
        return _Refinement(x, downhill, state.passes + 1, steps, converged, precise)

    end = jax.lax.while_loop(
        lambda state: state.converged & ~state.precise & (state.passes < _MOST_PASSES),
        refine,
        _Refinement(zero, right, jnp.int32(0), jnp.int32(0), jnp.bool_(True), jnp.bool_(False)),
    )
    finite = jnp.isfinite(_size(end.downhill))
    return end._replace(x=jnp.where(finite, end.x, 0), steps=jnp.where(finite, end.steps, -1))


def _size(vector: Vector) -> Array:
    return jnp.max(jnp.abs(vector))
