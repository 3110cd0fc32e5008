"""The data of a body, by Gauss quadrature over it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._covariance import safe_sqrt
from jaxinv.lowfreq.inclusion import _kernel
from jaxinv.lowfreq.inclusion._bodies import Ball, Body, Box, Voxels, checked_body
from jaxinv.lowfreq.inclusion._kernel import Survey

Rule = tuple[Float[Array, "points 3"], Float[Array, "points"]]
ORDER = 16


def forward(
    body: Body | Sequence[Body],
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    order: int | None = None,
) -> Float[Array, "pairs"]:
    """f(x, y) = ∫ v(z) / (|x − z| |y − z|) d³z, equation (2) of Zou and Ramm (1991).

    With G the inverse distances from sensors to quadrature points, all pairs at once are
    G·diag(w)·Gᵀ. That needs concrete positions: traced ones are differentiable but slower.

    Args:
        body: A `Box`, a `Ball`, `Voxels`, or a list of them. Contrasts add where they overlap.
        sources: The surface position (x, y) of the source of each pair, as `[pairs, 2]`.
        receivers: That of its receiver.
        order: Gauss points along each axis. The default is 16 for a box or a ball, which is exact
            to rounding if no sensor is nearer than the body is wide, and 1 for each voxel.
    """
    several = isinstance(body, list | tuple)
    listed = list(body) if isinstance(body, list | tuple) else [body]
    if not listed:
        raise ValueError("body must hold at least one body.")
    bodies = [checked_body(f"body[{n}]" if several else "body", b) for n, b in enumerate(listed)]
    survey = _kernel.checked_survey(sources, receivers, jnp.result_type(*jax.tree.leaves(bodies)))
    return _forward(bodies, survey, None if order is None else _checks.count("order", order))


@functools.partial(_sharding.jit, static_argnames="order")
def _forward(bodies: list[Body], survey: Survey, order: int | None) -> Float[Array, "pairs"]:
    return functools.reduce(jnp.add, (response(body, survey, order) for body in bodies))


def response(
    body: Body, survey: Survey, order: int | None, like: Box | Ball | None = None
) -> Float[Array, "pairs"]:
    """A box's points are spaced as suits `like`, which by default is the box itself."""
    if isinstance(body, Voxels):
        return _kernel.apply(survey, *voxel_rule(body, order or 1))

    def rule(one: Box | Ball, like: Any) -> Rule:
        if isinstance(one, Box):
            points, weights = _box_rule(one, like, survey.sensors, order or ORDER)
        else:
            points, weights = _ball_rule(one, order or ORDER)
        return points, weights if one.contrast is None else one.contrast * weights

    like = body if like is None else like
    points, weights = (jax.vmap(rule) if body.centre.ndim == 2 else rule)(body, like)
    return _kernel.apply(survey, points.reshape(-1, 3), weights.ravel())


def gauss(order: int, like: Array) -> tuple[Float[Array, "order"], Float[Array, "order"]]:
    """The Gauss-Legendre rule on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return jnp.asarray((nodes + 1) / 2, like.dtype), jnp.asarray(weights / 2, like.dtype)


def grid(axes: Sequence[Array] | Array) -> Float[Array, "points 3"]:
    """Every combination of three lists of coordinates, the last varying fastest."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def voxel_rule(voxels: Voxels, order: int) -> Rule:
    nodes, weights = gauss(order, voxels.lower)
    shape = voxels.contrast.shape
    size = (voxels.upper - voxels.lower) / jnp.asarray(shape, nodes.dtype)
    corners = grid([jnp.arange(cells, dtype=nodes.dtype) for cells in shape])
    steps = (corners[:, None] + grid([nodes] * 3)[None]).reshape(-1, 3)
    share = size.prod() * grid([weights] * 3).prod(axis=1)
    return voxels.lower[None] + size[None] * steps, jnp.outer(voxels.contrast, share).ravel()


def _box_rule(box: Box, like: Box, sensors: Float[Array, "sensors 2"], order: int) -> Rule:
    # A sinh substitution draws the points towards the nearest sensor, where the kernel peaks. The
    # rule's error depends on it, so it is differentiated too.
    sensors = jnp.pad(sensors, ((0, 0), (0, 1)))
    gaps = sensors - jnp.clip(sensors, like.lower[None], like.upper[None])
    nearest = jnp.sum(gaps**2, axis=1).argmin()
    sides = jnp.where(like.sides > 0, like.sides, 1)
    focus = ((jnp.clip(sensors[nearest], like.lower, like.upper) - like.lower) / sides)[:, None]
    width = jnp.clip(safe_sqrt(jnp.sum(gaps[nearest] ** 2)) / sides, 0.01, 100)[:, None]
    first, last = jnp.arcsinh(-focus / width), jnp.arcsinh((1 - focus) / width)
    nodes, weights = gauss(order, sides)
    angle = first + (last - first) * nodes[None]
    shares = weights[None] * jnp.cosh(angle)
    points = box.lower[:, None] + box.sides[:, None] * (focus + width * jnp.sinh(angle))
    return grid(points), box.volume * grid(shares / shares.sum(axis=1, keepdims=True)).prod(axis=1)


def _ball_rule(ball: Ball, order: int) -> Rule:
    across, radial = np.polynomial.legendre.leggauss(2 * ((order + 1) // 2))
    heights, polar = np.polynomial.legendre.leggauss(order)
    turns = np.pi * (np.arange(order) + 0.5) / order
    # The radius runs across a whole diameter, so half a turn covers the ball.
    radius, cosine, azimuth = np.meshgrid(across, heights, turns, indexing="ij")
    sine = np.sqrt(1 - cosine**2)
    direction = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=-1)
    shares = radius**2 * np.outer(radial, polar)[..., None]
    unit = jnp.asarray((radius[..., None] * direction).reshape(-1, 3), ball.centre.dtype)
    weights = jnp.asarray(shares.ravel() / shares.sum(), unit.dtype)
    return ball.centre[None] + ball.radius * unit, ball.volume * weights
