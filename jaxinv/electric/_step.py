"""The step that the electric fits give to the Marquardt loop.

Both have a Jacobian that reverse mode delivers far more cheaply than `marquardt.solve` would form
it, and a penalty that keeps the normal equations well enough conditioned.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core import _linalg

Vector = Float[Array, "n"]


def bounded_step(
    gradient: Vector,
    normal: Float[Array, "n n"],
    point: Vector,
    bounds: tuple[Vector, Vector],
    damping: Float[Array, ""],
) -> tuple[Vector, Float[Array, ""]]:
    """From Jᵀr and JᵀJ, a damped step within the bounds and the fall in cost that it predicts."""
    lower, upper = bounds
    inside = snapped(point, bounds)
    free = ~jnp.where(gradient > 0, inside <= lower, inside >= upper)
    normal = jnp.where(jnp.outer(free, free), normal, 0)
    damping += jnp.finfo(point.dtype).eps * jnp.trace(normal)
    factor = _linalg.cholesky(normal + damping * jnp.eye(len(point), dtype=point.dtype))
    step = -_linalg.cholesky_solve(factor, jnp.where(free, gradient, 0))
    fall = -step @ (2 * gradient + normal @ step)
    return jnp.clip(point + step, lower, upper) - point, fall


def snapped(point: Vector, bounds: tuple[Vector, Vector]) -> Vector:
    """`point`, exactly on each bound that adding a step has missed by rounding."""
    lower, upper = bounds
    slack = 32 * jnp.finfo(point.dtype).eps
    return jnp.where(point <= lower + slack, lower, jnp.where(point >= upper - slack, upper, point))
