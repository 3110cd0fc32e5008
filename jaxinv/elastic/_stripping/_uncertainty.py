"""The standard deviation of a stripped profile.

Each step solves linearised equations for the change of material, so an error in the running sum of
a trace passes into all that lies below it. That costs a small part of the descent, where repeating
it on perturbed data would cost it many times over. Units are those of `_strip`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core._propagate import safe_sqrt
from jaxinv.elastic._modelling import _interface
from jaxinv.elastic._responses import PLACES
from jaxinv.elastic._stripping import _record, _strip, _update

Series = Float[Array, "count slowness time"]  # for the first few of PP, PS and SS
Variance = Float[Array, "nodes 3"]

# A sharp sea floor is read from this many samples' worth of noise: see `_sea_floor.cross`.
_FLOOR_SAMPLES = 64


def of_profile(
    found: _strip.Descent,
    record: _record.Record,
    responses: tuple[str, ...],
    doubted: Float[Array, "3 layers"],
    cell: Float[Array, ""],
) -> tuple[Float[Array, "3 layers"], Float[Array, "3 layers"]]:
    """The std of vp, vs and density in each cell: from the noise alone, and in all.

    `doubted` is their variance from the declared doubts.
    """
    nodes, middles, unknowns = found.nodes, found.middles, found.unknowns
    drift, misfit = _accumulated(_by_reflection(record.drift, responses), found)
    # An error of speed moves all that lies below it.
    of_speed = jnp.interp(nodes.depth, middles, doubted[0] * jnp.exp(-2 * unknowns[0]))
    depth_std = jnp.cumsum(safe_sqrt(drift[:, 0] + of_speed) * jnp.diff(nodes.depth, prepend=0))
    # PP has the longest waves, and half the pulse's width in time is one-way.
    blur = record.pulse_width * jnp.exp(nodes.unknowns[:, 0]) / 2
    reach = jnp.interp(middles, nodes.depth, jnp.sqrt(blur**2 + depth_std**2 + cell**2 / 12))

    drift = nodes.at(middles, drift, jnp.zeros_like(found.top))
    blurred = _unresolved(middles, unknowns.T, reach, nodes, misfit).T
    std = _to_std(unknowns, drift + blurred * (middles > nodes.depth[0])[None])
    return _to_std(unknowns, drift), safe_sqrt(std**2 + doubted)


def _by_reflection(variance: _record.Traces, responses: tuple[str, ...]) -> Series:
    """For PP, PS and SS, where PS is the mean of the converted waves that were recorded."""
    kinds = np.array([sum(PLACES[name]) for name in responses])
    shares = np.unique(kinds)[:, None] == kinds[None]
    shares = (shares / shares.sum(axis=1, keepdims=True)).astype(variance.dtype)
    return jnp.einsum("cr,prt->cpt", shares**2, variance)


def _accumulated(drift: Series, found: _strip.Descent) -> tuple[Variance, Variance]:
    """Of the unknowns at each node: from the drift of the running sums, and from the misfit.

    Where the coefficients disagree with one another, the part of their error that a material can
    explain is taken to be as large as the part that none can.
    """
    count, nodes, slowness = len(drift), found.nodes, found.slowness

    @jax.vmap
    def at_nodes(below: _update.Unknowns) -> tuple[Array, Array]:
        material = _update.to_material(below)
        sides = _update.to_material(found.top), material
        through = _interface.scatter(*sides, slowness, evanescent=False).transmission
        loss = jnp.stack([through.pp**2, through.pp * through.ss, through.ss**2][:count])
        gain = _update.gain(material, slowness, count) / loss[None]
        return gain, _strip.two_way_times(material, slowness)[:count]

    gain, two_way = at_nodes(nodes.unknowns)
    thickness = jnp.diff(nodes.depth, prepend=nodes.depth[0])[:, None, None]
    time = found.first_time[None, None] + jnp.cumsum(two_way * thickness, axis=0)
    time = jnp.concatenate([jnp.maximum(time[:1] - _FLOOR_SAMPLES, 0), time])

    samples = np.arange(drift.shape[-1], dtype=drift.dtype)
    read = jnp.vectorize(lambda at, row: jnp.interp(at, samples, row), signature="(n),(t)->(n)")
    increments = jnp.moveaxis(jnp.diff(read(jnp.moveaxis(time, 0, -1), drift)), -1, 0)
    from_drift = jnp.cumsum(jnp.sum(gain**2 * increments[:, None], axis=(2, 3)), axis=0)
    misfit = jnp.sum(gain**2, axis=(2, 3)) * nodes.misfit[:, None] / max(gain[0, 0].size - 3, 1)
    return from_drift, misfit


def _unresolved(
    depths: Float[Array, "layers"],
    values: Float[Array, "layers 3"],
    reach: Float[Array, "layers"],
    nodes: _strip.Nodes,
    misfit: Variance,
) -> Float[Array, "layers 3"]:
    """The mean square by which the profile departs from each value, within `reach` of its depth.

    It stands for the blur of an interface, the overshoot beside it, and the doubt of its depth.
    """
    exponent = -0.5 * ((depths[:, None] - nodes.depth[None]) / reach[:, None]) ** 2
    weights = jax.nn.softmax(exponent, axis=1)
    unknowns, centre = nodes.unknowns, nodes.unknowns[:1]
    moments = jnp.stack([unknowns - centre, (unknowns - centre) ** 2 + misfit])
    mean, square = jnp.einsum("ln,knf->klf", weights, moments, precision="highest")
    return jnp.maximum(square - mean**2, 0) + (mean + centre - values) ** 2


def _to_std(unknowns: Float[Array, "3 layers"], variance: Float[Array, "3 layers"]) -> Array:
    """Of vp, vs and density, `[3, layers]`. That of vs stays finite as it goes to zero."""
    vp, vs, density = _update.to_material(unknowns)
    std = safe_sqrt(variance)
    return jnp.stack([vp * std[0], safe_sqrt(vs**2 + std[1]) - vs, density * std[2]])
