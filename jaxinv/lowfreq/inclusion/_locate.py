"""A start for the final fit: scan the region for point scatterers, and grow each into a body."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core import marquardt
from jaxinv.lowfreq.inclusion import _kernel
from jaxinv.lowfreq.inclusion._forward import grid
from jaxinv.lowfreq.inclusion._model import Problem, Unknowns, pick, predict, residual

_ORDER = 3  # exact for the moments up to the fifth, which is enough to choose a basin
_MAX_STEPS = 40


def locate(problem: Problem, bodies: int, sizes: int, known_contrast: bool) -> Unknowns:
    """Add the bodies one by one, refitting all of them from several starts each time."""
    dtype, region = problem.data.dtype, problem.region
    # Fixed weights keep the slope steep far from the answer, where relative errors level off.
    weights = problem.weights / jnp.hypot(problem.data, 0.2 * jnp.mean(jnp.abs(problem.data)))
    within = (grid([jnp.arange(2, dtype=dtype)] * 3)[:, None] + _cell_centres(4, dtype)[None]) / 2
    octants = region.lower[None, None] + region.sides[None, None] * within
    scatterers = _kernel.matrix(problem.survey, octants.reshape(-1, 3)) * weights[:, None]
    energy = jnp.sum(scatterers**2, axis=0).reshape(8, -1)

    def add_body(x: Unknowns, new: Array) -> tuple[Unknowns, None]:
        def error(x: Unknowns, last: Array) -> Array:
            used = None if bodies == 1 else jnp.arange(bodies) <= last
            return weights * (predict(x, problem.survey, _ORDER, used) - problem.data)

        unexplained = weights * problem.data if bodies == 1 else -error(x, new - 1)
        amplitude = (unexplained @ scatterers).reshape(8, -1) / energy
        gain = energy * amplitude * (jnp.abs(amplitude) if known_contrast else amplitude)
        best = jnp.arange(8), gain.argmax(axis=1)
        ranking = jnp.argsort(-gain[best])[: 4 if bodies == 1 else 8]
        starts = _inserted(problem, x, new, octants[best][ranking], amplitude[best][ranking])
        if bodies > 1:
            starts = jax.tree.map(
                lambda *both: jnp.concatenate(both), starts, _split(x, new, starts)
            )

        def descend(start: Unknowns) -> tuple[Unknowns, Array]:
            found = marquardt.solve(
                lambda x, _: residual(error(x, new), x, region, stiffness=1.0),
                start,
                scale=start.scale,
                tolerance=1e-3,
                max_steps=_MAX_STEPS * bodies,
            )
            return found.value, found.stats["cost"]

        ends, costs = jax.vmap(descend)(starts)
        return pick(ends, costs.argmin()), None

    # Bodies that wait for their turn sit where neither the prior nor the walls push them.
    waiting = jnp.log(jnp.minimum(region.centre[2] / 4, region.sides.min() / 2))
    first = Unknowns(
        jnp.tile(region.centre, (bodies, 1)),
        jnp.full((bodies, sizes), waiting),
        None if known_contrast else jnp.ones(bodies, dtype),
    )
    return jax.lax.scan(add_body, first, jnp.arange(bodies))[0]


def _cell_centres(cells: int, dtype: np.dtype) -> Float[Array, "cells 3"]:
    return grid([(jnp.arange(cells, dtype=dtype) + 0.5) / cells] * 3)


def _inserted(
    problem: Problem, x: Unknowns, new: Array, points: Float[Array, "starts 3"], amplitude: Array
) -> Unknowns:
    """Copies of `x` with body `new` at each point, each with its own proportions."""
    dtype, region = points.dtype, problem.region
    strengths = x.body.volume if x.strength is None else jnp.abs(x.strength)
    # The bodies so far have absorbed most of the new one, so its amplitude comes out too small.
    least = 0.1 * jnp.sum(strengths, where=jnp.arange(len(strengths)) < new)
    strength = jnp.maximum(jnp.abs(amplitude), least + jnp.finfo(dtype).eps ** 2)
    side = jnp.cbrt(strength) if x.strength is None else points[:, 2] / 3
    sizes = x.log_size.shape[1]
    stretch = np.resize([[0, 0, 0], [1, 1, -2], [-1, -1, 2], [1, -1, 0]], (len(points), 3)) * 0.3
    log_size = jnp.log(side)[:, None] + jnp.asarray(stretch[:, :sizes], dtype)
    log_size = jnp.minimum(
        log_size, jnp.log(region.sides if sizes == 3 else region.sides.min()[None])[None]
    )
    half = jnp.exp(log_size) / 2
    centre = jnp.clip(points, region.lower[None] + half, region.upper[None] - half)
    signed = None if x.strength is None else jnp.where(amplitude < 0, -strength, strength)
    return jax.vmap(lambda one: _with(x, new, one))(Unknowns(centre, log_size, signed))


def _split(x: Unknowns, new: Array, inserted: Unknowns) -> Unknowns:
    """Starts that cut each earlier body in two along each axis: it may be standing in for two."""

    def cut(number: Array) -> Unknowns:
        old, axis = pick(x, number // 3), jnp.arange(3) == number % 3
        shift = jnp.where(axis, jnp.maximum(jnp.exp(old.log_size) / 3, old.centre[2] / 8), 0)
        log_size = jnp.full_like(old.log_size, old.log_size.mean() - float(np.log(2)) / 3)
        half = Unknowns(old.centre, log_size, None if old.strength is None else old.strength / 2)
        both = _with(x, number // 3, half._replace(centre=old.centre - shift))
        both = _with(both, new, half._replace(centre=old.centre + shift))
        fallback = pick(inserted, jnp.int32(0))
        return jax.tree.map(lambda *pair: jnp.where(number // 3 < new, *pair), both, fallback)

    return jax.vmap(cut)(jnp.arange(3 * (len(x.centre) - 1)))


def _with(x: Unknowns, index: Array, one: Unknowns) -> Unknowns:
    return jax.tree.map(lambda leaf, value: leaf.at[index].set(value), x, one)
