"""Plane-wave traces to speed and density, directly."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique import _arguments, _doubts
from jaxinv.acoustic.oblique._line import Profile
from jaxinv.acoustic.oblique._marching import march
from jaxinv.acoustic.oblique._mass_depth import mass_depth
from jaxinv.acoustic.oblique._precursor import remove_precursors
from jaxinv.acoustic.oblique._strip import Noise, Stripped, resolution, strip
from jaxinv.core import _checks, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._propagate import safe_sqrt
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
    wavelet: Float[ArrayLike, "taps"] | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Medium]:
    """Speed and density by layer stripping of plane-wave (τ-p) traces, with no start.

    Each trace is stripped to its impedance Z = ρc / cos(angle). At equal mass depth ∫Z dτ,

        1/Z² = 1/(ρc)² − p²/ρ²

    is a straight line in p², fitted by weighted least squares. A slowness is dropped below the
    depth where it turns, and the others carry on.

    Args:
        traces: `[slowness, time]`. Without a `wavelet` they are impulse responses, which may be
            low-passed by any zero-phase filter of unit sum. A low cut must be stated.
        slowness: The ray parameter sin(angle) / speed of each trace: two or more, in any order.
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
            Below a reflection that it misses, `std` includes its distance from "mass_depth".
        update: For "marching": "discrete", exact at a jump, or "continuous", first order in it.
        threshold: Whether to zero the reflections that `noise` could explain.
        wavelet: The source and the sensor's response together, of odd length with time zero at
            the centre. It is removed by damped least squares, in O(time³), and `std` counts what
            it does not carry. A Ricker wavelet leaves little that is `valid`: use `fit`.
        wavelet_std: The relative error of the source's strength. Like the next two, it widens
            `std` and leaves the value alone.
        phase_std: The error of the source's phase, in degrees.
        top_std: The relative error of `top_speed`, and of `top_density`.
        noise_correlation: The length L in samples of a correlation exp(−lag / L) of the noise.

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
    doubts = checked_doubts(
        traces.dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    if noise is None and doubts.noise_correlation is not None:
        raise ValueError("noise_correlation needs noise, the size of the errors in the traces.")
    result = _invert(
        traces,
        slowness,
        checked_setting(traces, dt=dt, top_speed=top_speed, top_density=top_density, dz=dz),
        None if noise is None else _arguments.noise_per_trace(noise, traces),
        _arguments.one_wavelet(wavelet, traces.dtype),
        doubts,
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
    _sharding.jit, static_argnames=["layers", "free_surface", "method", "update", "threshold"]
)
def _invert(
    traces: Float[Array, "slowness time"],
    slowness: Float[Array, "slowness"],
    setting: Setting,
    level: Float[Array, "slowness"] | None,
    wavelet: Float[Array, "taps"] | None,
    doubts: Doubts,
    **options: Any,
) -> Result[Medium]:
    noise = _doubts.described(level, doubts)
    if wavelet is not None:
        traces, noise = _doubts.impulse_responses(traces, wavelet, noise)
    setting = setting._replace(dt=jnp.where(doubts.physical, setting.dt, jnp.nan))

    def direct(traces: Array, factor: Array) -> Result[Medium]:
        moved = setting._replace(top_speed=setting.top_speed * factor)
        return invert_responses(traces, slowness, moved, noise, **options)

    cases, factors = _doubts.alternatives(traces, doubts)
    if len(cases) == 1:
        return direct(traces, factors[0])
    result, changes = first_and_changes(jax.vmap(direct)(cases, factors))
    return widened(result, _doubts.variance_of(changes, doubts))


def first_and_changes(
    results: Result[Medium],
) -> tuple[Result[Medium], Float[Array, "cases-1 2 layers"]]:
    """The first of a batch, and how ln speed and ln density differ from it in the others."""
    logs = jnp.log(jnp.stack([results.value.speed, results.value.density], axis=1))
    return jax.tree.map(lambda leaf: leaf[0], results), jax.lax.stop_gradient(logs[1:] - logs[:1])


def widened(result: Result[Medium], variance: Float[Array, "2 layers"]) -> Result[Medium]:
    """With this much more variance in ln speed and ln density."""
    std = cast(Medium, result.std)
    fields = jax.lax.stop_gradient(jnp.stack([result.value.speed, result.value.density]))
    errors = safe_sqrt((jnp.stack([std.speed, std.density]) / fields) ** 2 + variance)
    speed, density = jnp.minimum(errors, 1) * fields
    valid = result.valid & (errors < LARGEST_ERROR).all(axis=0)
    return dataclasses.replace(result, valid=valid, std=std.replace(speed=speed, density=density))


def invert_responses(
    traces: Float[Array, "slowness time"],
    slowness: Float[Array, "slowness"],
    setting: Setting,
    noise: Noise | None,
    *,
    layers: int,
    free_surface: bool,
    method: str = "mass_depth",
    update: str = "discrete",
    threshold: bool = False,
) -> Result[Medium]:
    physical = _arguments.all_positive(*setting, 1 - jnp.abs(slowness * setting.top_speed))
    if noise is not None:
        physical &= (jnp.isfinite(noise.summed) & (noise.summed >= 0)).all()
    dt, top_speed, top_density, dz = (jnp.where(physical, number, 1) for number in setting)
    sine = jnp.abs(jnp.where(physical, slowness, 0)) * top_speed
    order = jnp.argsort(sine)
    sine, traces = sine[order], traces[order]
    noise = jax.tree.map(lambda x: jnp.where(physical, x[order], 0), noise)

    step = dz / (top_speed * dt / 2)
    marching = method == "marching"
    stripped = strip(
        traces,
        noise,
        free_surface=free_surface,
        threshold=threshold and not marching,
        sharpen=not marching,
    )
    depths = (jnp.arange(layers, dtype=step.dtype) + 0.5) * step
    profile = mass_depth(*remove_precursors(traces, stripped, sine), sine, depths)
    if marching:
        level = noise.summed if noise and threshold else None
        profile = _marched(stripped, sine, step, level, update, check=profile)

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


def _marched(
    stripped: Stripped, sine: Array, step: Array, noise: Array | None, update: str, check: Profile
) -> Profile:
    """Marching's own errors hold only while it is exact. After that, `check` measures them."""
    profile, exact = march(stripped, sine, step, noise, layers=len(check.speed), update=update)
    apart = jnp.log(jnp.stack([profile.speed / check.speed, profile.density / check.density]))
    measured = jnp.hypot(
        jax.lax.stop_gradient(apart), jnp.where(check.physical[None], check.errors, 1)
    )
    exact &= update == "discrete"
    return profile._replace(errors=jnp.where(exact[None], profile.errors, measured))


def separable(sine: Float[Array, "slowness"]) -> Bool[Array, ""]:
    """Whether the angles differ enough: δ ln Z = δ ln ρc + tan²(angle)·δ ln c."""
    tangent = _squared_tangent(sine)
    return jnp.ptp(tangent) > jnp.maximum(0.05 * tangent.max(), 0.003)


def _squared_tangent(sine: Array) -> Array:
    return sine**2 / (1 - sine**2)
