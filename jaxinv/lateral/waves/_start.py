"""The default start of the fit: the stripped medium."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.lateral import density, oblique, speed
from jaxinv.lateral._medium import Medium
from jaxinv.lateral.waves._scheme import Grid

_UNIT_SUM = 0.01  # how near to 1 the taps of a low-pass must sum
# A spike departs from the median of three samples by this many std of the noise, plus this share
# of that median. The peak of a low-passed echo does not.
_SPIKE_STD, _SPIKE_SHARE = 5.0, 0.5


def require_strippable(
    cells: tuple[int, ...], slowness: Array, wavelet: Array, unknown: str, dz: ArrayLike | None
) -> None:
    taps = _checks.concrete(wavelet)
    if taps is not None and abs(taps.sum() - 1) > _UNIT_SUM:
        raise ValueError(
            f"start is needed unless wavelet sums to 1, but it sums to {taps.sum():g}."
        )
    if unknown == "both":
        if slowness.size < 2:
            raise ValueError("slowness needs two values or more to strip both speed and density.")
        return
    if slowness.ndim or _checks.concrete(slowness):
        raise ValueError(f"start is needed to fit {unknown} alone at a slowness other than 0.")
    if unknown == "speed" and len(cells) == 3:
        raise ValueError("start is needed to fit speed in three dimensions.")
    if unknown == "density" and dz is not None:
        raise ValueError("dz needs a start, as stripping for density sets its own.")


@functools.partial(_sharding.jit, static_argnames=["unknown", "periodic"])
def stripped(traces: Array, grid: Grid, slowness: Array, unknown: str, periodic: bool) -> Medium:
    """The stripped medium, with its last valid cells continued downwards."""
    steps, dt, top_speed, top_density = grid
    if unknown == "density":
        found = density.invert(
            traces,
            dx=steps[:-1],
            dt=dt,
            speed=top_speed,
            top_density=top_density,
            periodic=periodic,
        )
        medium, valid = Medium(top_speed, found.value), found.valid
    elif unknown == "speed":
        found = speed.invert(
            traces, dx=steps[0], dz=steps[1], dt=dt, top_speed=top_speed, periodic=periodic
        )
        medium, valid = Medium(found.value, top_density), found.valid
    else:
        tops: dict[str, Any] = {"top_speed": top_speed, "top_density": top_density}
        both = oblique.invert(
            traces, slowness, dx=steps[0], dz=steps[1], dt=dt, periodic=periodic, **tops
        )
        medium, valid = both.value, both.valid
    depths = valid.reshape(-1, valid.shape[-1])[0]
    index = jnp.minimum(jnp.arange(len(depths)), jnp.maximum(depths.sum() - 1, 0))
    return jax.tree.map(lambda field: jnp.broadcast_to(field, valid.shape)[..., index], medium)


@_sharding.jit
def despiked(traces: Float[Array, "... time"], noise: Array) -> Float[Array, "... time"]:
    """Stripping would turn a blunder into a step of the start, and so of the prior."""
    padded = jnp.pad(traces, [(0, 0)] * (traces.ndim - 1) + [(1, 1)], "reflect")
    before, after = padded[..., :-2], padded[..., 2:]
    median = jnp.clip(traces, jnp.minimum(before, after), jnp.maximum(before, after))
    spike = jnp.abs(traces - median) > _SPIKE_STD * noise + _SPIKE_SHARE * jnp.abs(median)
    return jnp.where(spike, (before + after) / 2, traces)
