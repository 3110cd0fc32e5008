"""Compare the slownesses at equal mass depth s = ∫ρ dz = ∫Z dτ, which each can find alone.

Speed and density are relative to the top layer. Time is in samples, so the unit of depth is
top_speed·dt/2. The slownesses ascend, and the samples of the first are the common cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.oblique._line import GRAZING, Profile, fit_line, hold_last
from jaxinv.acoustic.oblique._smoothing import box_sum, diffuse, moving_average, unsharpen
from jaxinv.acoustic.oblique._strip import Stripped, remove_ringing, resolution
from jaxinv.core._failure import until_first_false

# The shares of the local change and of the roughness that count as variance. Tuned on the tuning
# seeds of experiments/trust.py, for 2 std to cover about 95%.
_SMEARING = 0.6
_THINNESS = (0.4, 1.0, 2.0)  # the width of the pulse over that of a layer
_HIDDEN = ((0.0, 1.0, 4.0), (0.0, 1.0, 1.0))  # at each of those, for speed and for density
_SHARES = (1.0, 0.1)  # of the roughness of ln Z, for speed and for density
_FLAT = 1e-7  # added to squared changes, so that sums of their inverses keep some digits
_DENSE = 0.2  # a harmonic mean of squares over their plain mean; Gaussian beds give about 0.3
_CHANCE = 6.0  # a χ² about the line counts in full above this, which noise alone seldom reaches
_FULL_WIDTH = 2.355  # of a Gaussian at half its height, in std


class _Aligned(NamedTuple):
    """Every slowness on the common cells."""

    mass: Float[Array, "cells"]
    squared_admittance: Float[Array, "slowness cells"]
    variance: Float[Array, "slowness cells"]  # of ln Z
    recorded: Bool[Array, "slowness cells"]
    intact: Bool[Array, "slowness cells"]  # stripping has not broken down
    steep: Bool[Array, "slowness cells"]  # the wave has not come near grazing


def mass_depth(
    stripped: Stripped,
    reflected: Bool[Array, "slowness"],
    slowness: Float[Array, "slowness"],
    depths: Float[Array, "layers"],
) -> Profile:
    """The medium at `depths`. The `reflected` traces end at a total reflection."""
    cells = _align(stripped, slowness)
    used = cells.recorded & cells.intact & cells.steep
    turned = cells.recorded & ~used & (cells.intact | reflected[:, None])
    squared, width = _match_resolution(cells, used, resolution(stripped.width))
    line = fit_line(squared, cells.variance, used, slowness)
    variances = jnp.stack([line.speed_variance, line.density_variance])
    physical = line.physical & (line.density_variance < 1)
    if len(slowness) > 2:
        # Beds too thin to resolve scatter each slowness differently, and so miss the line.
        scatter = moving_average(line.scatter, 6)
        variances *= jnp.maximum(scatter**2 / jnp.hypot(scatter, _CHANCE), 1)[None]

    logs = jnp.log(hold_last(jnp.stack([line.speed, line.density]), physical))
    thickness = cells.mass * jnp.exp(-logs[1])
    density_error = jnp.sqrt(jnp.where(physical, jnp.minimum(variances[1], 1), 1))
    both = jnp.stack([thickness, jax.lax.stop_gradient(density_error * thickness)])
    bottoms, drift = jnp.cumsum(both, axis=-1)
    centres = bottoms - thickness / 2
    above, part = _locate(centres, depths)
    values = _between(logs, above, part)
    cell = above + (part > 0.5)

    # A value is also in doubt by as much as the profile changes within the error of its depth.
    pulse = (width * thickness)[cell]
    reach = jnp.hypot(drift[cell], 1.5 * pulse)
    nearby = _between(logs, *_locate(centres, jnp.stack([depths - reach, depths + reach])))
    smearing = _SMEARING * jnp.sum((nearby - values[:, None]) ** 2, axis=1)
    # And, in layers as thin as the pulse, by the beds that it hides. depths[0] is half a layer.
    thinness = _FULL_WIDTH * pulse / (2 * depths[0])
    knots, shares = (jnp.asarray(table, logs.dtype) for table in (_THINNESS, _HIDDEN))
    weight = jax.vmap(jnp.interp, (None, None, 0))(thinness, knots, shares)
    hidden = _roughness(jax.lax.stop_gradient(logs), resolution(stripped.width))[:, cell]
    errors = jnp.sqrt(variances[:, cell] + smearing + weight * hidden)
    # The first layer holds the source, so it keeps the known values and owns up to the difference.
    errors = errors.at[:, 0].set(jnp.hypot(errors[:, 0], values[:, 0]))
    values = values.at[:, 0].set(0)
    inside = depths <= bottoms[-1]
    return Profile(
        speed=jnp.exp(values[0]),
        density=jnp.exp(values[1]),
        errors=jax.lax.stop_gradient(errors),
        physical=physical[cell] & inside,
        used=used[:, cell] & inside[None],
        turned=turned[:, cell],
        broken=(~cells.intact & ~turned)[:, cell],
    )


def _roughness(logs: Float[Array, "2 cells"], width: Array) -> Float[Array, "2 cells"]:
    """The typical squared change within the resolution: a sign of beds that are finer yet.

    It is a running harmonic mean, and is dropped where that is far below the plain mean, as it is
    between sharp interfaces. Speed and density are poorly separated at this scale, so each takes
    a share of the impedance's.
    """
    logs = jnp.concatenate([logs, logs.sum(axis=0, keepdims=True)])
    steps = jnp.diff(jnp.pad(logs, ((0, 0), (1, 1)), "edge")) * width
    # Slope and curvature together are an envelope, which has no zeros in random beds.
    squares = (steps[:, 1:] + steps[:, :-1]) ** 2 + (2 * width * jnp.diff(steps)) ** 2
    stacked = jnp.stack([jnp.ones_like(squares), 1 / (squares + _FLAT), squares])
    count, inverses, total = box_sum(stacked, jnp.round(6 * width).astype(int))
    means = jnp.maximum(count / jnp.maximum(inverses, 1) - _FLAT, 0)
    means *= jnp.minimum(count * means / (_DENSE * jnp.maximum(total, _FLAT)), 1) ** 2
    return means[:2] + jnp.asarray(_SHARES, logs.dtype)[:, None] * means[2:]


def _align(stripped: Stripped, slowness: Float[Array, "slowness"]) -> _Aligned:
    cosine = jnp.sqrt(1 - slowness[:, None] ** 2)
    impedance = jnp.exp(jnp.clip(stripped.log_impedance, -15, 15)) / cosine
    # Layers too thin to resolve act as one whose 1/Z² is their mean over mass: ∫dτ/Z over ∫Z dτ.
    both = remove_ringing(jnp.stack([impedance, 1 / impedance]), stripped.width)
    mass, compliance = unsharpen(both, stripped.boost[None])
    own = compliance / mass
    bottoms = jnp.cumsum(mass, axis=-1)
    centres = bottoms - mass / 2

    above, part = jax.vmap(_locate, (0, None))(centres[1:], centres[0])
    squared = jnp.concatenate([own[:1], jax.vmap(_between)(own[1:], above, part)])
    sample = jnp.concatenate([jnp.arange(mass.shape[-1], dtype=above.dtype)[None], above + 1])
    intact = sample < stripped.valid.sum(axis=-1, keepdims=True)
    # The ratio to the first slowness is that of their cos²(angle), so it cannot really exceed 1.
    ratio = squared / own[:1]
    return _Aligned(
        mass=mass[0],
        squared_admittance=squared,
        variance=jnp.take_along_axis(stripped.variance, sample, axis=-1, mode="clip"),
        recorded=centres[:1] <= bottoms[:, -1:],
        intact=intact,
        steep=until_first_false(((ratio > GRAZING**2) & (ratio < 4)) | ~intact[:1]),
    )


def _match_resolution(cells: _Aligned, used: Array, width: Array) -> tuple[Array, Array]:
    """Blur each slowness to the resolution of the most oblique, and give that width in cells.

    A pulse spans more mass the larger Z is. Unmatched, the line would overshoot at each interface.
    """
    squared = cells.squared_admittance
    stretch = moving_average(jnp.where(used, squared[:1] / squared, 1), 4)
    widest = stretch.max(axis=0, keepdims=True)
    variance = jnp.where(used, width**2 * (widest - stretch), 0)
    return diffuse(squared, variance, cells.mass[None]), width * jnp.sqrt(widest[0])


def _locate(nodes: Float[Array, "n"], points: Array) -> tuple[Int[Array, "..."], Array]:
    """The node above each point, and how far the point lies towards the next."""
    above = jnp.clip(jnp.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    gap = nodes[above + 1] - nodes[above]
    return above, jnp.clip((points - nodes[above]) / jnp.where(gap > 0, gap, 1), 0, 1)


def _between(values: Float[Array, "*rows n"], above: Array, part: Array) -> Array:
    upper, lower = values[..., above], values[..., above + 1]
    return upper + jnp.broadcast_to(part, upper.shape) * (lower - upper)
