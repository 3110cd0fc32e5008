"""Preconditioned conjugate gradients on real vectors, with an optional trust region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core._flat import Vector

Linear = Callable[[Vector], Vector]


class Solution(NamedTuple):
    x: Vector
    length: Float[Array, ""]  # of x, in the norm of the preconditioner's inverse
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    remainder: Float[Array, ""]  # relative to the right side, as `tolerance` is
    error: Float[Array, ""]  # of x, relative: the remainder over the least curvature met
    direction: Vector  # the last one tried: if curvature stopped the solve, it has none
    stiffest: Float[Array, ""]  # a lower limit of the largest eigenvalue


class _State(NamedTuple):
    x: Vector
    remainder: Vector
    direction: Vector
    energy: Array  # remainder · preconditioned remainder
    products: tuple[Array, Array, Array]  # x·x, x·direction, direction·direction in that norm
    stiffest: Array  # the largest Rayleigh quotient met
    softest: Array  # the least
    steps: Array
    stopped: Array


def solve(
    matrix: Linear,
    right: Vector,
    *,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    preconditioner: Linear | None = None,
    radius: ArrayLike = jnp.inf,
    accuracy: float | None = None,
) -> Solution:
    """Solve `matrix(x) = right` for a symmetric matrix, from zero.

    It stops on the boundary `radius` (Steihaug's rule), and before a direction that has no
    positive curvature, so a singular or indefinite matrix gives a finite answer. A small
    remainder can hide a large error, so it also goes on until `error` is below `accuracy`.
    """
    precondition = preconditioner or (lambda vector: vector)
    eps = jnp.finfo(right.dtype).eps
    # Squares of a very small or very large right side would leave the range of float32.
    unit = jnp.max(jnp.abs(right))
    unit = jnp.where(unit > 0, unit, 1)
    right, reach = right / unit, radius / unit
    first = precondition(right)
    energy = right @ first
    goal = jnp.square(tolerance) * energy

    def advance(state: _State) -> _State:
        xx, xd, dd = state.products
        image = matrix(state.direction)
        curvature = state.direction @ image
        curved = curvature > eps * state.stiffest * dd
        to_edge = (jnp.sqrt(xd**2 + dd * jnp.maximum(reach**2 - xx, 0)) - xd) / dd
        stride = jnp.where(curved, jnp.minimum(state.energy / curvature, to_edge), 0)
        remainder = jnp.where(curved, state.remainder - stride * image, state.remainder)
        preconditioned = precondition(remainder)
        energy = remainder @ preconditioned
        memory = energy / state.energy
        return _State(
            x=jnp.where(curved, state.x + stride * state.direction, state.x),
            remainder=remainder,
            direction=jnp.where(curved, preconditioned + memory * state.direction, state.direction),
            energy=energy,
            products=(
                xx + stride * (2 * xd + stride * dd),
                memory * (xd + stride * dd),
                energy + memory**2 * dd,
            ),
            stiffest=jnp.maximum(state.stiffest, curvature / dd),
            softest=jnp.minimum(state.softest, jnp.where(curved, curvature / dd, jnp.inf)),
            steps=state.steps + 1,
            stopped=~curved | (stride >= to_edge),
        )

    def error(state: _State) -> Array:
        size = state.softest * jnp.sqrt(state.products[0])
        return jnp.where(state.energy == 0, 0, jnp.sqrt(jnp.abs(state.energy)) / size)

    def going(state: _State) -> Array:
        wanted = state.energy > goal
        if accuracy is not None:
            wanted |= error(state) > accuracy
        return wanted & (state.steps < max_steps) & ~state.stopped

    zero = jnp.zeros_like(energy)
    end = jax.lax.while_loop(
        going,
        advance,
        _State(
            jnp.zeros_like(right),
            right,
            first,
            energy,
            (zero, zero, energy),
            zero,
            zero + jnp.inf,
            jnp.int32(0),
            jnp.bool_(False),
        ),
    )
    return Solution(
        x=unit * end.x,
        length=unit * jnp.sqrt(end.products[0]),
        steps=end.steps,
        converged=end.energy <= goal,
        remainder=jnp.sqrt(jnp.abs(end.energy) / jnp.where(energy > 0, energy, 1)),
        error=error(end),
        direction=end.direction,
        stiffest=end.stiffest,
    )
