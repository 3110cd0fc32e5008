"""A start for the fit, by matching pursuit on the Born image."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic.born._forward import Field, Medium, scattered
from jaxinv.acoustic.born._invert import Survey, kernels
from jaxinv.core import _flat
from jaxinv.core.marquardt._model import least_squares

# Of each interface, in any order: its two-way time, and its jumps in log speed and in damping.
# Time and damping are scaled by the band's mean angular frequency, so all are alike in size.
Interfaces = Float[Array, "3 interfaces"]

_DEPTHS_PER_FREQUENCY = 12  # at least 12 to a cycle of the band's width
_STRONGEST = 0.9  # the largest reflection coefficient that a peak is taken for
_FIRST_STEP = 0.3  # a twentieth of a cycle in time
_TOLERANCE = 1e-4  # the fit itself converges further


def pursue(field: Field, survey: Survey, count: int) -> Medium:
    """Put each interface at the strongest peak of what is still unexplained, and refit all."""
    omega = 2 * jnp.pi * (survey.band @ survey.frequency) / survey.band.sum()
    side = math.isqrt(_DEPTHS_PER_FREQUENCY * len(field)) + 1
    depths = survey.reach * jnp.linspace(0, 1, side**2, dtype=omega.dtype)
    # Without the gain that undoes damping, the strongest peak is also the most significant.
    at_top = kernels(survey._replace(damping=jnp.zeros_like(omega)))(depths[0])[1]
    # Each depth is a coarse step plus a fine one, so the image is a product of two small matrices.
    coarse, fine = (
        jnp.exp(4j * jnp.pi / survey.speed * jnp.outer(steps, survey.frequency))
        for steps in (depths[::side], depths[:side])
    )

    def misfit(interfaces: Interfaces, active: Bool[Array, "interfaces"]) -> Field:
        medium = _medium(interfaces * active[None], survey, omega)
        return field - survey.band * scattered(medium, survey.frequency)

    def residual(interfaces: Interfaces, args: Any) -> tuple[Field, Array, Array]:
        active, size = args
        # While echoes are missing, damping would stand in for them, so it is held back.
        unused = jnp.where(active[None], 0, interfaces)
        return misfit(interfaces, active), size * interfaces[2], size * unused

    def add_interface(index: Array, interfaces: Interfaces) -> Interfaces:
        rest = misfit(interfaces, jnp.arange(count) < index)
        image = ((coarse * (at_top * rest)[None]) @ fine.T).real.ravel()
        peak = jnp.abs(image).argmax()
        time = 2 * omega * depths[peak] / survey.speed
        jump = 2 * jnp.arctanh(jnp.clip(image[peak], -_STRONGEST, _STRONGEST))
        interfaces = interfaces.at[:2, index].set(jnp.stack([time, jump]))
        args = (jnp.arange(count) <= index, jnp.linalg.norm(rest))

        def rows(x: Array) -> Array:
            return _flat.flatten(residual(x.reshape(interfaces.shape), args))

        found = least_squares(
            lambda x: (*_flat.with_jacobian(rows, x), None),
            interfaces.ravel(),
            method="dense",
            scale=jnp.full(interfaces.size, _FIRST_STEP, omega.dtype),
            tolerance=_TOLERANCE,
        )
        return found.x.reshape(interfaces.shape)

    interfaces = jax.lax.fori_loop(0, count, add_interface, jnp.zeros((3, count), omega.dtype))
    return _medium(interfaces, survey, omega)


def _medium(interfaces: Interfaces, survey: Survey, omega: Array) -> Medium:
    time, speed_jump, damping_jump = jnp.pad(
        interfaces[:, interfaces[0].argsort()], [(0, 0), (1, 0)]
    )
    speed = survey.speed * jnp.exp(jnp.cumsum(speed_jump))
    damping = survey.damping + omega * jnp.cumsum(damping_jump)
    return Medium(speed[:-1] * jnp.diff(time) / (2 * omega), speed, damping)
