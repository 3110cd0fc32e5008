"""Stripping where the speed varies: the program behind `speed` and `oblique`.

The march along ray tubes needs their geometry, which comes from the speed that it recovers. Each
rung of the ladder of gains therefore takes its geometry from the rung below.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lateral import _aperture, _arguments, _errors, _front, _ladder, _march

_RUNGS = 8
# The error of going from time to depth, over the second difference in depth. Linear interpolation
# accounts for a sixth; the rest was tuned on real logs.
_RESAMPLING = 0.4
_GRAZING = 0.95  # sin θ; beyond it, data cannot tell a wave that grazes from one that turns


class Survey(NamedTuple):
    """The positive numbers of a problem."""

    dx: Float[Array, ""]
    dz: Float[Array, ""]
    dt: Float[Array, ""]
    top_speed: Float[Array, ""]
    top_density: Float[Array, ""]
    known: dict[str, Float[Array, "x depth"]]  # "speed", "density" or neither


def checked_invert(
    traces: Float[Array, "angles x time"],
    slowness: Any,
    *,
    known: dict[str, Any],
    dz: Any,
    layers: int | None,
    recording: _errors.Recording,
    periodic: Any,
    on_rays: bool = False,
    **numbers: Any,
) -> Result[dict[str, Array]]:
    """Check the arguments, with dx, dt, top_speed and top_density as `numbers`, and invert."""
    dtype, (_, count, samples) = traces.dtype, traces.shape
    given = dict(zip(numbers, _arguments.as_positive(dtype, **numbers), strict=True))
    with _sharding.eagerly():
        dz = given["top_speed"] * given["dt"] / 2 if dz is None else dz
    (dz,) = _arguments.as_positive(dtype, dz=dz)
    known = {name: _checks.as_real(name, field, dtype) for name, field in known.items()}
    given_layers = [field.shape[-1] for field in known.values() if field.ndim]
    size = _checks.count("layers", [*given_layers, samples][0] if layers is None else layers)
    for name, field in known.items():
        _checks.positive(name, field)
        known[name] = _checks.broadcast(name, field, (count, size))
    return _invert(
        traces,
        _arguments.as_slowness(slowness, given["top_speed"]),
        Survey(dz=dz, known=known, **given),
        recording,
        periodic=_arguments.as_periodic(periodic),
        layers=size,
        all_layers=layers is not None,
        on_rays=on_rays,
    )


@functools.partial(_sharding.jit, static_argnames=["periodic", "layers", "on_rays"])
def _invert(
    traces: Float[Array, "angles x time"],
    slowness: Float[Array, "angles"],
    survey: Survey,
    recording: _errors.Recording,
    *,
    periodic: bool | None,
    layers: int,
    all_layers: ArrayLike,
    on_rays: bool,
) -> Result[dict[str, Array]]:
    """Speed and density as `[x, depth]`; or, `on_rays`, impedance as `[ray, time]`.

    If `all_layers` were asked for, a record that ends above the last is a failure.
    """
    method = functools.partial(_strip, slowness, survey, periodic, layers, all_layers, on_rays)
    return _errors.strip(method, traces, recording)


def _strip(
    slowness: Float[Array, "angles"],
    survey: Survey,
    periodic: bool | None,
    layers: int,
    all_layers: ArrayLike,
    on_rays: bool,
    traces: Float[Array, "angles x time"],
    finite: Bool[Array, "time"],
    variance: Float[Array, ""],
    top_factors: Float[Array, "2"],
) -> _errors.Stripped:
    survey, physical = _arguments.made_positive(survey)
    # A known density is relative to the top's, which therefore has no error.
    density_factor = 1 if "density" in survey.known else top_factors[1]
    survey = survey._replace(
        top_speed=survey.top_speed * top_factors[0], top_density=survey.top_density * density_factor
    )
    _, count, samples = traces.shape
    sine = jnp.abs(slowness) * survey.top_speed
    physical &= jnp.all(sine < 1)
    sine = jnp.where(sine < 1, sine, 0)
    separable = bool(survey.known) | (jnp.ptp(sine**2) > 1e-3)
    unit = survey.top_speed * survey.dt / 2
    dx, dz = survey.dx / unit, survey.dz / unit
    tops = {"speed": survey.top_speed, "density": survey.top_density}
    known = {name: jnp.log(field / tops[name]) for name, field in survey.known.items()}

    rungs, aperture = _climb(traces, sine, known, dx, dz, variance, periodic, layers)
    blend = _ladder.blend(rungs.logs, rungs.alive)
    log_speed, log_density = blend.of(rungs.logs)
    time, shift = jnp.split(blend.of(rungs.rays), 2)

    latest = time.max(axis=(0, 1))
    apart = _front.before_caustic(jax.lax.stop_gradient(log_speed), sine.max(), dx, dz)
    recorded = latest <= finite.sum() - 0.25
    steep = sine.max() * jnp.exp(log_speed.max(axis=0)) < jnp.maximum(
        _GRAZING, (1 + sine.max()) / 2
    )
    valid = until_first_false(physical & separable & blend.stable & apart & steep & recorded)
    end = jnp.minimum(valid.sum(), layers - 1)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~separable, Status.INSEPARABLE),
        (~finite.all(), Status.NON_FINITE),
        (valid.all() | (~recorded[end] & jnp.logical_not(all_layers)), Status.OK),
        (~recorded[end], Status.RECORD_TOO_SHORT),
        (~apart[end], Status.CAUSTIC),
        (~steep[end], Status.TURNING_POINT),
        (~rungs.reached[0, end], Status.BREAKDOWN),
        otherwise=Status.UNSTABLE.value,
    )
    stats = {
        "periodic": aperture.periodic,
        "gain": rungs.gain @ blend.weights,
        "disagreement": blend.disagreement,
        "time": time * survey.dt / 2,
    }
    value = {
        "speed": survey.top_speed * jnp.exp(log_speed),
        "density": survey.top_density * jnp.exp(log_density),
    }
    # A wave that turns comes back with a tail ahead of it, which biases every depth.
    valid = jnp.broadcast_to(valid & (status != Status.TURNING_POINT.value), (count, layers))
    stats = jax.lax.stop_gradient(stats)
    logs = jnp.pad(jnp.stack([log_speed, log_density]), [(0, 0), (0, 0), (1, 1)], "edge")
    lost = blend.unresolved(rungs.logs) + (_RESAMPLING * jnp.diff(logs, 2)) ** 2
    unresolved = dict(zip(value, lost, strict=True))
    if not on_rays:
        return _errors.Stripped(Result(value, status, valid, None, stats), unresolved, latest)
    fields = [value["speed"] * value["density"], unresolved["density"]]
    (impedance, lost), places, valid = _onto_rays(
        fields, valid, time[0], shift[0] / dx, survey, samples, aperture
    )
    result = Result({"impedance": impedance}, status, valid, None, stats | places)
    return _errors.Stripped(result, {"impedance": lost}, jnp.arange(samples))


class _Rung(NamedTuple):
    logs: Float[Array, "2 x depth"]  # of speed and density
    rays: Float[Array, "2*angles x depth"]  # the time of each angle, then its shift
    reached: Array  # by the march along the tubes, at each depth
    alive: Array
    gain: Float[Array, ""]


def _climb(
    traces: Float[Array, "angles x time"],
    sine: Float[Array, "angles"],
    known: dict[str, Array],
    dx: Float[Array, ""],
    dz: Float[Array, ""],
    variance: Float[Array, ""],
    periodic: bool | None,
    layers: int,
) -> tuple[_Rung, _aperture.Aperture]:
    _, count, samples = traces.shape
    cosine = jnp.sqrt(1 - sine**2)[:, None]  # a slanting wave's depth step is longer by 1/cos θ
    extended, aperture = _aperture.extend(traces, dx * cosine, variance, periodic)
    dx /= aperture.refinement[0]
    known = {n: _aperture.spread(field, aperture, extended.shape[1]) for n, field in known.items()}
    waves = jax.vmap(_march.surface_waves)(extended, dx * cosine)
    ceiling = jax.vmap(_ladder.ceiling, (0, None))(extended, variance).mean(axis=0)

    @jax.checkpoint
    def rung(stretch: Array, fraction: Array) -> tuple[Array, _Rung]:
        gain = fraction * ceiling
        tubes, got = jax.vmap(_march.strip, (0, 0, None, 0))(waves, dx * cosine, gain, stretch)
        fronts = _front.follow(tubes, sine, known, dx, dz, gain, layers)
        reached = jnp.all(
            got.all(1)[:, None] | (fronts.time.max(1) < got.sum(1)[:, None] - 0.25), 0
        )
        to_rays = functools.partial(_front.to_rays, samples=samples)
        stretch = jax.vmap(to_rays)(fronts.stretch[:, None], fronts.time, fronts.shift / dx)[:, 0]
        fields = [fronts.log_speed[None], fronts.log_density[None], fronts.time, fronts.shift]
        kept = jax.vmap(lambda f: _aperture.restrict(f, aperture, (count,)))(
            jnp.concatenate(fields)
        )
        return stretch, _Rung(kept[:2], kept[2:], reached, reached & fronts.alive, gain.max())

    # The first pass only finds a geometry for the second, which has the same gain.
    fractions = np.linspace(0, 1, _RUNGS, dtype=traces.dtype)
    rungs = jax.lax.scan(rung, jnp.ones_like(extended), np.insert(fractions, 0, 0))[1]
    return jax.tree.map(lambda field: field[1:], rungs), aperture


def _onto_rays(
    fields: list[Float[Array, "x depth"]],
    valid: Bool[Array, "x depth"],
    time: Float[Array, "x depth"],
    shift: Float[Array, "x depth"],
    survey: Survey,
    samples: int,
    aperture: _aperture.Aperture,
) -> tuple[list[Array], dict[str, Array], Bool[Array, "ray time"]]:
    """`fields` as `[ray, time]`, the x and depth of each value, and whether it is valid."""
    column, layer = np.indices(time.shape, time.dtype)
    stacked, count = jnp.stack([*fields, shift, survey.dz * (layer + 0.5)]), len(time)
    *fields, shift, depth = _front.to_rays(stacked, time, shift, samples)
    place = column[:, :1] - shift
    inside = aperture.periodic[0] | ((place > -0.05) & (place < count - 0.95))
    trusted = jnp.min(jnp.max(jnp.where(valid, time, 0), axis=1))
    valid = until_first_false(inside & (jnp.arange(samples)[None] + 0.25 < trusted))
    return fields, {"x": survey.dx * place, "depth": depth}, valid
