"""The zeroth order: the slowness under the source and the depth of the interface.

Times are in cells of dt/2, slowness and density are relative to the surface, and so the unit of
length is the thickness of the first cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core.result import Result, Status
from jaxinv.lateral.weak import _interface, _volterra
from jaxinv.lateral.weak._interface import Interface
from jaxinv.lateral.weak._medium import node_depths
from jaxinv.lateral.weak._smoother import smoother

# The estimated relative error of the slowness at which `valid` ends.
TOLERANCE = 0.05


class Background(NamedTuple):
    thickness: Float[Array, "layers"]
    slowness: Float[Array, "layers nodes"]
    depth: Float[Array, "time+1"]  # that each number of samples reaches
    pulse: Int[Array, "time"]  # see `_interface.pulses`
    # The errors that exact data leave, from detail finer than the nodes and from the method:
    unresolved: Float[Array, "layers nodes"]  # of the slowness, relative
    misplaced: Float[Array, "layers"]  # of the thicknesses


class _Cells(NamedTuple):
    slowness: Float[Array, "time"]
    duration: Float[Array, "time"]
    error: Float[Array, "time"]  # of the method, estimated


def guard_for(width: Float[Array, ""]) -> Int[Array, ""]:
    """How many samples a pulse reaches each way."""
    return jnp.round(4 * width).astype(int) + 1


def recover(
    traces: Float[Array, "count time"],
    squared: Float[Array, "count"],
    density: Float[Array, "layers"],
    *,
    width: Float[Array, ""],
    resolution: Float[Array, ""],
    nodes: int,
    route: str,
    solver: _volterra.Solver,
) -> Result[Background]:
    """`valid` is by cell, and takes no account of noise."""
    solved = jax.vmap(lambda trace: _volterra.solve(trace, solver))(traces)
    apparent, good = solved.value, solved.valid.all(axis=0)
    guard, cell = guard_for(width), jnp.arange(traces.shape[1])
    if len(density) == 2:
        interface = _interface.find(apparent.reflection.mean(axis=0), good, guard)
        sharp = _interface.sharpen(apparent.log_admittance, interface, good, guard, width)
    else:
        interface = Interface(jnp.asarray(len(cell)), jnp.asarray(False))
        sharp = _interface.unchanged(apparent.log_admittance, good, guard, width)
    admittance, duration = sharp.admittance, sharp.duration
    below = cell >= interface.cell
    pulse = _interface.pulses(interface, len(cell), guard)
    if route == "static":
        cells = _by_static_field(admittance, duration, squared, density, below, width)
        # The low-pass leaves a ripple of zero area at each multiple.
        clean = pulse < 2
    else:
        clean = good & (pulse == 0) & (cell >= guard) & jnp.append(good[1:], False)
        cells = _by_slope(apparent.potential, duration, squared, clean, below, resolution)
        clean = good

    stable = until_first_false(cells.error < TOLERANCE)
    sound = good & stable
    last = jnp.maximum(sound.sum() - 1, 0)
    slowness = jnp.where(sound, cells.slowness, jnp.where(sound[0], cells.slowness[last], 1))
    depth = jnp.pad(jnp.cumsum(cells.duration / slowness), (1, 0))
    thickness = jnp.diff(depth[jnp.array([0, interface.cell, len(cell)][: len(density) + 1])])

    centres, logs = (depth[1:] + depth[:-1]) / 2, jnp.log(slowness)

    def resample(layer: Array, targets: Array) -> tuple[Array, Array]:
        weight = jnp.where(below == layer, jnp.where(clean & sound, 1, 1e-12), 0).astype(logs.dtype)
        reach = jnp.maximum(resolution, jnp.maximum(targets[1] - targets[0], 1 / slowness.min()))
        smooth = sharp.beds.smoother(centres, weight[None], targets, reach)
        detail = logs - jnp.interp(centres, targets, smooth @ logs)
        local = jnp.abs(smooth) @ (detail**2 + (sound * cells.error) ** 2)
        # Beds like those that were seen lie hidden under the pulses too.
        hidden = sharp.beds.variance(smooth @ sharp.weights, centres, targets)
        return jnp.exp(smooth @ logs), jnp.maximum(local, hidden)

    at_nodes, lost = jax.vmap(resample)(jnp.arange(len(density)) > 0, node_depths(thickness, nodes))
    misplaced = safe_sqrt(sharp.variance) / at_nodes[:, 0]
    missing = (len(density) == 2) & ~interface.found
    status = first_failure(
        (stable.sum() < good.sum(), Status.UNSTABLE),
        (good.all() & missing, Status.UNDETERMINED),
        otherwise=solved.status[jnp.argmin(solved.valid.sum(axis=1))],
    )
    sound &= (status != Status.UNDETERMINED) & ~(missing & below)
    value = Background(thickness, at_nodes, depth, pulse, safe_sqrt(lost), misplaced)
    return Result(value, status, sound)


def _by_static_field(
    admittance: Float[Array, "count time"],
    duration: Float[Array, "count time"],
    squared: Float[Array, "count"],
    density: Float[Array, "layers"],
    below: Bool[Array, "time"],
    width: Float[Array, ""],
) -> _Cells:
    """Each wavenumber gives the slowness by itself, and the answers are averaged.

    The apparent admittance is σφ², where φ is the static field: cosh(ξz) above the interface. As
    ∫dy/(σφ²) = ∫ρ dz/φ², φ follows in closed form. This solves w″ + qw = −ξ²/(ρ²w³) for w = √σ.
    """
    ratio = jnp.where(below, density[-1], 1)[None]
    squared, masses = squared[:, None], duration / admittance
    mass_above = jnp.where(below[None], 0, masses).sum(axis=1, keepdims=True) * below[None]
    mass = jnp.cumsum(masses, axis=1) - masses / 2 - mass_above
    # In terms of the interface's depth h and the depth d below it; h = 0 serves the upper layer.
    sech_above = 1 - squared * mass_above**2  # 1/cosh²(ξh)
    divisor = ratio * (sech_above - squared * mass * mass_above)
    real = (sech_above > 1e-8) & (divisor > 1e-8)
    tangent = mass / jnp.where(real, divisor, 1)  # tanh(ξd)/ξ
    sech = 1 - squared * tangent**2
    real = until_first_false(real & (sech > 1e-8))
    gain = (1 + ratio * squared * mass_above * tangent) ** 2 / jnp.where(real, sech_above * sech, 1)
    gain = jnp.where(real, gain, 1e8)  # φ², which also multiplies every error

    weight = gain**-2 / (gain**-2).sum(axis=0, keepdims=True)
    slowness = jnp.exp((weight * jnp.log(ratio * admittance / gain)).sum(axis=0))
    rounding = 100 * jnp.finfo(gain.dtype).eps
    error = (weight * jnp.where(real, gain * (squared * width**2 + rounding), 1)).sum(axis=0)
    return _Cells(slowness, (weight * duration).sum(axis=0), error)


def _by_slope(
    potential: Float[Array, "count time"],
    duration: Float[Array, "count time"],
    squared: Float[Array, "count"],
    clean: Bool[Array, "time"],
    below: Bool[Array, "time"],
    resolution: Float[Array, ""],
) -> _Cells:
    """1/n² is minus the slope of q against ξ², whatever the density."""
    centred = squared - squared.mean()
    distinct = jnp.abs(centred).max() > 1e-6 * squared.max()
    contrast = -centred / jnp.where(distinct, centred @ centred, 1)
    top = jnp.arange(len(below), dtype=potential.dtype)
    weight = ((below[:, None] == below[None]) & clean[None]).astype(top.dtype)
    smooth = smoother(top, weight, top + 0.5, jnp.maximum(resolution, 1), 1)
    inverse = smooth @ (contrast @ potential)
    real = distinct & (inverse > 1e-6)
    inverse = jnp.where(real, inverse, 1)
    return _Cells(inverse**-0.5, duration.mean(axis=0), jnp.where(real, 0.0, 1.0))
