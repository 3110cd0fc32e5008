"""From the minimum of `find` to its `Result`: units, standard deviations, validity and status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxinv.core._failure import first_failure
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq._estimate import covariance_root
from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._model import Problem, Unknowns, deviations, pick, protrusion

_VALID = 0.1  # the largest relative std of a valid number


class Units(NamedTuple):
    origin: Float[Array, "3"]
    length: Float[Array, ""]
    contrast: Float[Array, ""]

    def inward(self, points: Array) -> Array:
        """Surface positions or points, in the units of a `Problem`."""
        return (
            points - jnp.broadcast_to(self.origin[: points.shape[-1]], points.shape)
        ) / self.length

    def outward(self, x: Unknowns, with_contrast: bool) -> Box | Ball:
        body = x.body
        contrast = self.contrast * (
            jnp.ones_like(body.volume) if body.contrast is None else body.contrast
        )
        kept = contrast if with_contrast or x.strength is not None else None
        if isinstance(body, Ball):
            return Ball(
                self.origin[None] + self.length * body.centre, self.length * body.radius, kept
            )
        lower, upper = (self.origin[None] + self.length * end for end in (body.lower, body.upper))
        return Box(lower, upper, kept)


def summarise(
    x: Unknowns,
    error: Callable[[Unknowns], Float[Array, "pairs"]],
    problem: Problem,
    region: Box,
    units: Units,
    stated: Array,
    earlier: Array,
    with_contrast: bool,
) -> Result[Any]:
    """`stated` is the noise of the weighted error, or 0; `earlier` is the status so far."""
    x = pick(x, jnp.argsort(x.centre[:, 0]))
    value = _inside(units.outward(x, with_contrast), region)
    x, units, body = jax.lax.stop_gradient((x, units, value))
    vector, unravel = ravel_pytree(x)

    def described(vector: Array) -> tuple[Any, Any]:
        moved = unravel(vector)
        # Relative changes, since the square of a volume in any units may overflow.
        volume = moved.body.volume / x.body.volume
        strength = volume if moved.strength is None else moved.strength / x.strength
        outputs = error(moved), deviations(moved).ravel()
        return (
            outputs,
            (units.outward(moved, with_contrast), moved.centre, volume, strength),
        ), outputs

    ((jacobian, prior), gradients), (errors, _) = jax.jacfwd(described, has_aux=True)(vector)
    eps = float(jnp.finfo(vector.dtype).eps)
    spare = len(errors) - len(vector)
    estimated = jnp.linalg.norm(errors) / max(spare, 1) ** 0.5
    noise = jnp.maximum(jnp.where(stated > 0, stated, estimated if spare else 1), eps)
    root, condition = covariance_root(jnp.concatenate([jacobian, noise * prior]))
    std, centre_std, volume_std, strength_std = jax.tree.map(
        lambda gradient: noise * jnp.linalg.norm(gradient @ root, axis=-1), gradients
    )
    known = jax.tree.map(lambda spread, size: spread < _VALID * size, std, _sizes(body))

    misfit = jnp.sqrt(jnp.mean((errors / problem.weights) ** 2))
    # By how many standard deviations the data would move the body, were there no walls.
    pull = jnp.linalg.norm(errors @ jacobian @ root) / noise
    outside = (protrusion(x, problem.region).max() > 100 * eps) & (pull > 6)
    poor = jnp.where(stated > 0, estimated > 3 * noise + 64 * eps, misfit > 0.5)
    all_known = jnp.stack([flags.all() for flags in jax.tree.leaves(known)]).all()
    lost = (stated < 64 * eps) & (estimated < 64 * eps) & ~all_known
    unusable = (earlier != 0) & (earlier != Status.NOT_CONVERGED.value)
    status = first_failure(
        (outside & ~unusable, Status.INFEASIBLE),
        (poor & ~unusable, Status.POOR_FIT),
        (lost & ~unusable, Status.UNDETERMINED if eps < 1e-10 else Status.PRECISION_LOST),
        otherwise=earlier,
    )
    valid = jax.tree.map(lambda flags: flags & (earlier == 0) & ~outside & ~poor, known)
    strength = body.volume if body.contrast is None else body.volume * body.contrast
    stats = {
        "centre_std": centre_std * units.length,
        "volume_std": volume_std * body.volume,
        "strength": strength,
        "strength_std": strength_std * jnp.abs(strength),
    }
    if len(x.centre) == 1:
        value, valid, std, stats = jax.tree.map(lambda leaf: leaf[0], (value, valid, std, stats))
    return Result(value, status, valid, std, stats | {"misfit": misfit, "condition": condition})


def _sizes(body: Box | Ball) -> Box | Ball:
    """What the std of each field is compared with."""
    contrast = None if body.contrast is None else jnp.abs(body.contrast)
    if isinstance(body, Box):
        return Box(body.sides, body.sides, contrast)
    return Ball(jnp.broadcast_to(body.centre[:, 2:], body.centre.shape), body.radius, contrast)


def _inside(body: Box | Ball, region: Box) -> Box | Ball:
    """Remove the little by which the walls of the fit give way."""

    def clip(points: Array, margin: Array | float = 0.0) -> Array:
        lower, upper = region.lower[None] + margin, region.upper[None] - margin
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))

    if isinstance(body, Box):
        return body.replace(lower=clip(body.lower), upper=clip(body.upper))
    radius = jnp.minimum(body.radius, region.sides.min() / 2)
    return body.replace(centre=clip(body.centre, radius[:, None]), radius=radius)
