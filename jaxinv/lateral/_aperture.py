"""A line or patch of receivers to a periodic grid, and back.

Marching in depth amplifies any kink at the ends of the data. Periodic data have none, and are only
resampled. Other data are continued across a gap by the values that hold least evanescent energy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _linalg
from jaxinv.lateral import _basis
from jaxinv.lateral._basis import along

_WIDEST_GAP = 96  # traces


class Aperture(NamedTuple):
    """How each lateral axis was made periodic."""

    periodic: Bool[Array, "axes"]
    refinement: Float[Array, "axes"]  # the receivers' spacing over the grid's


def low_band(traces: Float[Array, "*lateral time"]) -> Float[Array, "*lateral band"]:
    """The lowest quarter of the spectrum, which a low-pass leaves and marching amplifies."""
    samples = traces.shape[-1]
    return along(_basis.cosine_matrix(samples)[: -(-samples // 4)], traces, -1)


def noise_variance(traces: Float[Array, "*lateral time"]) -> Float[Array, ""]:
    """Estimated from what changes between one trace and the next, along the longest axis."""
    axis = int(np.argmax(traces.shape[:-1]))
    count = traces.shape[axis]
    order = min(8, count - 1)
    difference = np.diff(np.eye(count), order, axis=0) / math.comb(2 * order, order) ** 0.5
    return jnp.mean(along(difference, low_band(traces), axis) ** 2)


def extend(
    traces: Float[Array, "angles *lateral time"],
    spacing: Float[Array, "angles axes"],
    variance: Float[Array, ""],
    periodic: bool | None,
) -> tuple[Float[Array, "angles *grid time"], Aperture]:
    """`traces` on a periodic grid. `spacing` is in units of each angle's depth step.

    The grid has one size whichever way `periodic=None` is decided, so the decision can be traced.
    """
    axes = range(1, traces.ndim - 1)
    wraps = [_wraps(traces, a) if periodic is None else jnp.asarray(periodic) for a in axes]
    refinement = []
    for axis, wrap in zip(axes, wraps, strict=True):
        count = size = traces.shape[axis]
        if count > 1 and not periodic:
            size += min(max(count // (2 if len(axes) == 1 else 8), 4), _WIDEST_GAP)
            finer = _basis.interpolation_matrix(np.arange(size) * count / size, count)
            bridged = jax.vmap(_bridge, (0, None, 0, None))(
                jnp.moveaxis(traces, axis, 1), size, spacing[:, axis - 1], variance
            )
            traces = jnp.where(wrap, along(finer, traces, axis), jnp.moveaxis(bridged, 1, axis))
        refinement.append(jnp.where(wrap, size / count, 1).astype(traces.dtype))
    return traces, Aperture(jnp.stack(wraps), jnp.stack(refinement))


def restrict(
    field: Float[Array, "*grid depth"], aperture: Aperture, shape: tuple[int, ...]
) -> Float[Array, "*lateral depth"]:
    """`field` under the receivers, which number `shape`."""
    for axis, count in enumerate(shape):
        if (size := field.shape[axis]) > count:
            coarser = _basis.interpolation_matrix(np.arange(count) * size / count, size)
            matrix = jnp.where(aperture.periodic[axis], coarser, np.eye(count, size))
            field = along(matrix, field, axis)
    return field


def spread(
    field: Float[Array, "x depth"], aperture: Aperture, size: int
) -> Float[Array, "size depth"]:
    """A known property on the grid of `extend`. In the gap it blends from one end to the other."""
    count = len(field)
    if size == count:
        return field
    blend = np.sin(np.linspace(0, np.pi / 2, size - count + 2)[1:-1]) ** 2
    bridge = np.eye(size, count)
    bridge[count:, 0], bridge[count:, -1] = blend, 1 - blend
    finer = _basis.interpolation_matrix(np.arange(size) * count / size, count)
    return along(jnp.where(aperture.periodic[0], finer, bridge), field, 0)


def _wraps(traces: Array, axis: int) -> Bool[Array, ""]:
    """Whether the data are as smooth across the seam between their ends as they are beside it."""
    count = traces.shape[axis]
    difference = np.diff(np.eye(count)[np.arange(-8, 8) % count], 4, axis=0)
    roughness = jnp.moveaxis(along(difference, low_band(traces), axis), axis, 0) ** 2
    across_less_beside = np.repeat([-1, 1, -1], 4) * np.repeat([1.5, 1, 1.5], 4)
    return along(across_less_beside[None], roughness, 0).sum() <= 0


def _bridge(
    line: Float[Array, "count ... time"],
    size: int,
    spacing: Float[Array, ""],
    variance: Float[Array, ""],
) -> Float[Array, "size ... time"]:
    """Kriging at each frequency, for a field whose sources lie a quarter of the way down."""
    count, samples, dtype = len(line), line.shape[-1], line.dtype
    cosine, hartley = _basis.cosine_matrix(samples), _basis.hartley_matrix(size).astype(dtype)
    mean = line.mean(axis=0, keepdims=True)
    spectra = along(cosine, along(hartley[:, :count], line - mean, 0), -1)
    phase = _basis.phases(size).astype(dtype)
    power = jnp.mean((line - mean) ** 2) + variance
    floor = max(1e-6, 1e3 * float(jnp.finfo(dtype).eps))
    nugget = floor + 0.1 * variance / jnp.where(power > 0, power, 1)

    def fill(item: tuple[Array, Array]) -> Float[Array, "gap others"]:
        spectrum, frequency = item
        excess = (phase / spacing) ** 2 - frequency**2
        decay = jnp.where(excess > 0, jnp.sqrt(jnp.where(excess > 0, excess, 1)), 0)
        prior = jnp.exp(-samples / 2 * decay) / (1 + (2.5 * phase) ** 4) + nugget
        weighted = hartley[count:] / prior[None]
        return -_linalg.solve(
            along(weighted, jnp.asarray(hartley[:, count:]), 0), along(weighted, spectrum, 0)
        )

    frequencies = (np.arange(samples) * np.pi / 2 / samples).astype(dtype)
    gap = jax.lax.map(fill, (jnp.moveaxis(spectra.reshape(size, -1, samples), -1, 0), frequencies))
    gap = along(cosine.T, jnp.moveaxis(gap, 0, -1), -1).reshape(-1, *line.shape[1:])
    return jnp.concatenate([line, gap + mean])
