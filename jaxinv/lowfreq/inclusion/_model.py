"""Bodies as the unknowns of a fit, with their prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._forward import response
from jaxinv.lowfreq.inclusion._kernel import Survey

_ASPECT_WIDTH = 0.5  # the prior std of the logarithm of a side about the mean of the three
_SIZE_WIDTH = 1.0  # that of the mean about its typical value, if the contrast is unknown
TYPICAL_SIZE = 0.25  # over the depth, as in the examples of Zou and Ramm (1991)
# First steps: of the centre over its depth, of a logarithmic size, and of the relative strength.
_CENTRE_STEP, _SIZE_STEP, _STRENGTH_STEP = 0.2, 0.3, 0.5
_LEAST_DEPTH = 0.01  # of the region, so that a body at the surface can move


class Unknowns(NamedTuple):
    """In these the data's best-known quantity, contrast × volume, has a straight valley."""

    centre: Float[Array, "bodies 3"]
    log_size: Float[Array, "bodies sizes"]  # the three sides of a box or the diameter of a ball
    strength: Float[Array, "bodies"] | None  # contrast × volume, if the contrast is unknown

    @property
    def extent(self) -> Float[Array, "bodies 3"]:
        return jnp.broadcast_to(jnp.exp(self.log_size), self.centre.shape)

    @property
    def body(self) -> Box | Ball:
        half = self.extent / 2
        is_box = self.log_size.shape[-1] == 3
        body = (
            Box(self.centre - half, self.centre + half) if is_box else Ball(self.centre, half[:, 0])
        )
        return body if self.strength is None else body.replace(contrast=self.strength / body.volume)

    @property
    def scale(self) -> "Unknowns":
        """How far each may move in a first step."""
        depth = jnp.broadcast_to(jnp.abs(self.centre[:, 2:]) + _LEAST_DEPTH, self.centre.shape)
        strength = None if self.strength is None else _STRENGTH_STEP * jnp.abs(self.strength)
        return Unknowns(_CENTRE_STEP * depth, jnp.full_like(self.log_size, _SIZE_STEP), strength)


def predict(
    x: Unknowns, survey: Survey, order: int, used: Bool[Array, "bodies"] | None = None
) -> Array:
    body = x.body
    if used is not None:
        contrast = jnp.ones_like(body.volume) if body.contrast is None else body.contrast
        body = body.replace(contrast=jnp.where(used, contrast, 0))
    return response(body, survey, order)


def shape_prior(x: Unknowns) -> Float[Array, "bodies terms"]:
    """Rows in std. Without them, noisy data leave the shape almost free."""
    mean = x.log_size.mean(axis=1, keepdims=True)
    aspect = (x.log_size - mean) / _ASPECT_WIDTH
    if x.strength is None:
        return aspect
    size = (mean - jnp.log(TYPICAL_SIZE * jnp.abs(x.centre[:, 2:]))) / _SIZE_WIDTH
    return jnp.concatenate([aspect, size], axis=1)


def protrusion(x: Unknowns, region: Box) -> Float[Array, "bodies 6"]:
    """How far each face lies outside the region, relative to the body's extent."""
    beyond = jnp.stack([region.lower[None] - x.centre, x.centre - region.upper[None]], axis=1)
    outside = beyond / x.extent[:, None] + 0.5
    return jnp.where(outside > 0, outside, 0).reshape(-1, 6)


def pick(tree: Unknowns, index: Array) -> Unknowns:
    return jax.tree.map(lambda leaf: leaf[index], tree)
