"""Between waves and the particle velocities recorded at the surface (Yagle's 6-7 to 6-10)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.elastic._medium import Material, checked_top
from jaxinv.elastic._modelling import _interface
from jaxinv.elastic._modelling._forward import checked_slowness
from jaxinv.elastic._modelling._matrix import Matrix


def to_velocities(
    waves: ArrayLike,
    slowness: ArrayLike,
    *,
    top_vp: ArrayLike,
    top_vs: ArrayLike,
    top_density: ArrayLike,
    free_surface: bool = False,
    source: ArrayLike | None = None,
) -> Float[Array, "slowness 2 2 time"]:
    """The particle velocities at the surface, for the upgoing waves that `forward` returns.

    With Z = ρ v cos θ for each kind of wave, D for the downgoing waves and U for the upgoing ones,

        horizontal = sin θp (Dp + Up) / √Zp + cos θs (Ds + Us) / √Zs,
        vertical   = cos θp (Dp − Up) / √Zp − sin θs (Ds − Us) / √Zs.

    Args:
        waves: `[slowness, up P/S, down P/S, time]`.
        slowness: The horizontal slowness of each, below 1 / top_vp.
        top_vp: The P speed at the surface.
        top_vs: The S speed at the surface; zero for water.
        top_density: The density at the surface.
        free_surface: Whether D includes the reflection of U from a free surface.
        source: The wave sent down in each experiment, `[time]`. By default it is left out of D, as
            in a record whose direct arrival has been muted.

    Returns:
        `[slowness, horizontal/vertical, down P/S, time]`, positive along the slowness and downward.
    """
    arguments = _checked("waves", waves, slowness, (top_vp, top_vs, top_density), source)
    return _convert(*arguments, free_surface=bool(free_surface), inverse=False)


def to_waves(
    velocities: ArrayLike,
    slowness: ArrayLike,
    *,
    top_vp: ArrayLike,
    top_vs: ArrayLike,
    top_density: ArrayLike,
    free_surface: bool = False,
    source: ArrayLike | None = None,
) -> Float[Array, "slowness 2 2 time"]:
    """The upgoing waves that `invert` and `fit` take: the inverse of `to_velocities`.

    In water only the vertical component is used.

    Args:
        velocities: `[slowness, horizontal/vertical, down P/S, time]`.
        slowness: The horizontal slowness of each, below 1 / top_vp.
        top_vp: The P speed at the surface.
        top_vs: The S speed at the surface; zero for water.
        top_density: The density at the surface.
        free_surface: Whether the velocities were recorded on a free surface.
        source: The wave sent down in each experiment, `[time]`, if the velocities include it.
    """
    arguments = _checked("velocities", velocities, slowness, (top_vp, top_vs, top_density), source)
    return _convert(*arguments, free_surface=bool(free_surface), inverse=True)


def require_descent(slowness: Array, top: Material) -> None:
    if (speed := _checks.concrete(top.vp)) is not None:
        wanted = f"below 1 / top_vp = {1 / speed:g}, for P waves to go down"
        _checks.require("slowness", slowness, lambda p: np.abs(p) * speed < 1, wanted)


def _checked(
    name: str,
    traces: ArrayLike,
    slowness: ArrayLike,
    top: tuple[ArrayLike, ArrayLike, ArrayLike],
    source: ArrayLike | None,
) -> tuple[Array, Array, Material, Array]:
    traces = _checks.as_series(name, traces)
    slowness = checked_slowness(slowness, traces.dtype)
    if traces.shape[:-1] != (len(slowness), 2, 2):
        raise ValueError(
            f"{name} must have shape ({len(slowness)}, 2, 2, time), not {traces.shape}."
        )
    material = checked_top(*top, traces.dtype)
    require_descent(slowness, material)
    source = _checks.as_real("source", np.zeros(traces.shape[-1]) if source is None else source)
    if source.shape != traces.shape[-1:]:
        raise ValueError(f"source must have shape {traces.shape[-1:]}, not {source.shape}.")
    return traces, slowness, material, source.astype(traces.dtype)


@partial(_sharding.jit, static_argnames=("free_surface", "inverse"))
def _convert(
    traces: Array, slowness: Array, top: Material, source: Array, free_surface: bool, inverse: bool
) -> Array:
    slowness, solid = slowness[:, None], top.vs > 0
    cos_p, cos_s = (_interface.cosine(v, slowness, evanescent=False) for v in (top.vp, top.vs))
    p_wave = jax.lax.rsqrt(top.density * top.vp * cos_p)
    # In water this keeps `from_up` invertible, and `solid` drops the wave that is not there.
    s_wave = jax.lax.rsqrt(top.density * jnp.where(solid, top.vs, top.vp) * cos_s)
    sin_p, sin_s = top.vp * slowness, top.vs * slowness
    from_down = Matrix(sin_p * p_wave, cos_s * s_wave, cos_p * p_wave, -sin_s * s_wave)
    from_up = Matrix(from_down.pp, from_down.sp, -from_down.ps, -from_down.ss)
    if free_surface:
        from_up += from_down @ _interface.free_surface_reflection(top, slowness, evanescent=False)
    present = Matrix(1.0, 0.0, 0.0, solid.astype(traces.dtype))
    direct = from_down @ present * source[None]
    if inverse:
        return (present @ from_up.inverse() @ (Matrix.unstack(traces) - direct)).stack(1)
    return (from_up @ present @ Matrix.unstack(traces) + direct).stack(1)
