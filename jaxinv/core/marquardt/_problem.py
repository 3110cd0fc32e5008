"""A least-squares problem on real vectors, and what is known of it at one point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxinv.core import _linalg
from jaxinv.core._flat import Bounds, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `solve` as arrays, with `bounds` and `scale` flattened."""

    bounds: Bounds | None
    scale: Vector | None
    noise: Array | None
    tolerance: Array
    max_steps: Array
    cg_steps: Array
    penalty: Array | None
    damping: Array
    damping_factor: Array
    gradient_tolerance: Array | None
    max_cost: Array | None
    method: str = dataclasses.field(metadata={"static": True})
    schedule: str = dataclasses.field(metadata={"static": True})


class Problem(NamedTuple):
    """The hoisted functions."""

    residual: Partial
    constraints: Partial | None
    preconditioner: Partial | None
    own_step: Partial | None = None  # for the method "model", in which `residual` is the cost


class Point(NamedTuple):
    """The residual r and its Jacobian J at x, reduced to what a step needs."""

    x: Vector
    cost: Float[Array, ""]  # ‖r‖²
    gradient: Vector  # Jᵀr
    columns: Vector  # the norms of the columns of J
    factor: Any  # R of the QR factorisation of [J r], or None without a Jacobian
    slack: Any  # the constraints g, or None
    normals: Any  # their Jacobian, or None


def evaluate(problem: Problem, x: Vector, method: str) -> Point:
    factor = slack = normals = None
    if method == "dense":
        values, jacobian = _with_jacobian(problem.residual, x)
        factor = _linalg.triangle(jnp.concatenate([jacobian, values[None]]).T)
        gradient = jnp.sum(factor[:, :-1] * factor[:, -1:], axis=0)
        columns = jnp.linalg.norm(factor[:, :-1], axis=0)
    elif method == "model":
        return Point(x, problem.residual(x), jnp.zeros_like(x), jnp.zeros_like(x), None, None, None)
    else:
        values, pull_back = jax.vjp(problem.residual, x)
        # Random signs estimate the norms, which here only set the level of rounding.
        signs = np.random.default_rng(0).choice([-1, 1], values.size).astype(x.dtype)
        gradient, probe = jax.vmap(pull_back)(jnp.stack([values, signs]))[0]
        columns = jnp.abs(probe)
    if problem.constraints is not None:
        slack, transposed = _with_jacobian(problem.constraints, x)
        normals = transposed.T
    return Point(x, jnp.sum(values**2), gradient, columns, factor, slack, normals)


def _with_jacobian(function: Partial, x: Vector) -> tuple[Array, Float[Array, "n m"]]:
    return jax.vmap(lambda tangent: jax.jvp(function, (x,), (tangent,)), out_axes=(None, 0))(
        jnp.eye(x.size, dtype=x.dtype)
    )


def is_finite(point: Point) -> Bool[Array, ""]:
    # The factor is finite if the cost and the columns' norms are.
    leaves = jax.tree.leaves(point._replace(factor=None))
    return jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in leaves])).all()


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def nonzero(norms: Array) -> Array:
    """Norms that are safe to divide by."""
    return jnp.where(norms > 0, norms, 1)
