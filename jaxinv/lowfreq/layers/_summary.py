"""From the minimum of a fit to its `Result`: units, standard deviations, validity and status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq._estimate import covariance_root
from jaxinv.lowfreq.layers._medium import Medium
from jaxinv.lowfreq.layers._projection import Problem, is_smooth

_VALID = 0.1  # the largest relative std of a valid layer


class Solution(NamedTuple):
    """In the units of `Problem`, with zero thickness past the layers in use."""

    thickness: Float[Array, "room"]
    indices: Float[Array, "parts room"]
    layers: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]


def summarise(
    problem: Problem,
    solution: Solution,
    stated: Array,
    input_status: Array,
    depth: Array,
    size: Array,
) -> Result[Medium]:
    """`stated` is the noise of the whitened data, or 0; `depth` and `size` restore the units."""
    layers, room = solution.layers, len(solution.thickness)
    index = solution.indices[:, jnp.minimum(jnp.arange(room), layers - 1)]
    value = Medium(solution.thickness * depth, _joined(index * size))
    problem, solution, depth = jax.lax.stop_gradient((problem, solution, depth))

    error = problem.error(solution.thickness, solution.indices)
    offset = problem.constant(error)
    misfit = jnp.sqrt(jnp.mean((error - offset[:, None]) ** 2))
    spare = problem.spare(layers)
    estimated = jnp.linalg.norm(problem.whiten(error)) / jnp.sqrt(jnp.maximum(spare, 1))
    eps = float(jnp.finfo(size.dtype).eps)
    # With no spare data the misfit says nothing of the noise.
    guessed = jnp.where(spare > 0, estimated, 1)
    # An error that is smooth in the wavenumber does not average out.
    guessed *= jnp.where(is_smooth(problem.whiten(error)), jnp.sqrt(jnp.maximum(spare, 1)), 1)
    noise = jnp.maximum(jnp.where(stated > 0, stated, guessed), eps)
    thickness_std, index_std, condition = _unit_std(problem, solution)
    known = (noise * thickness_std < _VALID * solution.thickness) & (
        noise * index_std.max(axis=0) < _VALID * jnp.linalg.norm(solution.indices, axis=0)
    )

    poor = jnp.where(stated > 0, estimated > 3 * noise + 16 * eps, misfit > 0.25)
    lost = (stated < 16 * eps) & (estimated < 16 * eps) & (known.sum() < layers)
    status = first_failure(
        (poor, Status.POOR_FIT),
        (lost, Status.UNDETERMINED if size.dtype == jnp.float64 else Status.PRECISION_LOST),
    )
    earlier = jnp.where(input_status != 0, input_status, solution.status)
    std = Medium(noise * thickness_std * depth, _joined(noise * index_std * size))
    stats = {
        "layers": layers,
        "misfit": misfit * size,
        "noise": noise * size * jnp.sqrt(jnp.mean(problem.weights**-2)),
        "offset": -_joined(offset) * size,
        "steps": solution.steps,
        "condition": condition,
    }
    valid = until_first_false(known) & (earlier == 0) & ~poor
    return Result(value, jnp.where(earlier != 0, earlier, status), valid, std, stats)


def _joined(parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)


def _unit_std(problem: Problem, solution: Solution) -> tuple[Array, Array, Array]:
    """The std of thicknesses and indices for unit noise, from the data alone; and the condition."""
    parts, room = solution.indices.shape
    used = jnp.arange(room) < solution.layers
    free = jnp.concatenate([used[1:], jnp.tile(used, parts)])

    def moved(change: Array) -> tuple[Array, Array, Array]:
        shift, index = jnp.split(jnp.where(free, change, 0), [room - 1])
        thickness = solution.thickness + jnp.diff(shift, prepend=0, append=0)
        index = solution.indices + index.reshape(parts, room)
        return problem.whiten(problem.error(thickness, index)).ravel(), thickness, index

    jacobian, *gradients = jax.jacfwd(moved)(jnp.zeros(free.shape, solution.indices.dtype))
    root, condition = covariance_root(jnp.concatenate([jacobian, jnp.diag(~free)]))
    thickness, index = (jnp.linalg.norm(gradient @ root, axis=-1) for gradient in gradients)
    return thickness, index, condition
