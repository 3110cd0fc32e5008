"""Inequality constraints g(x) ≥ 0 by an augmented Lagrangian.

Each constraint adds the row min(w·g − λ/w, 0) to the residual. With λ = 0 that is the plain
penalty w²·min(g, 0)², which needs an infinite weight to be exact. Moving λ to the force that the
penalty exerts (the method of multipliers) makes it exact at a moderate weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._problem import Point, nonzero

MAX_ROUNDS = 20  # each gains a digit or more
EXACT = 10  # the multipliers are final once their gap is within this many negligible steps
INEXACT_ROUND = 0.1  # a round ends early, once its steps are this fraction of the gap
# How much stiffer than the data a constraint is at first. A soft start lets steps cross it.
_FIRST_STIFFNESS = 3.0


class Penalty(NamedTuple):
    weights: Float[Array, " k"]
    multipliers: Float[Array, " k"]
    rounds: Array  # updates of the multipliers so far


def initial(point: Point, fixed: Array | None) -> Penalty | None:
    if point.slack is None:
        return None
    weights = jnp.ones_like(point.slack)
    if fixed is not None:
        weights = jnp.broadcast_to(jnp.sqrt(fixed), weights.shape)
    return Penalty(weights, jnp.zeros_like(weights), jnp.int32(0))


def rows(point: Point, penalty: Penalty) -> Float[Array, "k n+1"]:
    """The rows of [J r] that the constraints add wherever their last entry is negative."""
    values = penalty.weights * point.slack - penalty.multipliers / penalty.weights
    return jnp.column_stack([penalty.weights[:, None] * point.normals, values])


def active_rows(point: Point, penalty: Penalty) -> Float[Array, "k n+1"]:
    each = rows(point, penalty)
    return jnp.where(each[:, -1:] < 0, each, 0)


def penalised(point: Point, penalty: Penalty | None) -> Point:
    """`point` for the residual with the penalty's rows appended, except for its `matrix`."""
    if penalty is None:
        return point
    active = active_rows(point, penalty)
    jacobian, values = active[:, :-1], active[:, -1]
    return point._replace(
        cost=point.cost + values @ values,
        gradient=point.gradient + values @ jacobian,
        columns=jnp.sqrt(point.columns**2 + jnp.sum(jacobian**2, axis=0)),
    )


def unit_weights(point: Point, scaling: Vector) -> Float[Array, " k"]:
    """The weights that make each constraint as stiff as the data, whatever its units."""
    return 1 / nonzero(jnp.linalg.norm(point.normals / nonzero(scaling)[None], axis=1))


def reweigh(point: Point, penalty: Penalty, scaling: Vector, restart: Array) -> Penalty:
    """Follow the scaling. Within a round only idle rows change, so the cost stays comparable."""
    stiffest = float(jnp.finfo(scaling.dtype).eps) ** -0.2
    stiffness = jnp.minimum(_FIRST_STIFFNESS * 10 ** penalty.rounds.astype(scaling.dtype), stiffest)
    idle = (point.slack >= 0) & (penalty.multipliers == 0)
    weights = stiffness * unit_weights(point, scaling)
    return penalty._replace(weights=jnp.where(restart | idle, weights, penalty.weights))


def gap(point: Point, penalty: Penalty) -> Float[Array, ""]:
    """How far the next round would move the rows: zero at a constrained optimum."""
    shift = penalty.multipliers / penalty.weights
    return jnp.linalg.norm(jnp.minimum(penalty.weights * point.slack, shift))


def next_round(point: Point, penalty: Penalty) -> Penalty:
    force = -penalty.weights * active_rows(point, penalty)[:, -1]
    return Penalty(penalty.weights, force, penalty.rounds + 1)


class Forces(NamedTuple):
    """The active constraints at an optimum as smooth rows, which keep it stationary."""

    constraints: Partial
    multipliers: Float[Array, " k"]
    weights: Float[Array, " k"]
    slack: Float[Array, " #k"]
    offset: Float[Array, " #k"]

    def rows(self, x: Vector) -> Float[Array, " k"]:
        values = self.weights * (self.constraints(x) - self.slack) - self.offset
        return jnp.where(self.multipliers > 0, values, 0)

    def at(self, x: Vector) -> Float[Array, " k"]:
        """The multipliers, as they move with `x` and with the constraints."""
        return -self.weights * self.rows(x)


def with_active_rows(residual: Partial, forces: Forces, x: Vector) -> Vector:
    return jnp.concatenate([residual(x), forces.rows(x)])
