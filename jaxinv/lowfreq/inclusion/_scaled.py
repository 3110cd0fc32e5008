"""The inputs of `find`, and the units in which it works.

Lengths are in units of the region's longest side, from the point of the surface over its centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core._failure import all_finite, first_failure, select
from jaxinv.core.result import Status
from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._kernel import Survey
from jaxinv.lowfreq.inclusion._model import Unknowns


class Inputs(NamedTuple):
    data: Float[Array, "pairs"]
    survey: Survey
    region: Box
    noise: Float[Array, "pairs"]  # zero throughout if it is unknown
    contrast: Float[Array, ""] | None
    start: Box | Ball | None
    wavelet_std: Float[Array, ""] | None


class Plan(NamedTuple):
    """The static options."""

    bodies: int
    sizes: int  # 3 for a box and 1 for a ball
    known_contrast: bool
    order: int
    robust: bool


class Units(NamedTuple):
    origin: Float[Array, "3"]
    length: Float[Array, ""]
    contrast: Float[Array, ""] | None  # None is 1, and leaves the contrast out of a body

    @property
    def data(self) -> Float[Array, ""]:
        return self.length if self.contrast is None else self.length * self.contrast

    def inward(self, points: Array) -> Array:
        """Surface positions or points, in these units."""
        return (
            points - jnp.broadcast_to(self.origin[: points.shape[-1]], points.shape)
        ) / self.length

    def unknowns(self, body: Box | Ball, known_contrast: bool) -> Unknowns:
        centre = body.centre.reshape(-1, 3)
        size = body.sides if isinstance(body, Box) else 2 * body.radius
        log_size = jnp.log(size / self.length).reshape(len(centre), -1)
        strength = body.volume if body.contrast is None else body.volume * body.contrast
        strength = strength.reshape(-1) / (self.length**2 * self.data)
        return Unknowns(self.inward(centre), log_size, None if known_contrast else strength)

    def outward(self, x: Unknowns) -> Box | Ball:
        body, contrast = x.body, None
        if self.contrast is not None:
            ones = jnp.ones_like(body.volume)
            contrast = self.contrast * (ones if body.contrast is None else body.contrast)
        if isinstance(body, Ball):
            centre = self.origin[None] + self.length * body.centre
            return Ball(centre, self.length * body.radius, contrast)
        lower, upper = (self.origin[None] + self.length * end for end in (body.lower, body.upper))
        return Box(lower, upper, contrast)


class Scaled(NamedTuple):
    data: Float[Array, "pairs"]
    std: Float[Array, "pairs"]  # relative; ones if the noise is unknown
    stated: Bool[Array, ""]
    wavelet_std: Float[Array, ""] | None
    survey: Survey
    region: Box
    status: Int[Array, ""]

    @property
    def weights(self) -> Float[Array, "pairs"]:
        """1 for the most precise datum."""
        return self.std.min() / self.std


def scale(inputs: Inputs, plan: Plan) -> tuple[Scaled, Units, Inputs]:
    """Also the inputs, in which a bad traced number has put stand-ins for all."""
    data, survey, region, noise, contrast, start, _ = inputs
    physical = (region.sides > 0).all() & (region.lower[2] >= 0) & (noise >= 0).all()
    physical &= (contrast is None or contrast != 0) & (start is None or (start.volume > 0).all())
    status = first_failure(
        (~all_finite(inputs), Status.NON_FINITE),
        (~physical, Status.NOT_PHYSICAL),
        ((data == 0).all(), Status.UNDETERMINED),
    )
    standin = jax.tree.map(jnp.ones_like, inputs)
    standin = standin._replace(region=standin.region.replace(upper=2 * standin.region.upper))
    if isinstance(start, Box):
        standin = standin._replace(start=standin.start.replace(upper=2 * standin.start.upper))
    inputs = select(status == Status.OK.value, inputs, standin)
    data, survey, region, noise, contrast, _, wavelet_std = inputs

    fixed = jax.lax.stop_gradient(region)
    if not plan.known_contrast:
        contrast = jax.lax.stop_gradient(jnp.abs(data).max()) / fixed.sides.max()
    units = Units(fixed.centre.at[2].set(0), fixed.sides.max(), contrast)
    stated = noise.max() > 0
    scaled = Scaled(
        data / units.data,
        jnp.where(stated, jnp.maximum(noise, jnp.finfo(data.dtype).eps), 1),
        stated,
        wavelet_std,
        Survey(units.inward(survey.sources), units.inward(survey.receivers), survey.pairs),
        Box(units.inward(region.lower), units.inward(region.upper)),
        status,
    )
    return scaled, units, inputs
