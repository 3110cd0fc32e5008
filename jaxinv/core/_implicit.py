"""Derivatives of an optimum by the implicit function theorem.

The gradient of the cost F(x, θ) vanishes at the optimum, so H dx = −∂θ∇F dθ with the full Hessian
H. Each function here returns the optimum that it is given, with that derivative attached. Nothing
is added to a program that is not differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _cg, _flat, _linalg
from jaxinv.core._covariance import rank_tolerance as rank_tolerance
from jaxinv.core._deferred import moving_leaves
from jaxinv.core._deferred import with_derivative as with_derivative
from jaxinv.core._flat import Bounds, Vector

# Conjugate gradients need n steps in exact arithmetic, and several times more with rounding.
_CG_STEPS_PER_UNKNOWN = 10
# Their estimated relative error is brought below the first, and is refused above the second.
_CG_ACCURACY, _CG_WORST_ERROR = 1e-3, 0.05
# The mixed derivative ∂θ∇F is formed whole if it takes no more room than this many Jacobians.
_MOST_JACOBIANS = 8


class _Variation(NamedTuple):
    """A hoisted function, and the tangents of those of its leaves that move: dθ."""

    function: Partial
    dots: dict[int, Array]

    @property
    def point(self) -> dict[int, Array]:
        leaves = jax.tree.leaves(self.function)
        return {index: leaves[index] for index in self.dots}

    def at(self, point: dict[int, Array]) -> Partial:
        leaves, structure = jax.tree.flatten(self.function)
        return jax.tree.unflatten(structure, [point.get(i, leaf) for i, leaf in enumerate(leaves)])

    def of(self, quantity: Callable[[Partial], Any]) -> Any:
        """The tangent of `quantity(function)`."""
        return jax.jvp(lambda point: quantity(self.at(point)), (self.point,), (self.dots,))[1]

    def through(self, jacobians: dict[int, Array]) -> Vector:
        """The tangent of a vector, from its Jacobians `[n, ...]` by the moving leaves."""
        terms = [jnp.tensordot(jacobians[i], dot, dot.ndim).real for i, dot in self.dots.items()]
        return sum(terms[1:], terms[0])


def attach(
    residual: Callable[[Any, Any], Any],
    optimum: Any,
    args: Any = None,
    *,
    ok: ArrayLike = True,
    bounds: Any = None,
    method: str = "dense",
    preconditioner: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """`optimum`, which minimises ‖residual(x, args)‖², as a differentiable function.

    For a fit that searches under `stop_gradient`. The arguments are those of `marquardt.solve`;
    where `ok` is false the derivative is zero.
    """
    optimum = jax.lax.stop_gradient(optimum)
    x = least_squares(
        _flat.on_vectors(residual, optimum, args),
        _flat.flatten(optimum),
        ok=ok,
        bounds=_flat.as_bounds(bounds, optimum),
        method=method,
        preconditioner=preconditioner
        and _flat.preconditioner_on_vectors(preconditioner, optimum, args),
    )
    return _flat.unflatten(x, optimum)


def least_squares(
    residual: Partial,
    x: Vector,
    *,
    ok: ArrayLike,
    bounds: Bounds | None,
    method: str,
    preconditioner: Any,
) -> Vector:
    """`attach` for a hoisted residual on vectors."""
    x = jax.lax.stop_gradient(x)
    if bounds is not None:
        # An unknown on a bound follows the bound. The residual then ignores its own entry.
        held = (x <= bounds[0]) | (x >= bounds[1])
        bound = jnp.where(x <= bounds[0], *bounds)
        bound = jnp.where(held & ok, bound, x)
        residual = Partial(_holding, residual, held, bound)
    if method == "dense":
        x = _optimum(_dense_tangent, residual, x, jnp.asarray(ok), None)
    else:
        if preconditioner is not None and bounds is not None:
            preconditioner = Partial(_on_free, preconditioner, held)
        x = minimum(Partial(_cost, residual), x, ok=ok, preconditioner=preconditioner)
    return x if bounds is None else jnp.where(held, bound, x)


def minimum(cost: Partial, x: Vector, *, ok: ArrayLike, preconditioner: Any = None) -> Vector:
    """`x`, which minimises the hoisted `cost`, differentiated by conjugate gradients.

    If they fail, as they do at a saddle, the derivative is NaN: no status can be set by then.
    """
    x = jax.lax.stop_gradient(x)
    return _optimum(_matrix_free_tangent, cost, x, jnp.asarray(ok), preconditioner)


def root(function: Partial, x: Float[Array, ""], *, ok: ArrayLike) -> Float[Array, ""]:
    """The number `x`, at which the hoisted `function` vanishes."""
    return _optimum(_root_tangent, function, jax.lax.stop_gradient(x), jnp.asarray(ok), None)


def _root_tangent(variation: _Variation, x: Array, _: None) -> Array:
    return -variation.of(lambda moved: moved(x)) * _finite(1 / jax.jacfwd(variation.function)(x))


def _holding(residual: Partial, held: Array, bound: Vector, x: Vector) -> Vector:
    return residual(jnp.where(held, bound, x))


def _on_free(preconditioner: Partial, held: Array, pair: tuple[Vector, Vector]) -> Vector:
    return jnp.where(held, 0, preconditioner((pair[0], jnp.where(held, 0, pair[1]))))


def _cost(residual: Partial, x: Vector) -> Array:
    return jnp.sum(residual(x) ** 2) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(tangent: Any, function: Partial, x: Vector, ok: Array, preconditioner: Any) -> Vector:
    return x


@partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(tangent: Any, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    function, _, ok, preconditioner = primals
    x = _optimum(tangent, *primals)  # so that higher derivatives are implicit too
    if not (dots := moving_leaves(tangents[0], ok)):
        return x, jnp.zeros_like(x)
    return x, jnp.where(ok, tangent(_Variation(function, dots), x, preconditioner), 0)


def _dense_tangent(variation: _Variation, x: Vector, _: None) -> Vector:
    """Solve (JᵀJ + S) dx = −(Jᵀ dr + dJᵀ r), where S = Σ rᵢ∇²rᵢ, without squaring cond(J)."""
    reverse_only = _flat.is_reverse_only(variation.function, x)
    jacobian, curvature, change, turn = (_by_reverse if reverse_only else _by_forward)(variation, x)
    jacobian, curvature = _finite(jacobian), _finite(curvature)
    basis, kept = _whitening(*jax.lax.stop_gradient((jacobian, curvature)))
    whitened = jacobian @ basis
    hessian = whitened.T @ whitened + basis.T @ curvature @ basis + jnp.diag(~kept)
    force = turn.astype(x.dtype) @ basis
    if change is not None:
        force += change @ whitened
    return -basis @ (_finite(_linalg.inverse(hessian)) @ force)


def _by_forward(variation: _Variation, x: Vector) -> tuple[Array, Array, Vector | None, Vector]:
    """J, S, dr and dJᵀ r. Second derivatives are slow to compile, so one program gives them all."""
    rows = jax.eval_shape(variation.function, x).size
    whole = sum(dot.size for dot in variation.dots.values()) <= _MOST_JACOBIANS * rows

    def gradients(x: Vector) -> tuple[Vector, Any]:
        point = variation.point if whole else {}
        values, pull_back = jax.vjp(lambda x, point: variation.at(point)(x), x, point)
        return values, pull_back(_constant_once(values))

    def along(direction: Vector) -> Any:
        return jax.jvp(gradients, (x,), (direction,))

    (values, _), (columns, (curvature, mixed)) = jax.vmap(along, out_axes=(None, 0))(
        jnp.eye(x.size, dtype=x.dtype)
    )
    if whole:
        turn = variation.through(mixed)
    else:
        turn = variation.of(lambda function: jax.vjp(function, x)[1](values)[0])
    return columns.T, curvature, variation.of(lambda function: function(x)), turn


def _by_reverse(variation: _Variation, x: Vector) -> tuple[Array, Array, Vector | None, Vector]:
    """As `_by_forward`, but with Jᵀ dr added to dJᵀ r, which does square cond(J)."""
    jacobian = jax.jacrev(variation.function)(x)
    gradient = jax.grad(lambda x, point: _cost(variation.at(point), x))
    pull_back = jax.vjp(gradient, x, variation.point)[1]
    hessian, mixed = jax.vmap(pull_back)(jnp.eye(x.size, dtype=x.dtype))
    return jacobian, hessian - jacobian.T @ jacobian, None, variation.through(mixed)


@jax.custom_jvp
def _constant_once(values: Vector) -> Vector:
    """`stop_gradient` for the innermost derivative only, so that higher ones stay right."""
    return values


@partial(_constant_once.defjvp, symbolic_zeros=True)
def _constant_once_jvp(primals: Any, _: Any) -> tuple[Vector, Any]:
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


def _whitening(
    jacobian: Float[Array, "m n"], curvature: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """A basis in which the Hessian is of order one, with zeros for undetermined directions."""
    rows, unknowns = jacobian.shape
    scale = jnp.sqrt(jnp.sum(jacobian**2, axis=0) + jnp.abs(jnp.diag(curvature)))
    scale = jnp.where(scale > 0, scale, 1)
    padded = jnp.pad(jacobian / scale[None], ((0, max(unknowns - rows, 0)), (0, 0)))
    _, singular, directions = _linalg.svd(padded)
    basis = directions.T / scale[:, None]
    bending = jnp.abs(jnp.sum(basis * (curvature @ basis), axis=0))
    # A direction that J misses still counts if the residual's own curvature holds it.
    kept = (singular > rank_tolerance(scale)) | (bending > jnp.finfo(scale.dtype).eps ** (1 / 3))
    return basis * jnp.where(kept, jax.lax.rsqrt(singular**2 + bending), 0)[None], kept


def _matrix_free_tangent(variation: _Variation, x: Vector, preconditioner: Any) -> Vector:
    eps = float(jnp.finfo(x.dtype).eps)

    def solve(hessian: _cg.Linear, right: Vector) -> Vector:
        solution = _cg.solve(
            hessian,
            right,
            tolerance=eps**0.7,
            accuracy=_CG_ACCURACY,
            max_steps=100 + _CG_STEPS_PER_UNKNOWN * x.size,
            preconditioner=preconditioner and (lambda vector: preconditioner((x, vector))),
        )
        # A solve that stalls with a third of the digits is still of use.
        sound = (solution.remainder <= eps ** (1 / 3)) & (solution.error <= _CG_WORST_ERROR)
        return jnp.where(sound, solution.x, jnp.nan)

    if _flat.is_reverse_only(variation.function, x):
        pull_back = jax.vjp(jax.grad(variation.function), x)[1]

        def hessian(vector: Vector) -> Vector:
            return pull_back(vector)[0]  # it is symmetric
    else:
        _, hessian = jax.linearize(jax.grad(variation.function), x)
    push = variation.of(lambda function: jax.grad(function)(x))
    return -jax.lax.custom_linear_solve(hessian, push, solve, symmetric=True)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array).all(), array, 0)
