"""A least-squares problem on real vectors, and what is known of it at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxinv.core._flat import Bounds, Vector


class Problem(NamedTuple):
    """All that a search needs but its start. No leaf may carry a derivative."""

    method: Any  # of `_methods`: evaluates a point, and proposes a step from it
    rule: Any  # of `_damping`: limits the length of that step
    tolerance: Array
    max_steps: Array
    bounds: Bounds | None = None
    scale: Vector | None = None
    constraints: Partial | None = None
    fixed_penalty: Array | None = None
    gradient_tolerance: Array | None = None


class Point(NamedTuple):
    """The residual r and its Jacobian J at x, reduced to what a step needs."""

    x: Vector
    cost: Float[Array, ""]  # ‖r‖²
    gradient: Vector  # Jᵀr
    columns: Vector  # the norms of the columns of J
    matrix: Any = None  # R of the QR factorisation of [J r], or JᵀJ, as the method has it
    aux: Any = None  # whatever else the caller's function returned
    slack: Any = None  # the constraints g
    normals: Any = None  # their Jacobian


class Step(NamedTuple):
    trial: Vector
    length: Float[Array, ""]  # in the norm of the trust region
    change: Float[Array, ""]  # how much the residual can still change: small only at the end
    predicted: Float[Array, ""]  # the fall in cost, if the residual were linear


def default_tolerance(dtype: np.dtype) -> float:
    """Some thousands of rounding errors in float64, and a hundred in float32."""
    return 1e-12 if dtype.itemsize == 8 else 1e-5


def is_finite(point: Point) -> Bool[Array, ""]:
    # The matrix is finite if the cost and the columns' norms are.
    leaves = jax.tree.leaves(point._replace(matrix=None, aux=None))
    return jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in leaves])).all()


def blocked(point: Point, bounds: Bounds | None) -> Bool[Array, " n"]:
    """The unknowns that lie on a bound and are pushed against it."""
    if bounds is None:
        return jnp.zeros(point.x.shape, bool)
    return jnp.where(point.gradient > 0, point.x <= bounds[0], point.x >= bounds[1])


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def nonzero(norms: Array) -> Array:
    """Norms that are safe to divide by."""
    return jnp.where(norms > 0, norms, 1)
