"""A start for the final fit: scan the region for point scatterers, and grow each into a body."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core import marquardt
from jaxinv.lowfreq._prior import with_prior
from jaxinv.lowfreq.inclusion import _kernel, _model
from jaxinv.lowfreq.inclusion._bodies import Box
from jaxinv.lowfreq.inclusion._forward import grid
from jaxinv.lowfreq.inclusion._model import Unknowns, pick, predict
from jaxinv.lowfreq.inclusion._scaled import Scaled

_ORDER = 3  # exact for the moments up to the fifth, which is enough to choose a basin
_MAX_STEPS = 40  # for each body
_TOLERANCE = 1e-3
_FLOOR = 0.2  # of the mean datum: the least size that an error is relative to
_LEAST_SHARE = 0.1  # of the strength of the bodies so far, that a new one starts with
_STRETCH = 0.3  # in the logarithm of a side, by which the starts differ in shape


def locate(scaled: Scaled, bodies: int, sizes: int, known_contrast: bool) -> Unknowns:
    """Add the bodies one by one, refitting all of them from several starts each time."""
    dtype, region = scaled.data.dtype, scaled.region
    # Fixed weights keep the slope steep far from the answer, where relative errors level off.
    weights = scaled.weights / jnp.hypot(scaled.data, _FLOOR * jnp.mean(jnp.abs(scaled.data)))
    within = (grid([jnp.arange(2, dtype=dtype)] * 3)[:, None] + _cell_centres(4, dtype)[None]) / 2
    octants = region.lower[None, None] + region.sides[None, None] * within
    scatterers = _kernel.matrix(scaled.survey, octants.reshape(-1, 3)) * weights[:, None]
    energy = jnp.sum(scatterers**2, axis=0).reshape(8, -1)

    def add_body(x: Unknowns, new: Array) -> tuple[Unknowns, None]:
        def error(x: Unknowns, last: Array) -> Array:
            used = None if bodies == 1 else jnp.arange(bodies) <= last
            return weights * (predict(x, scaled.survey, _ORDER, used) - scaled.data)

        unexplained = weights * scaled.data if bodies == 1 else -error(x, new - 1)
        amplitude = (unexplained @ scatterers).reshape(8, -1) / energy
        gain = energy * amplitude * (jnp.abs(amplitude) if known_contrast else amplitude)
        best = jnp.arange(8), gain.argmax(axis=1)
        ranking = jnp.argsort(-gain[best])[: 4 if bodies == 1 else 8]
        starts = _inserted(scaled, x, new, octants[best][ranking], amplitude[best][ranking])
        if bodies > 1:
            starts = jax.tree.map(
                lambda *both: jnp.concatenate(both), starts, _split(x, new, starts)
            )

        def descend(start: Unknowns) -> tuple[Unknowns, Array]:
            found = marquardt.solve(
                lambda x, _: _residual(error(x, new), x, region),
                start,
                scale=start.scale,
                tolerance=_TOLERANCE,
                max_steps=_MAX_STEPS * bodies,
            )
            return found.value, found.stats["cost"]

        ends, costs = jax.vmap(descend)(starts)
        return pick(ends, costs.argmin()), None

    # Bodies that wait for their turn sit where neither the prior nor the penalty pushes them.
    waiting = jnp.log(jnp.minimum(_model.TYPICAL_SIZE * region.centre[2], region.sides.min() / 2))
    first = Unknowns(
        jnp.tile(region.centre, (bodies, 1)),
        jnp.full((bodies, sizes), waiting),
        None if known_contrast else jnp.ones(bodies, dtype),
    )
    return jax.lax.scan(add_body, first, jnp.arange(bodies))[0]


def _residual(error: Float[Array, "pairs"], x: Unknowns, region: Box) -> Array:
    """The error, the prior, and a penalty outside the region that weighs as much as the data."""
    penalty = len(error) ** 0.5 * _model.protrusion(x, region)
    return jnp.concatenate([with_prior(error, _model.shape_prior(x)), penalty.ravel()])


def _cell_centres(cells: int, dtype: np.dtype) -> Float[Array, "cells 3"]:
    return grid([(jnp.arange(cells, dtype=dtype) + 0.5) / cells] * 3)


def _inserted(
    scaled: Scaled, x: Unknowns, new: Array, points: Float[Array, "starts 3"], amplitude: Array
) -> Unknowns:
    """Copies of `x` with body `new` at each point, each with its own proportions."""
    dtype, region = points.dtype, scaled.region
    strengths = x.body.volume if x.strength is None else jnp.abs(x.strength)
    # The bodies so far have absorbed most of the new one, so its amplitude comes out too small.
    least = _LEAST_SHARE * jnp.sum(strengths, where=jnp.arange(len(strengths)) < new)
    strength = jnp.maximum(jnp.abs(amplitude), least + jnp.finfo(dtype).eps ** 2)
    side = jnp.cbrt(strength) if x.strength is None else points[:, 2] / 3
    sizes = x.log_size.shape[1]
    stretch = np.resize([[0, 0, 0], [1, 1, -2], [-1, -1, 2], [1, -1, 0]], (len(points), 3))
    log_size = jnp.log(side)[:, None] + _STRETCH * jnp.asarray(stretch[:, :sizes], dtype)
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
