"""Plane-wave traces to speed and density, directly."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique import _arguments
from jaxinv.acoustic.oblique._marching import march
from jaxinv.acoustic.oblique._mass_depth import mass_depth
from jaxinv.acoustic.oblique._precursor import remove_precursors
from jaxinv.acoustic.oblique._strip import resolution, strip
from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status

# A speed or a density whose relative standard deviation exceeds this is not valid.
LARGEST_ERROR = 0.25


class Setting(NamedTuple):
    dt: Float[Array, ""]
    top_speed: Float[Array, ""]
    top_density: Float[Array, ""]
    dz: Float[Array, ""]


def invert(
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    dz: ArrayLike,
    layers: int,
    noise: ArrayLike | None = None,
    free_surface: bool = False,
    method: str = "mass_depth",
    update: str = "discrete",
    threshold: bool = True,
) -> Result[Medium]:
    """Speed and density from the impulse responses at two or more slownesses, with no start.

    Each trace is stripped to its impedance Z = ρc / cos(angle). At equal mass depth ∫Z dτ,

        1/Z² = 1/(ρc)² − p²/ρ²

    is a straight line in p², fitted by weighted least squares. A slowness is dropped below the
    depth where it turns, and the others carry on.

    Args:
        traces: Impulse responses. They may be low-passed by any zero-phase filter of unit sum,
            which need not be known. Data without their low frequencies need `fit`.
        slowness: Of each trace, in any order.
        dt: The sample interval.
        top_speed: In the layer that holds the source and receiver.
        top_density: In the same layer.
        dz: The thickness of the layers returned. Each takes the value at its middle, so it need
            not match the true layers.
        layers: How many to return, counting the half-space.
        noise: The standard deviation of a sample: one number, or one for each trace.
        free_surface: Whether the traces hold the multiples of a free surface.
        method: "mass_depth", or "marching" for the recursion of Yagle (1985). That predicts the
            arrival from each multiple of `dz`, so it needs the true interfaces to lie there.
        update: For "marching": "discrete", exact at a jump, or "continuous", first order in it.
        threshold: Whether to zero the reflections that `noise` could explain.

    Returns:
        The medium, with `valid` for each layer: false where fewer than two slownesses remain, or
        where `std` exceeds a quarter of the value. `std` covers the noise, the scatter about the
        line, and how much the profile changes within its resolution and the error of its depth.
        `stats` has `used` and `turned`, as [slowness, layer]; `width`, the resolution in samples;
        and `condition`, by which the angles amplify an error of impedance in the top layer.
    """
    traces, slowness = _arguments.traces_and_slowness(traces, slowness, top_speed)
    _checks.one_of("method", method, ("mass_depth", "marching"))
    _checks.one_of("update", update, ("discrete", "continuous"))
    if update != "discrete" and method != "marching":
        raise ValueError(f"update={update!r} needs method='marching'.")
    if traces.shape[-1] < 2:
        raise ValueError(f"traces needs at least two samples, but has shape {traces.shape}.")
    result = invert_checked(
        traces,
        slowness,
        checked_setting(traces, dt=dt, top_speed=top_speed, top_density=top_density, dz=dz),
        None if noise is None else _arguments.noise_per_trace(noise, traces),
        layers=_checks.count("layers", layers),
        free_surface=bool(free_surface),
        method=method,
        update=update,
        threshold=bool(threshold),
    )
    return report(result)


def checked_setting(data: Array, **numbers: ArrayLike) -> Setting:
    return Setting(**{n: _arguments.positive_number(n, v, data.dtype) for n, v in numbers.items()})


@functools.partial(
    jax.jit, static_argnames=["layers", "free_surface", "method", "update", "threshold"]
)
def invert_checked(
    traces: Float[Array, "slowness time"],
    slowness: Float[Array, "slowness"],
    setting: Setting,
    noise: Float[Array, "slowness"] | None,
    *,
    layers: int,
    free_surface: bool,
    method: str = "mass_depth",
    update: str = "discrete",
    threshold: bool = False,
) -> Result[Medium]:
    physical = _arguments.all_positive(*setting, 1 - jnp.abs(slowness * setting.top_speed))
    if noise is not None:
        physical &= (jnp.isfinite(noise) & (noise >= 0)).all()
    dt, top_speed, top_density, dz = (jnp.where(physical, number, 1) for number in setting)
    sine = jnp.abs(jnp.where(physical, slowness, 0)) * top_speed
    order = jnp.argsort(sine)
    sine, traces = sine[order], traces[order]
    noise = None if noise is None else jnp.where(physical, noise[order], 0)

    step = dz / (top_speed * dt / 2)
    marching = method == "marching"
    stripped = strip(
        traces,
        noise,
        free_surface=free_surface,
        threshold=threshold and not marching,
        sharpen=not marching,
    )
    if marching:
        profile = march(
            stripped, sine, step, noise if threshold else None, layers=layers, update=update
        )
    else:
        depths = (jnp.arange(layers, dtype=step.dtype) + 0.5) * step
        profile = mass_depth(*remove_precursors(traces, stripped, sine), sine, depths)

    apart = separable(sine)
    reached = until_first_false(profile.used.sum(axis=0) >= 2)
    stop = jnp.argmin(reached)
    broken = profile.broken[:, stop]
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~jnp.isfinite(traces).all(), Status.NON_FINITE),
        (~apart, Status.INSEPARABLE),
        (reached[-1], Status.OK),
        (profile.turned[:, stop].any(), Status.TURNING_POINT),
        (~broken.any(), Status.RECORD_TOO_SHORT),
        (marching, Status.BREAKDOWN),
        otherwise=jnp.where(broken, stripped.status, Status.OK.value).max(),
    )
    known = physical & apart & reached & profile.physical
    # Where nothing is known, the value is in doubt by as much as itself.
    errors = jnp.where(known[None] & (profile.errors < 1), profile.errors, 1)
    medium = Medium(
        jnp.full(layers - 1, dz), top_speed * profile.speed, top_density * profile.density
    )
    std = Medium(0 * medium.thickness, medium.speed * errors[0], medium.density * errors[1])
    tangent = _squared_tangent(sine)
    stats = {
        "used": profile.used[jnp.argsort(order)],
        "turned": profile.turned[jnp.argsort(order)],
        "width": resolution(stripped.width),
        "condition": 1 / jnp.maximum(jnp.std(tangent) * len(sine) ** 0.5, 1e-15),
    }
    valid = (errors < LARGEST_ERROR).all(axis=0)
    return Result(medium, status, valid, *jax.lax.stop_gradient((std, stats)))


def separable(sine: Float[Array, "slowness"]) -> Bool[Array, ""]:
    """Whether the angles differ enough: δ ln Z = δ ln ρc + tan²(angle)·δ ln c."""
    tangent = _squared_tangent(sine)
    return jnp.ptp(tangent) > jnp.maximum(0.05 * tangent.max(), 0.003)


def _squared_tangent(sine: Array) -> Array:
    return sine**2 / (1 - sine**2)
