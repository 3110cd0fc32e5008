"""From reflection responses to vp, vs and density, with no starting model."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_finite, first_failure, report, until_first_false
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core._series import fast_length
from jaxinv.core.result import Result, Status
from jaxinv.elastic._medium import MAX_SPEED_RATIO, Material, Medium, checked_top, is_physical
from jaxinv.elastic._modelling import _interface
from jaxinv.elastic._modelling._forward import checked_wavelet
from jaxinv.elastic._modelling._matrix import Matrix
from jaxinv.elastic._modelling._surface import require_descent
from jaxinv.elastic._responses import PLACES, checked_data, checked_noise, is_liquid
from jaxinv.elastic._stripping import (
    _continuation,
    _doubted,
    _record,
    _sea_floor,
    _strip,
    _turning,
    _uncertainty,
    _update,
)

# Spectra are damped by exp(−this) over a period. Only a division by them wraps round.
_DAMPING = {"waves": 0.0, "riccati": 3.0, "overburden": 9.0}
# A reading feels about this many samples after its own time.
_LOOKAHEAD = 2
# `valid` ends where the noise gives a value this relative std, so that two of them are 10%.
_LARGEST_STD = 0.05
# Shear waves slower than this share of vp are judged as if they were not, as vs may pass zero.
_SLOWEST_SHEAR = 0.4


class _Plan(NamedTuple):
    """The static choices."""

    responses: tuple[str, ...]
    kind: str
    layers: int
    free_surface: bool
    sharp_floor: bool

    @property
    def reflections(self) -> int:
        """How many of PP, PS and SS are read."""
        return min(len(self.responses), 3)


def invert(
    traces: ArrayLike,
    slowness: ArrayLike,
    *,
    dt: ArrayLike,
    top_vp: ArrayLike,
    top_vs: ArrayLike,
    top_density: ArrayLike,
    dz: ArrayLike,
    layers: int,
    responses: Sequence[str] | None = None,
    method: str = "waves",
    free_surface: bool = False,
    sea_floor: str | None = None,
    max_condition: ArrayLike = 1000.0,
    wavelet: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Recover vp, vs and density by layer stripping (Yagle 1985, chapter 6).

    The waves are carried down with exact delays and interface coefficients. At each depth the first
    arrivals give r_pp, r_ps and r_ss, and so the material below; several slownesses are combined by
    least squares. The data are impulse responses, low-passed by any zero-phase filter of unit area,
    and the profile is as smooth as they are. The cost grows as the square of the record's length.

    Args:
        traces: As `forward` returns them, `[slowness, 2, 2, time]`, or `[slowness, time]` for PP.
        slowness: The horizontal slowness of each.
        dt: The sample interval.
        top_vp: The P speed at the surface.
        top_vs: The S speed at the surface; zero for water.
        top_density: The density at the surface.
        dz: The thickness of the layers returned. It only samples the profile, at their middles.
        layers: How many layers to return, counting the half-space. The first is the top material.
        responses: Those to use, each named for the wave sent down and then the one recorded. With
            "pp", "ss" and "ps" or "sp" or both, one slowness is enough. `("pp", "ps")` takes two or
            more, and `("pp",)` three or more. By default all that `traces` and `top_vs` allow.
        method: "waves" carries the upgoing and downgoing waves. "riccati" carries their ratio
            (dynamic deconvolution), and needs SS.
        free_surface: Whether the data hold the multiples of a free surface.
        sea_floor: Under water: "sharp" takes the first strong arrival as a step from liquid to
            solid, and "gradual" lets vs grow from zero. By default "sharp" if `top_vs` is a
            concrete zero; name it, and `responses`, if `top_vs` is traced.
        max_condition: The largest condition number of the step from coefficients to material.
        wavelet: The source, with any low cut of the sensor: of odd length, with time zero at its
            centre. It is removed by Wiener's deconvolution, in O(n³), and `std` counts what it
            does not carry. Without low frequencies `valid` soon ends: use `fit`.
        noise: The standard deviation of a sample: one number, or one for each slowness or trace.
            By default, and where it is plainly understated, it is measured near the Nyquist
            frequency. Zero declares the data exact.
        noise_correlation: The length L, in samples, of the noise's correlation exp(−lag / L).
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of the source's phase, in degrees.
        top_std: The relative error of each of the three values at the top. Each of these last
            three doubts repeats the descent: twice, or six times for the top.

    Returns:
        The medium and its `std`, which covers the noise, the blur of interfaces and the declared
        doubts. `valid` ends where the noise alone gives vp, vs or density a `std` of 5%. `stats`
        has the `condition` of each layer, the `noise` in use, and the `depth` that stripping
        reached. If that is too shallow, the status is `TURNING_POINT`, `INSEPARABLE`,
        `RECORD_TOO_SHORT`, `BREAKDOWN` or `NON_FINITE`, and the last material found fills the
        remaining layers. Band-passed data with no `wavelet` are `UNDETERMINED`.
    """
    _checks.one_of("method", method, ("waves", "riccati"))
    top_vs = _checks.as_real("top_vs", top_vs, ndim=0)
    data = _checks.as_series("traces", traces)
    traces, slowness, names = checked_data(data, slowness, responses, top_vs)
    top = checked_top(top_vp, top_vs, top_density, traces.dtype)
    _check_data_set(names, len(slowness), method)
    if sea_floor is not None:
        _checks.one_of("sea_floor", sea_floor, ("sharp", "gradual"))
        _checks.require("top_vs", top.vs, lambda vs: vs == 0, "zero above a sea_floor")
        if names != ("pp",):
            raise ValueError(f"sea_floor needs responses=('pp',), not {names}.")
    require_descent(slowness, top)
    plan = _Plan(
        responses=names,
        kind="overburden" if names == ("pp",) else method,
        layers=_checks.count("layers", layers),
        free_surface=bool(free_surface),
        sharp_floor=sea_floor == "sharp" or (sea_floor is None and is_liquid(top.vs)),
    )
    numbers = {"dt": dt, "dz": dz, "max_condition": max_condition}
    checked = [
        _checks.positive_number(name, value, traces.dtype) for name, value in numbers.items()
    ]
    if noise is not None:
        _checks.non_negative("noise", noise)
        if _checks.as_real("noise", noise).ndim >= data.ndim:
            raise ValueError("noise must be one number, or one for each slowness or trace.")
        noise = checked_noise(noise, data, names)[..., 0]
    doubts = checked_doubts(
        data.dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    wavelet = checked_wavelet(wavelet, data.dtype)
    if wavelet is not None:
        _checks.require("wavelet's peak", jnp.abs(wavelet).max(), lambda x: x > 0, "above 0")
    return report(_invert(plan, traces, slowness, top, wavelet, noise, doubts, *checked))


def _check_data_set(names: tuple[str, ...], slownesses: int, method: str) -> None:
    complete = len(names) > 2 and {"pp", "ss"} <= set(names)
    least = 1 if complete else {("pp",): 3, ("pp", "ps"): 2}.get(names)
    if least is None:
        raise ValueError(
            f"responses must be ('pp',), ('pp', 'ps'), or 'pp' and 'ss' with a converted wave, not "
            f"{names}. fit takes any subset."
        )
    if slownesses < least:
        raise ValueError(f"slowness needs {least} or more values for responses {names}.")
    if method == "riccati" and not complete:
        raise ValueError(f"method='riccati' needs PP, PS and SS, but responses are {names}.")


@partial(_sharding.jit, static_argnums=0)
def _invert(
    plan: _Plan,
    traces: Float[Array, "slowness response time"],
    slowness: Array,
    top: Material,
    wavelet: Array | None,
    noise: _record.Levels | None,
    doubts: Doubts,
    dt: Array,
    dz: Array,
    max_condition: Array,
) -> Result[Medium]:
    # Traced arguments could not be checked. Physical ones stand in for those that are wrong.
    physical = is_physical(top) & jnp.isfinite(dt + dz + slowness.sum()) & (dt > 0) & (dz > 0)
    physical &= (top.vs == 0) if plan.sharp_floor else (top.vs > 0) | (plan.kind == "overburden")
    physical &= doubts.physical & all_finite(noise, wavelet) & (noise is None or (noise >= 0).all())
    noise, doubts, wavelet = jax.tree.map(
        lambda leaf: jnp.where(physical, leaf, 1), (noise, doubts, wavelet)
    )
    top = Material(*(jnp.where(physical, x, y) for x, y in zip(top, (1, 0.5, 1), strict=True)))
    dt, dz = jnp.where(physical, dt, 1), jnp.where(physical, dz, 1)
    descends = physical & _descends(slowness, top)

    record = _record.read(traces, wavelet, noise, doubts)
    strongest = _turning.strongest_arrival(record.traces)
    too_strong = ~record.usable.all() | (strongest.amplitude > _record.LARGEST_ARRIVAL)

    unit_length = top.vp * dt
    depths = (jnp.arange(plan.layers, dtype=dz.dtype) + 0.5).at[0].set(0) * dz
    period = fast_length(2 * traces.shape[-1] + 192)
    angle = 2 * np.pi * np.arange(period // 2 + 1) - 1j * _DAMPING[plan.kind]
    cycles = jnp.asarray(angle / (2 * np.pi * period), jnp.result_type(dt, jnp.complex64))

    def descend(traces: Array, top: Material) -> _strip.Descent:
        middles, descends = depths / (top.vp * dt), physical & _descends(slowness, top)
        survey = _strip.Survey(
            slowness=jnp.where(descends, slowness * top.vp, 0),
            cycles=cycles,
            goal=middles[-1],
            record=(record.usable.sum() - _LOOKAHEAD).astype(dt.dtype),
            turning_time=strongest.turning_time,
            max_condition=max_condition,
        )
        status = first_failure((~physical, Status.NOT_PHYSICAL), (~descends, Status.TURNING_POINT))
        return _descend(plan, traces, survey, top.vs / top.vp, status, middles)

    found, doubted = _doubted.with_spread(descend, record.traces, top, doubts)

    reaches = (found.middles <= found.nodes.reached) & physical
    vp, vs, density = _update.to_material(found.unknowns)
    # A ramp may overshoot what is physical on its way to a material that is.
    vs, possible = jnp.minimum(vs, 0.999 * MAX_SPEED_RATIO * vp), vs < 0.999 * MAX_SPEED_RATIO * vp
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~all_finite(traces), Status.NON_FINITE),
        (too_strong & ~reaches.all(), Status.BREAKDOWN),
        (~descends | jnp.isfinite(strongest.turning_time).any(), Status.TURNING_POINT),
        (record.band_passed, Status.UNDETERMINED),
        (reaches.all(), Status.OK),
        otherwise=found.status,
    )

    from_noise, std = _uncertainty.of_profile(
        found, record, plan.responses, doubted, dz / unit_length
    )
    sizes = jnp.stack([vp, jnp.maximum(vs, _SLOWEST_SHEAR * vp), density])
    above_noise = until_first_false((from_noise < _LARGEST_STD * sizes).all(axis=0))
    valid = reaches & possible & above_noise & ~(record.band_passed & (depths > 0))

    def to_medium(thickness: Array, vp: Array, vs: Array, density: Array) -> Medium:
        layers = jnp.full(plan.layers - 1, thickness)
        return Medium(layers, vp * top.vp, vs * top.vp, density * top.density)

    stats = {"condition": found.condition, "depth": found.nodes.reached * unit_length}
    stats["noise"] = safe_sqrt(jnp.mean(record.noise.std**2))
    return Result(to_medium(dz, vp, vs, density), status, valid, to_medium(0 * dz, *std), stats)


def _descends(slowness: Array, top: Material) -> Array:
    return jnp.abs(slowness).max() * top.vp < 1


def _descend(
    plan: _Plan,
    traces: Array,
    survey: _strip.Survey,
    speed_ratio: Array,
    status: Array,
    middles: Float[Array, "layers"],
) -> _strip.Descent:
    if plan.sharp_floor:
        traces = _sea_floor.low_pass(traces, 2 * (len(survey.cycles) - 1))
    surface = _at_surface(plan, traces, survey, speed_ratio, status)
    start = _sea_floor.cross(surface, survey, traces[:, 0]) if plan.sharp_floor else surface
    profile, status = _strip.descend(start, survey, count=plan.reflections, steps=traces.shape[-1])
    nodes = _strip.nodes(surface, start, profile)
    # It includes the step that failed, which may show why.
    step = jnp.minimum(jnp.searchsorted(nodes.depth[1:], middles), profile.sound.sum())
    return _strip.Descent(
        middles=middles,
        unknowns=nodes.at(middles, nodes.unknowns, surface.unknowns),
        condition=jnp.take(profile.condition, step, mode="clip"),
        nodes=nodes,
        top=surface.unknowns,
        slowness=survey.slowness,
        first_time=start.p_time,
        status=status,
    )


def _at_surface(
    plan: _Plan, traces: Array, survey: _strip.Survey, speed_ratio: Array, status: Array
) -> _strip.Front:
    period = 2 * (len(survey.cycles) - 1)
    damping = np.exp(-_DAMPING[plan.kind] / period * np.arange(traces.shape[-1]))
    spectra = jnp.fft.rfft(traces * damping.astype(traces.dtype)[None, None], period)
    given = dict.fromkeys(PLACES, jnp.zeros_like(spectra[:, 0]))
    given.update(zip(plan.responses, spectra.swapaxes(0, 1), strict=True))
    if len(plan.responses) == 3:  # reciprocity supplies the other converted wave
        given["ps"] = given["sp"] = given[plan.responses[1]]

    one = jnp.ones_like(speed_ratio)
    top = Material(one, speed_ratio, one)
    mirror = _interface.free_surface_reflection(top, survey.slowness[:, None], evanescent=False)
    mirror = mirror * float(plan.free_surface)
    field = _continuation.at_surface(plan.kind, plan.reflections, Matrix(**given), mirror)
    return _strip.Front(
        field, _update.to_unknowns(top), 0 * one, 0 * one, 0 * survey.slowness, status
    )
