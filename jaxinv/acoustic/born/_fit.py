"""From the Born image to the exact layers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic.born._forward import Field, Medium, scattered
from jaxinv.acoustic.born._invert import Survey, checked_data, kernels
from jaxinv.core import _checks, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status

# Of each interface, in any order: its two-way time, and its jumps in log speed and in damping.
# Time and damping are scaled by the band's mean angular frequency, so all are alike in size.
Interfaces = Float[Array, "3 interfaces"]

_DEPTHS_PER_FREQUENCY = 12
_POOR_MISFIT = 3.0  # in units of the noise


def fit(
    field: ArrayLike,
    frequency: ArrayLike,
    *,
    layers: int,
    top_speed: ArrayLike,
    top_damping: ArrayLike = 0.0,
    corners: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Result[Medium]:
    """The thickness, speed and damping of each layer, by least squares on the exact model.

    It needs no start. Each interface in turn is put at the strongest peak of the Born reflectivity
    of what is still unexplained, and all are refitted, so multiples are not taken for layers.
    Interfaces less than about half a period apart may be missed. The damping of the half-space
    shows only in the phase of one echo, and is weakly determined.

    `layers` counts the top layer and the half-space. The other arguments are those of `invert`.
    Without `noise`, it is estimated from the residual; with it, a misfit of more than three times
    as much is a `POOR_FIT`.
    """
    field, survey, noise = checked_data(field, frequency, top_speed, top_damping, corners, noise)
    unknowns = 3 * (_checks.count("layers", layers, least=2) - 1)
    if 2 * len(field) <= unknowns:
        raise ValueError(f"layers is {layers}, too many for {len(field)} frequencies.")
    return report(_fit(field, survey, noise, layers))


@functools.partial(jax.jit, static_argnames="layers")
def _fit(field: Field, survey: Survey, noise: Array | None, layers: int) -> Result[Medium]:
    finite, physical = jnp.isfinite(field).all(), survey.physical
    field, survey = jnp.where(finite & physical, field, 0), survey.or_harmless()
    start = _start(*jax.lax.stop_gradient((field, survey)), layers - 1)

    def below_top(unknown: Any, speed: Array, damping: Array) -> Medium:
        thickness, *rest = unknown
        return Medium(thickness, jnp.insert(rest[0], 0, speed), jnp.insert(rest[1], 0, damping))

    def residual(unknown: Any, _: None) -> Field:
        medium = below_top(unknown, survey.speed, survey.damping)
        return survey.band * scattered(medium, survey.frequency) - field

    unknown = (start.thickness, start.speed[1:], start.damping[1:])
    lowest = (0.0, 1e-3 * jax.lax.stop_gradient(survey.speed), 0.0)
    found = marquardt.solve(residual, unknown, bounds=(lowest, None), noise=noise)

    misfit = found.stats["misfit"]
    floor = jnp.finfo(misfit.dtype).eps ** 0.5 * jnp.abs(field).max()
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (noise is not None and misfit > _POOR_MISFIT * noise + floor, Status.POOR_FIT),
        otherwise=found.status,
    )
    zero = jnp.zeros_like(misfit)
    value, std = (
        below_top(found.value, survey.speed, survey.damping),
        below_top(found.std, zero, zero),
    )
    valid = (status == Status.OK.value) & (std.speed < 0.25 * value.speed)
    stats = {name: found.stats[name] for name in ("misfit", "steps", "condition")}
    return Result(value, status, valid, std, stats)


def _start(field: Field, survey: Survey, count: int) -> Medium:
    omega = 2 * jnp.pi * (survey.band @ survey.frequency) / survey.band.sum()
    depths = survey.reach * jnp.linspace(
        0, 1, _DEPTHS_PER_FREQUENCY * len(field), dtype=omega.dtype
    )
    # Without the gain that undoes damping, the strongest peak is also the most significant.
    weights_at = kernels(survey._replace(damping=jnp.zeros_like(omega)))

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
        image = jax.lax.map(lambda x: (weights_at(x)[1] @ rest).real, depths, batch_size=1024)
        peak = jnp.abs(image).argmax()
        time = 2 * omega * depths[peak] / survey.speed
        jump = 2 * jnp.arctanh(jnp.clip(image[peak], -0.9, 0.9))
        interfaces = interfaces.at[:2, index].set(jnp.stack([time, jump]))
        args = (jnp.arange(count) <= index, jnp.linalg.norm(rest))
        return marquardt.solve(residual, interfaces, args, scale=0.3, tolerance=1e-4).value

    interfaces = jax.lax.fori_loop(0, count, add_interface, jnp.zeros((3, count), omega.dtype))
    return _medium(interfaces, survey, omega)


def _medium(interfaces: Interfaces, survey: Survey, omega: Array) -> Medium:
    time, speed_jump, damping_jump = jnp.pad(
        interfaces[:, interfaces[0].argsort()], [(0, 0), (1, 0)]
    )
    speed = survey.speed * jnp.exp(jnp.cumsum(speed_jump))
    damping = survey.damping + omega * jnp.cumsum(damping_jump)
    return Medium(speed[:-1] * jnp.diff(time) / (2 * omega), speed, damping)
