"""From reflection responses to vp, vs and density, with no starting model."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._series import fast_length
from jaxinv.core.result import Result, Status
from jaxinv.elastic._medium import MAX_SPEED_RATIO, Material, Medium, checked_top, is_physical
from jaxinv.elastic._modelling import _interface
from jaxinv.elastic._modelling._forward import checked_positive
from jaxinv.elastic._modelling._matrix import Matrix
from jaxinv.elastic._modelling._surface import require_descent
from jaxinv.elastic._responses import PLACES, checked_data, is_liquid
from jaxinv.elastic._stripping import _continuation, _sea_floor, _strip, _turning, _update

# Spectra are damped by exp(−this) over a period. Only a division by them wraps round.
_DAMPING = {"waves": 0.0, "riccati": 3.0, "overburden": 9.0}
# A reading feels about this many samples after its own time.
_LOOKAHEAD = 2
# No passive medium returns an arrival this strong, even under a free surface.
_LARGEST_ARRIVAL = 2.0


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

    Returns:
        The medium, with `valid` and `stats["condition"]` for each layer, and `stats["depth"]`, the
        depth that stripping reached. If that is too shallow, the status is `TURNING_POINT`,
        `INSEPARABLE`, `RECORD_TOO_SHORT`, `BREAKDOWN` or `NON_FINITE`, and the last material found
        fills the remaining layers.
    """
    _checks.one_of("method", method, ("waves", "riccati"))
    top_vs = _checks.as_real("top_vs", top_vs, ndim=0)
    traces, slowness, names = checked_data(traces, slowness, responses, top_vs)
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
    checked = [checked_positive(name, value, traces.dtype) for name, value in numbers.items()]
    return report(_invert(plan, traces, slowness, top, *checked))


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


@partial(jax.jit, static_argnums=0)
def _invert(
    plan: _Plan,
    traces: Float[Array, "slowness response time"],
    slowness: Array,
    top: Material,
    dt: Array,
    dz: Array,
    max_condition: Array,
) -> Result[Medium]:
    # Traced arguments could not be checked. Harmless ones stand in for those that are wrong.
    physical = is_physical(top) & jnp.isfinite(dt + dz + slowness.sum()) & (dt > 0) & (dz > 0)
    physical &= (top.vs == 0) if plan.sharp_floor else (top.vs > 0) | (plan.kind == "overburden")
    top = Material(*(jnp.where(physical, x, y) for x, y in zip(top, (1, 0.5, 1), strict=True)))
    dt, dz = jnp.where(physical, dt, 1), jnp.where(physical, dz, 1)
    descends = physical & (jnp.abs(slowness).max() * top.vp < 1)
    status = first_failure((~physical, Status.NOT_PHYSICAL), (~descends, Status.TURNING_POINT))

    samples = traces.shape[-1]
    finite = jnp.isfinite(traces).all()
    usable = until_first_false((jnp.abs(traces) < _LARGEST_ARRIVAL).all(axis=(0, 1)))
    traces = jnp.where(usable[None, None], traces, 0)

    strongest = _turning.strongest_arrival(traces)
    too_strong = ~usable.all() | (strongest.amplitude > _LARGEST_ARRIVAL)

    unit_length = top.vp * dt
    middles = (jnp.arange(plan.layers, dtype=dz.dtype) + 0.5).at[0].set(0) * dz / unit_length
    period = fast_length(2 * samples + 192)
    angle = 2 * np.pi * np.arange(period // 2 + 1) - 1j * _DAMPING[plan.kind]
    survey = _strip.Survey(
        slowness=jnp.where(descends, slowness * top.vp, 0),
        cycles=jnp.asarray(angle / (2 * np.pi * period), jnp.result_type(dt, jnp.complex64)),
        goal=middles[-1],
        record=(usable.sum() - _LOOKAHEAD).astype(dt.dtype),
        turning_time=strongest.turning_time,
        max_condition=max_condition,
    )
    if plan.sharp_floor:
        traces = _sea_floor.low_pass(traces, period)
    surface = _at_surface(plan, traces, survey, top.vs / top.vp, status)
    start = _sea_floor.cross(surface, survey, traces[:, 0]) if plan.sharp_floor else surface
    profile, status = _strip.descend(start, survey, count=plan.reflections, steps=samples)
    unknowns, condition, reached = _sample(middles, surface, start, profile)

    reaches = (middles <= reached) & physical
    vp, vs, density = _update.to_material(unknowns)
    # A ramp may overshoot what is physical on its way to a material that is.
    vs, possible = jnp.minimum(vs, 0.999 * MAX_SPEED_RATIO * vp), vs < 0.999 * MAX_SPEED_RATIO * vp
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (too_strong & ~reaches.all(), Status.BREAKDOWN),
        (~descends | jnp.isfinite(survey.turning_time).any(), Status.TURNING_POINT),
        (reaches.all(), Status.OK),
        otherwise=status,
    )
    medium = Medium(jnp.full(plan.layers - 1, dz), vp * top.vp, vs * top.vp, density * top.density)
    stats = {"condition": condition, "depth": reached * unit_length}
    return Result(medium, status, reaches & possible, stats=jax.lax.stop_gradient(stats))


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


def _sample(
    depths: Float[Array, "layers"],
    surface: _strip.Front,
    start: _strip.Front,
    found: _strip.Profile,
) -> tuple[Float[Array, "3 layers"], Float[Array, "layers"], Float[Array, ""]]:
    """The unknowns and the condition number at `depths`, and the depth that stripping reached."""
    first = jnp.where(start.status == Status.OK.value, start.unknowns, surface.unknowns)
    nodes = jnp.concatenate([start.depth[None], found.depth])
    values = jnp.concatenate([first[None], found.unknowns])
    # The last sound node is repeated, further and further down.
    index = jnp.arange(len(nodes))
    held = jnp.minimum(index, found.sound.sum())
    nodes, reached = nodes[held] + (index - held), nodes[held[-1]]
    unknowns = jax.vmap(partial(jnp.interp, depths, nodes), in_axes=1)(values[held])
    unknowns = jnp.where((depths <= start.depth)[None], surface.unknowns[:, None], unknowns)
    # It includes the step that failed, which may show why.
    step = jnp.minimum(jnp.searchsorted(nodes[1:], depths), held[-1])
    return unknowns, jnp.take(found.condition, step, mode="clip"), reached
