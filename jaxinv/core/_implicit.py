"""Derivatives of an optimum by the implicit function theorem.

The gradient of the cost F(x, θ) vanishes at the optimum, so H dx = −∂θ∇F dθ with the full Hessian
H. Each function here returns the optimum that it is given, with that derivative attached. Nothing
is added to a program that is not differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _cg, _flat, _linalg
from jaxinv.core._flat import Bounds, Vector

# Conjugate gradients need n steps in exact arithmetic, and several times more with rounding.
_CG_STEPS_PER_UNKNOWN = 10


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
    """`x`, which minimises the hoisted `cost`, differentiated by conjugate gradients."""
    x = jax.lax.stop_gradient(x)
    return _optimum(_matrix_free_tangent, cost, x, jnp.asarray(ok), preconditioner)


def root(function: Partial, x: Float[Array, ""], *, ok: ArrayLike) -> Float[Array, ""]:
    """The number `x`, at which the hoisted `function` vanishes."""
    return _optimum(_root_tangent, function, jax.lax.stop_gradient(x), jnp.asarray(ok), None)


def _root_tangent(function: Partial, x: Array, vary: Any, _: None) -> Array:
    return -vary(lambda moved: moved(x)) * _finite(1 / jax.jacfwd(function)(x))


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
    leaves, structure = jax.tree.flatten(function)
    # Masking on the way in as well as out keeps a failed element's NaN from shared parameters.
    moving = {
        index: jnp.where(ok, dot, 0)
        for index, dot in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }
    if not moving:
        return x, jnp.zeros_like(x)

    def vary(quantity: Callable[[Partial], Any]) -> Any:
        def at(values: dict[int, Array]) -> Any:
            merged = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
            return quantity(jax.tree.unflatten(structure, merged))

        return jax.jvp(at, ({index: leaves[index] for index in moving},), (moving,))[1]

    return x, jnp.where(ok, tangent(function, x, vary, preconditioner), 0)


def _dense_tangent(residual: Partial, x: Vector, vary: Any, _: None) -> Vector:
    """Solve (JᵀJ + S) dx = −(Jᵀ dr + dJᵀ r), where S = Σ rᵢ∇²rᵢ, without squaring cond(J)."""
    at_optimum = residual(x)

    def parts(function: Partial, point: Vector) -> tuple[Vector, Vector]:
        values, pull_back = jax.vjp(function, point)
        return values, pull_back(at_optimum)[0]

    jacobian, curvature = map(_finite, jax.jacfwd(partial(parts, residual))(x))
    basis, kept = _whitening(*jax.lax.stop_gradient((jacobian, curvature)))
    whitened = jacobian @ basis
    hessian = whitened.T @ whitened + basis.T @ curvature @ basis + jnp.diag(~kept)
    inverse = _finite(_linalg.inverse(hessian))
    change, turn = vary(lambda function: parts(function, x))
    return -basis @ (inverse @ (change @ whitened + turn @ basis))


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


def rank_tolerance(x: Vector) -> float:
    """Singular values below this are rounding, in a Jacobian by `x` with unit columns."""
    return 8 * x.size**0.5 * float(jnp.finfo(x.dtype).eps)


def _matrix_free_tangent(cost: Partial, x: Vector, vary: Any, preconditioner: Any) -> Vector:
    def solve(hessian: _cg.Linear, right: Vector) -> Vector:
        return _cg.solve(
            hessian,
            right,
            tolerance=float(jnp.finfo(x.dtype).eps) ** 0.7,
            max_steps=100 + _CG_STEPS_PER_UNKNOWN * x.size,
            preconditioner=preconditioner and (lambda vector: preconditioner((x, vector))),
        ).x

    _, hessian = jax.linearize(jax.grad(cost), x)
    push = vary(lambda function: jax.grad(function)(x))
    return -jax.lax.custom_linear_solve(hessian, push, solve, symmetric=True)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array).all(), array, 0)
