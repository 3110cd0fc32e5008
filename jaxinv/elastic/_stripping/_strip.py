"""Layer stripping of band-limited data, with times in samples and materials relative to the top.

A step crosses a thin layer with exact delays, reads the reflection coefficients at its foot, finds
the material below and crosses that interface with exact coefficients. The layer is as thick as
takes one sample from the slowest response in use.

A coefficient is read as the area of all that is still unexplained, up to the middle of the next
layer. So the shape of the low-pass filter does not matter, and what one step misses is made good by
the next. As a response at zero frequency depends only on the materials at the two ends, a sharp
interface comes out as a ramp with the right values on both sides.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxinv.core._failure import first_failure
from jaxinv.core.result import Status
from jaxinv.elastic._medium import Material
from jaxinv.elastic._modelling import _interface, _phase
from jaxinv.elastic._stripping import _update
from jaxinv.elastic._stripping._continuation import Field, Phases

# What stays unexplained is forgotten over this many samples.
_MEMORY = 16.0
# Spectra are tapered from this fraction of the Nyquist frequency on, which keeps readings local.
_FLAT_BAND = 0.6
# A P wave at 82° to the vertical is about to turn, and so is one at 74° if there are other signs.
TURNING_SINE = 0.99
_STEEP_SINE = 0.96
# A material that is further than this from what the coefficients ask for does not explain them.
_LARGEST_SHORTFALL = 0.3
# Steps run in blocks, which are skipped below the goal and recomputed for a gradient.
_BLOCK = 16


class Survey(NamedTuple):
    """What stays fixed during the descent."""

    slowness: Float[Array, "slowness"]
    cycles: Complex[Array, "frequency"]  # per sample
    goal: Float[Array, ""]  # the depth to reach
    record: Float[Array, ""]  # the last time that can be read
    turning_time: Float[Array, "slowness"]  # when P waves come back from a turning point, or inf
    max_condition: Float[Array, ""]


class Front(NamedTuple):
    """Where the descent stands: just below an interface."""

    field: Field
    unknowns: _update.Unknowns
    depth: Float[Array, ""]
    time: Float[Array, ""]  # two-way, of the slowest response
    p_time: Float[Array, "slowness"]  # two-way
    status: Int[Array, ""]


class Profile(NamedTuple):
    """The material at the middle of each thin layer. Once a step is not `sound`, none is."""

    depth: Float[Array, "steps"]
    unknowns: Float[Array, "steps 3"]
    condition: Float[Array, "steps"]
    misfit: Float[Array, "steps"]  # the sum of squares that the material leaves of the coefficients
    sound: Bool[Array, "steps"]


class Nodes(NamedTuple):
    """The profile from where the descent began. Its last sound material repeats below `reached`."""

    depth: Float[Array, "nodes"]
    unknowns: Float[Array, "nodes 3"]
    misfit: Float[Array, "nodes"]
    reached: Float[Array, ""]

    def at(
        self, depths: Float[Array, "layers"], values: Float[Array, "nodes k"], above: Array
    ) -> Float[Array, "k layers"]:
        """`values` interpolated to `depths`, and `above` down to the first node."""
        below = jax.vmap(partial(jnp.interp, depths, self.depth), in_axes=1)(values)
        return jnp.where((depths <= self.depth[0])[None], above[:, None], below)


class Descent(NamedTuple):
    """What stripping found, at the middles of the layers to return, and what `std` needs of it."""

    middles: Float[Array, "layers"]
    unknowns: Float[Array, "3 layers"]
    condition: Float[Array, "layers"]
    nodes: Nodes
    top: _update.Unknowns
    slowness: Float[Array, "slowness"]
    first_time: Float[Array, "slowness"]  # of P waves, to the first node and back
    status: Int[Array, ""]


class _Ledger(NamedTuple):
    """The reflections removed so far. Sharp spikes leak past a band-limited window, so they are put
    back before each reading, and their exact area is subtracted after it."""

    spectra: Complex[Array, "count slowness frequency"]
    area: Float[Array, "count slowness"]


def taper(bins: int) -> np.ndarray:
    """From 1 at low frequency to 0 at the Nyquist frequency, for the bins of a real FFT."""
    excess = np.clip((np.linspace(0, 1, bins) - _FLAT_BAND) / (1 - _FLAT_BAND), 0, 1)
    return np.cos(np.pi / 2 * excess) ** 2


def one_way_times(material: Material, slowness: Array) -> Float[Array, "2 slowness"]:
    """Of P and S waves, across unit thickness."""
    speeds = jnp.stack([material.vp, material.vs])[:, None]
    return _interface.vertical_slowness(speeds, slowness[None], evanescent=False)


def two_way_times(material: Material, slowness: Array) -> Float[Array, "3 slowness"]:
    """Of PP, PS and SS, across unit thickness."""
    p_wave, s_wave = one_way_times(material, slowness)
    return jnp.stack([2 * p_wave, p_wave + s_wave, 2 * s_wave])


def phases(times: Float[Array, "2 slowness"], cycles: Array) -> Phases:
    lags = jnp.concatenate([times, -times]).T
    return _phase.delay(lags[..., None] * cycles[None, None])


def descend(front: Front, survey: Survey, *, count: int, steps: int) -> tuple[Profile, Array]:
    """Strip with the first `count` of PP, PS and SS. Returns the profile and why it ends."""
    bins, dtype = len(survey.cycles), survey.slowness.dtype
    quadrature = taper(bins) / (bins - 1)
    quadrature[0] /= 2
    window = quadrature.astype(dtype) / (2j * jnp.pi * survey.cycles + 1 / _MEMORY)
    step = jax.checkpoint(partial(_step, survey, window, count), prevent_cse=False)

    def run(state: tuple[Front, _Ledger]) -> tuple[tuple[Front, _Ledger], Profile]:
        return jax.lax.scan(step, state, length=_BLOCK)

    def skip(state: tuple[Front, _Ledger]) -> tuple[tuple[Front, _Ledger], Profile]:
        zero = jnp.zeros(_BLOCK, dtype)
        return state, Profile(zero, jnp.zeros((_BLOCK, 3), dtype), zero, zero, zero > 0)

    @partial(jax.checkpoint, prevent_cse=False)
    def block(state: tuple[Front, _Ledger], _: None) -> tuple[tuple[Front, _Ledger], Profile]:
        going = (state[0].status == Status.OK.value) & (state[0].depth < survey.goal)
        return jax.lax.cond(going, run, skip, state)

    area = jnp.zeros((count, len(survey.slowness)), dtype)
    ledger = _Ledger(jnp.zeros((*area.shape, bins), window.dtype), area)
    (front, _), profile = jax.lax.scan(block, (front, ledger), length=steps // _BLOCK + 1)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), profile), front.status


def nodes(surface: Front, start: Front, found: Profile) -> Nodes:
    first = jnp.where(start.status == Status.OK.value, start.unknowns, surface.unknowns)
    depth = jnp.concatenate([start.depth[None], found.depth])
    unknowns = jnp.concatenate([first[None], found.unknowns])
    index = jnp.arange(len(depth))
    held = jnp.minimum(index, found.sound.sum())
    misfit = jnp.pad(found.misfit, (1, 0))
    return Nodes(depth[held] + (index - held), unknowns[held], misfit[held], depth[held[-1]])


def _step(
    survey: Survey, window: Array, count: int, state: tuple[Front, _Ledger], _: None
) -> tuple[tuple[Front, _Ledger], Profile]:
    front, ledger = state
    material = _update.to_material(front.unknowns)
    one_way = one_way_times(material, survey.slowness)
    two_way = two_way_times(material, survey.slowness)[:count]
    thickness = 1 / two_way.max()
    field = front.field.cross_layer(phases(one_way * thickness, survey.cycles))

    crossing = two_way * thickness
    half = _phase.delay(-0.5 * crossing[..., None] * survey.cycles[None, None])
    ledger = _Ledger(ledger.spectra * half**2, ledger.area * jnp.exp(-crossing / _MEMORY))
    smooth = field.arrivals().swapaxes(0, 1) + ledger.spectra
    area = jnp.sum((smooth * half * window[None, None]).real, axis=-1)
    wanted = area * jnp.exp(0.5 * crossing / _MEMORY) - ledger.area

    # After a failure the descent coasts through a uniform medium, which keeps everything finite.
    going = front.status == Status.OK.value
    update = _update.solve(front.unknowns, jnp.where(going, wanted, 0), survey.slowness)
    removed = _update.reflections(update.interface, count)
    misfit = jnp.sum(jnp.where(going, wanted - removed, 0) ** 2)
    ledger = _Ledger(ledger.spectra + removed[..., None], ledger.area + removed)
    field = field.cross_interface(update.interface)

    depth, p_time = front.depth + thickness, front.p_time + crossing[0]
    front = Front(field, update.unknowns, depth, front.time + 1, p_time, front.status)
    status = jnp.where(going, _judge(update, front, survey), front.status)
    front = front._replace(status=status)
    sound = status == Status.OK.value
    return (front, ledger), Profile(
        front.depth + thickness / 2, update.unknowns, update.condition, misfit, sound
    )


def _judge(update: _update.Update, front: Front, survey: Survey) -> Int[Array, ""]:
    sine = jnp.exp(update.unknowns[0]) * jnp.abs(survey.slowness).max()
    broken = ~(update.shortfall < _LARGEST_SHORTFALL)
    limit = jnp.where(broken | jnp.isfinite(survey.turning_time).any(), _STEEP_SINE, TURNING_SINE)
    return first_failure(
        (front.time > survey.record, Status.RECORD_TOO_SHORT),
        ((sine > limit) | (front.p_time > survey.turning_time).any(), Status.TURNING_POINT),
        (update.condition > survey.max_condition, Status.INSEPARABLE),
        (broken, Status.BREAKDOWN),
    )
