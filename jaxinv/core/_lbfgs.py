"""Preconditioned limited-memory BFGS (Nocedal 1980), for a cost that is nearly quadratic.

A step takes one gradient, where a Gauss-Newton step takes two products with the Jacobian for each
inner iteration. The preconditioner must be close enough to the inverse Hessian that steps of unit
length mostly succeed, since the only line search is halving.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core._flat import Vector

_MEMORY = 4  # pairs; more saved no step on seismic traces
_ROUNDINGS = 1000  # by which a cost may seem to rise, as in the Marquardt loop

Pairs = Float[Array, "memory 2 n"]  # each change of x and of the gradient, newest first


class Minimum(NamedTuple):
    x: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    x: Vector
    cost: Float[Array, ""]
    gradient: Vector
    pairs: Pairs
    step: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def minimise(
    cost_and_gradient: Callable[[Vector], tuple[Array, Vector]],
    start: Vector,
    *,
    preconditioner: Callable[[Vector], Vector],
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Minimum:
    """Stop when a step promises to gain less than `tolerance` of a cost that is not negative."""
    slack = 1 + _ROUNDINGS * jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        trial = state.x + state.step
        cost, gradient = cost_and_gradient(trial)
        accepted = cost <= slack * state.cost
        # A step that fails still measures the curvature along it.
        pair = jnp.stack([state.step, gradient - state.gradient])
        curved = jnp.sum(pair[0] * pair[1]) > 0
        pairs = jnp.concatenate([jnp.where(curved, pair, 0)[None], state.pairs[:-1]])
        gradient = jnp.where(accepted, gradient, state.gradient)
        cost = jnp.where(accepted, cost, state.cost)
        step = -_inverse_hessian(gradient, pairs, preconditioner)
        return _State(
            x=jnp.where(accepted, trial, state.x),
            cost=cost,
            gradient=gradient,
            pairs=pairs,
            step=jnp.where(accepted | curved, step, state.step / 2),
            steps=state.steps + 1,
            converged=accepted & (-jnp.sum(gradient * step) / 2 <= tolerance * cost),
        )

    zero, never = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    pairs = jnp.zeros((_MEMORY, 2, start.size), start.dtype)
    end = jax.lax.while_loop(
        lambda state: ~state.converged & (state.steps < max_steps),
        advance,
        _State(start, never, zero, pairs, zero, jnp.int32(-1), jnp.bool_(False)),
    )
    return Minimum(end.x, jnp.maximum(end.steps, 0), end.converged)


def _inverse_hessian(
    vector: Vector, pairs: Pairs, preconditioner: Callable[[Vector], Vector]
) -> Vector:
    """The two-loop recursion. A pair of zeros has no effect."""
    curvature = jnp.sum(pairs[:, 0] * pairs[:, 1], axis=-1)
    inverse = jnp.where(curvature > 0, 1 / curvature, 0)

    def remove(rest: Vector, each: tuple[Array, Array]) -> tuple[Vector, Array]:
        (step, change), inverse = each
        share = inverse * jnp.sum(step * rest)
        return rest - share * change, share

    def restore(total: Vector, each: tuple[Array, Array, Array]) -> tuple[Vector, None]:
        (step, change), inverse, share = each
        return total + (share - inverse * jnp.sum(change * total)) * step, None

    rest, shares = jax.lax.scan(remove, vector, (pairs, inverse))
    return jax.lax.scan(restore, preconditioner(rest), (pairs, inverse, shares), reverse=True)[0]
