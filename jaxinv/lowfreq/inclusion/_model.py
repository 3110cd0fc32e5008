"""Bodies as the unknowns of a fit, and the residual that the fit minimises.

Lengths are in units of the region's longest side, from the point of the surface over its centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.lowfreq._estimate import with_prior
from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._forward import response
from jaxinv.lowfreq.inclusion._kernel import Survey

_ASPECT_WIDTH = 0.5  # the prior std of the logarithm of a side about the mean of the three
_SIZE_WIDTH = 1.0  # that of the mean about ln(depth / 4), if the contrast is unknown


class Problem(NamedTuple):
    data: Float[Array, "pairs"]  # divided by the contrast, if that is known
    weights: Float[Array, "pairs"]
    survey: Survey
    region: Box

    def relative(self, predicted: Float[Array, "pairs"]) -> Float[Array, "pairs"]:
        """The weighted relative error.

        Dividing by the noisy data alone would lower the volume by 2·noise². This mean of data and
        prediction cancels that bias. The floor is for data that pass through zero.
        """
        floor = 0.01 * jnp.mean(jnp.abs(self.data))
        size = jnp.sqrt((2 * predicted**2 + self.data**2) / 3 + floor**2)
        return self.weights * (predicted - self.data) / size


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
        reach = jnp.broadcast_to(0.2 * (jnp.abs(self.centre[:, 2:]) + 0.01), self.centre.shape)
        strength = None if self.strength is None else 0.5 * jnp.abs(self.strength)
        return Unknowns(reach, jnp.full_like(self.log_size, 0.3), strength)


def predict(
    x: Unknowns, survey: Survey, order: int, used: Bool[Array, "bodies"] | None = None
) -> Array:
    body = x.body
    if used is not None:
        contrast = jnp.ones_like(body.volume) if body.contrast is None else body.contrast
        body = body.replace(contrast=jnp.where(used, contrast, 0))
    return response(body, survey, order)


def deviations(x: Unknowns) -> Float[Array, "bodies terms"]:
    """From the prior, in its standard deviations: noisy data leave the shape almost free."""
    mean = x.log_size.mean(axis=1, keepdims=True)
    aspect = (x.log_size - mean) / _ASPECT_WIDTH
    if x.strength is None:
        return aspect
    size = (mean - jnp.log(jnp.abs(x.centre[:, 2:]) / 4)) / _SIZE_WIDTH
    return jnp.concatenate([aspect, size], axis=1)


def protrusion(x: Unknowns, region: Box) -> Float[Array, "bodies 6"]:
    """How far each face lies outside the region, relative to the body's extent."""
    beyond = jnp.stack([region.lower[None] - x.centre, x.centre - region.upper[None]], axis=1)
    outside = beyond / x.extent[:, None] + 0.5
    return jnp.where(outside > 0, outside, 0).reshape(-1, 6)


def residual(error: Float[Array, "pairs"], x: Unknowns, region: Box, stiffness: float) -> Array:
    """The error, the prior, and walls `stiffness` times as stiff as the data."""
    walls = stiffness * len(error) ** 0.5 * protrusion(x, region)
    return jnp.concatenate([with_prior(error, deviations(x)), walls.ravel()])


def pick(tree: Unknowns, index: Array) -> Unknowns:
    return jax.tree.map(lambda leaf: leaf[index], tree)
