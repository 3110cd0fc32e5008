"""The nonlinear Volterra system for the potential q, by marching or by Picard iteration.

    ψ₁(y, t) = ∫₀ʸ ψ₂(η, t + η − y) dη
    ψ₂(y, t) = g(t + y) − ∫₀ʸ q(η) ψ₁(η, t − η + y) dη
    q(y) = 2ψ₂(y, y)

On the characteristic grid y = jΔ, t = y + 2kΔ, with Δ = dt/2 and Q = Δ²q, it becomes

    ψ₁[j + 1, k] = ψ₁[j, k] + ψ₂[j + 1, k]
    ψ₂[j + 1, k] = ψ₂[j, k + 1] − Q[j] ψ₁[j + 1, k]
    Q[j] = ψ₂[j, 0]

This quadrature is exact for layers of equal travel time. So it is of second order on a smooth
medium, and passes through an interface, where q is singular, without a restart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core.result import Result, Status

# Physical fields are of order 1. Clipping keeps those below a breakdown finite.
_BOUND = 1e4


class Solver(NamedTuple):
    method: str
    slab: int
    max_steps: int


class Apparent(NamedTuple):
    """The medium that gives the same response at ξ = 0 as the true one does at ξ."""

    potential: Float[Array, "*batch time"]  # Q at the top of each cell
    reflection: Float[Array, "*batch time"]  # at the top of each cell
    log_admittance: Float[Array, "*batch time"]  # in each cell, relative to the surface


def solve(trace: Float[Array, "time"], solver: Solver) -> Result[Apparent]:
    """`trace` is the even part times −dt/n₀(0). The last entry of the potential is padding."""
    finite = until_first_false(jnp.isfinite(trace))
    trace = jnp.where(finite, trace, 0)
    top = 1 + trace[0] / 2
    source = -jnp.diff(trace.at[0].set(0)) / (2 * jnp.where(top > 0, top, 1))
    source = jnp.clip(source, -_BOUND, _BOUND)
    if solver.method == "march":
        potential, converged = _march(source), jnp.ones(source.shape, bool)
    else:
        potential, converged = _picard(source, solver.slab, solver.max_steps)

    def riccati(reflection: Array, potential: Array) -> tuple[Array, tuple[Array, Array]]:
        below = (potential + reflection) / (1 - reflection)
        physical = jnp.abs(below) < 0.999
        below = jnp.where(physical, below, 0)
        return below, (below, physical)

    _, steps = jax.lax.scan(riccati, jnp.zeros_like(top), potential)
    reflection, physical = steps
    physical, converged = jnp.append(top > 0, physical), jnp.append(True, converged)
    valid = until_first_false(finite & physical & converged)
    first = jnp.argmin(valid)
    status = first_failure(
        (~finite[first], Status.NON_FINITE),
        (~converged[first], Status.NOT_CONVERGED),
        (~physical[first], Status.BREAKDOWN),
    )
    reflection = jnp.where(valid, jnp.pad(reflection, (1, 0)), 0)
    log_admittance = jnp.log(jnp.where(top > 0, top, 1)) - 2 * jnp.cumsum(jnp.arctanh(reflection))
    potential = jnp.pad(jnp.where(valid[1:], potential, 0), (0, 1))
    return Result(Apparent(potential, reflection, log_admittance), status, valid)


def _march(source: Float[Array, "cells"]) -> Float[Array, "cells"]:
    def descend(fields: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        first, second = fields
        potential = second[0]
        second = (jnp.pad(second[1:], (0, 1)) - potential * first) / jnp.maximum(
            1 + potential, 1e-6
        )
        second = jnp.clip(second, -_BOUND, _BOUND)
        return (first + second, second), potential

    return jax.lax.scan(descend, (jnp.zeros_like(source), source), length=len(source))[1]


def _picard(
    source: Float[Array, "cells"], slab: int, sweeps: int
) -> tuple[Float[Array, "cells"], Bool[Array, "cells"]]:
    """Iterate on `slab` cells at a time: over the whole depth the iteration may diverge."""
    cells = len(source)
    slab = min(slab, cells)
    row, column = np.ogrid[:slab, :cells]

    def skew(field: Array, direction: int) -> Array:
        index = column + direction * row
        inside = (index >= 0) & (index < cells)
        return jnp.where(inside, field[row, np.clip(index, 0, cells - 1)], 0)

    def descend(fields: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        first_above, second_above = fields
        arriving = jnp.pad(second_above[1:], (0, 1))[None]

        def sweep(second: Array, _: None) -> tuple[Array, Array]:
            first = first_above[None] + jnp.cumsum(second, axis=0)
            potential = jnp.append(second_above[0], second[:-1, 0])
            scattered = jnp.cumsum(skew(potential[:, None] * first, -1), axis=0)
            return jnp.clip(skew(arriving - scattered, 1), -_BOUND, _BOUND), second[:, 0]

        start = skew(jnp.broadcast_to(arriving, (slab, cells)), 1)
        second, history = jax.lax.scan(sweep, start, length=sweeps)
        below = (first_above + second.sum(axis=0), second[-1])
        return below, (second[:, 0], jnp.abs(second[:, 0] - history[-1]))

    fields = (jnp.zeros_like(source), source)
    potential, change = jax.lax.scan(descend, fields, length=-(-cells // slab))[1]
    potential = jnp.append(source[0], potential)[:cells]
    change = jnp.pad(change.ravel(), (1, 0))[:cells]
    # An error in Q tilts the logarithm of the admittance all the way down.
    return potential, change * cells < max(1e-6, 1e3 * float(jnp.finfo(source.dtype).eps))
