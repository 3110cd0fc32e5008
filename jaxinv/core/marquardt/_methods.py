"""Ways to linearise the residual and to take one damped Gauss-Newton step.

Each method has `evaluate(x)` and `propose(problem, request)`, and holds hoisted functions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv.core import _cg, _flat, _linalg
from jaxinv.core._covariance import rank_tolerance
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt import _step
from jaxinv.core.marquardt._damping import TrustRegion
from jaxinv.core.marquardt._problem import Point, Problem, Step, blocked, nonzero

_NEWTON_STEPS = 6  # on the damping; the radius need only be met roughly
_CG_TOLERANCE = 1e-3  # each outer step then gains about three digits


class Request(NamedTuple):
    """Where a step starts, and what limits it."""

    point: Point
    constraint_rows: Float[Array, "k n+1"] | None  # the penalty's rows of [J r], active or not
    scaling: Vector  # D
    limit: Array  # the radius or the damping, as the rule has it
    perturbation: Array  # the norm of an arbitrary vector to add to the residual


class Dense(NamedTuple):
    """By QR and SVD of the Jacobian, so that cond(J) may approach 1/eps."""

    linearise: Partial  # x -> r, J, aux

    def evaluate(self, x: Vector) -> Point:
        values, jacobian, aux = self.linearise(x)
        factor = _linalg.triangle(jnp.concatenate([jacobian.T, values[None]]).T)
        gradient = jnp.sum(factor[:, :-1] * factor[:, -1:], axis=0)
        columns = jnp.linalg.norm(factor[:, :-1], axis=0)
        return Point(x, jnp.sum(values**2), gradient, columns, factor, aux)

    def propose(self, problem: Problem, request: Request) -> Step:
        point, extra, scaling, limit, perturbation = request
        system = point.matrix if extra is None else jnp.concatenate([point.matrix, extra])
        jacobian, values = system[:, :-1], system[:, -1]
        by_radius = isinstance(problem.rule, TrustRegion)

        def solve(free: Array, counted: Array, target: Array) -> tuple[Vector, Array, Array]:
            scaled = jnp.where(free[None], jacobian / scaling[None], 0)
            columns, target = point.columns / scaling, target + perturbation * _arbitrary(target)
            if extra is not None:
                scaled = jnp.where(counted[:, None], scaled, 0)
                target = jnp.where(counted, target, 0)
                columns = jnp.maximum(columns, jnp.linalg.norm(scaled, axis=0))
            left, singular, right = _linalg.svd(scaled)
            # A direction is dropped if rounding in the columns that it combines could explain it.
            rounding = rank_tolerance(scaling) * jnp.linalg.norm(right * columns[None], axis=1)
            eps = jnp.finfo(singular.dtype).eps
            kept = singular > jnp.maximum(rounding, eps**2 * singular[0])
            projected = jnp.where(kept, jnp.sum(left * target[:, None], axis=0), 0)
            largest = nonzero(singular[0])
            singular = jnp.where(kept, singular / largest, 1)
            gradient = singular * projected / largest
            damping = _damping(singular, gradient / limit) if by_radius else limit / largest**2
            components = gradient / (singular**2 + damping)
            step = -jnp.sum(right * components[:, None], axis=0) / scaling
            return step, jnp.linalg.norm(components), jnp.linalg.norm(projected)

        def apply(step: Vector) -> Array:
            return jnp.sum(jacobian * step[None], axis=1)

        one_sided = np.arange(len(system)) >= len(point.matrix)
        model = _step.LinearModel(values, one_sided, apply, solve)
        active_set = problem.bounds is not None or (extra is not None and by_radius)
        return _step.take(model, point, problem.bounds, scaling, active_set=active_set)


class NormalEquations(NamedTuple):
    """By Cholesky's method on JᵀJ + μD²: quick, where a prior keeps cond(J) moderate."""

    linearise: Partial  # x -> r, J, aux

    def evaluate(self, x: Vector) -> Point:
        values, jacobian, aux = self.linearise(x)
        normal = jacobian.T @ jacobian
        columns = jnp.sqrt(jnp.diagonal(normal))
        return Point(x, jnp.sum(values**2), values @ jacobian, columns, normal, aux)

    def propose(self, problem: Problem, request: Request) -> Step:
        point, _, scaling, damping, perturbation = request
        free = ~blocked(point, problem.bounds)
        offset = perturbation * point.columns * _arbitrary(point.x)
        gradient = jnp.where(free, point.gradient + offset, 0)
        normal = jnp.where(free[:, None] & free[None], point.matrix, 0)
        # Rounding must not make the matrix indefinite.
        damping += jnp.finfo(damping.dtype).eps * jnp.sum((free * point.columns / scaling) ** 2)
        factor = _linalg.cholesky(normal + jnp.diag(damping * scaling**2))
        step = -_linalg.cholesky_solve(factor, gradient)
        length = jnp.linalg.norm(scaling * step)
        fall = damping * length**2 - jnp.sum(step * gradient)
        trial = point.x + step
        if problem.bounds is not None:
            trial = jnp.clip(trial, *problem.bounds)
        return Step(trial, length, jnp.sqrt(jnp.abs(fall)), fall + 2 * jnp.sum(step * offset))


class MatrixFree(NamedTuple):
    """By conjugate gradients within the trust region (Steihaug 1983), with no Jacobian."""

    residual: Partial
    preconditioner: Partial | None
    max_steps: Array

    def evaluate(self, x: Vector) -> Point:
        values, pull_back = jax.vjp(self.residual, x)
        # Random signs estimate the norms, which here only set the level of rounding.
        signs = np.random.default_rng(0).choice([-1, 1], values.size).astype(x.dtype)
        gradient, probe = jax.vmap(pull_back)(jnp.stack([values, signs]))[0]
        return Point(x, jnp.sum(values**2), gradient, jnp.abs(probe))

    def propose(self, problem: Problem, request: Request) -> Step:
        point, _, scaling, radius, perturbation = request
        values, apply, transpose = _flat.linear_maps(self.residual, point.x)

        def precondition(vector: Vector) -> Vector:
            if self.preconditioner is None:
                return vector / scaling**2
            return self.preconditioner((point.x, vector))

        def solve(free: Array, _: Array, target: Array) -> tuple[Vector, Array, Array]:
            solution = _cg.solve(
                lambda vector: jnp.where(free, transpose(apply(vector)), 0),
                jnp.where(free, -transpose(target + perturbation * _arbitrary(target)), 0),
                tolerance=_CG_TOLERANCE,
                max_steps=self.max_steps,
                preconditioner=lambda vector: jnp.where(free, precondition(vector), 0),
                radius=radius,
            )
            inside = solution.length < 0.9 * radius  # its length is only known by a recurrence
            return solution.x, solution.length, jnp.where(inside, 0, jnp.linalg.norm(target))

        model = _step.LinearModel(values, np.zeros(values.shape, bool), apply, solve)
        norm = scaling if self.preconditioner is None else None
        return _step.take(model, point, problem.bounds, norm, active_set=problem.bounds is not None)


class OwnModel(NamedTuple):
    """For a fit that brings its own local model of a scalar cost. It has no gradient here."""

    cost: Partial
    step: Partial  # (x, damping) -> a step, and the fall in cost that it predicts

    def evaluate(self, x: Vector) -> Point:
        return Point(x, self.cost(x), jnp.zeros_like(x), jnp.zeros_like(x))

    def propose(self, problem: Problem, request: Request) -> Step:
        step, fall = self.step((request.point.x, request.limit))
        return Step(request.point.x + step, jnp.zeros_like(fall), jnp.sqrt(jnp.abs(fall)), fall)


def _damping(singular: Array, gradient: Array) -> Array:
    """The least μ ≥ 0 for which gradient / (singular² + μ) is no longer than 1.

    The reciprocal of that length is concave in μ, so Newton's method rises to it from below.
    """

    def newton(_: int, damping: Array) -> Array:
        eigenvalues = singular**2 + damping
        squares = (gradient / eigenvalues) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        rise = (length - 1) * length**2 / jnp.sum(squares / eigenvalues)
        return damping + jnp.where(length > 1, rise, 0)

    below = jnp.maximum(jnp.max(jnp.abs(gradient) - singular**2), 0)
    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, below)


def _arbitrary(like: Vector) -> np.ndarray:
    """A fixed unit vector that has no symmetry."""
    vector = np.random.default_rng(0).standard_normal(like.size)
    return (vector / np.linalg.norm(vector)).astype(like.dtype)
