"""Speed and density together in two dimensions, or else impedance (Yagle 1985, section 8.4)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic import normal
from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.lateral import _aperture, _arguments, _errors, _march, _rays
from jaxinv.lateral._medium import Medium

__all__ = ["Medium", "impedance", "invert"]


def invert(
    traces: Float[ArrayLike, "slowness x time"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    dz: ArrayLike | None = None,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    periodic: bool | None = None,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Recover ρ(x, z) and c(x, z) from plane waves at two angles or more.

    The waves slant along y, on which the medium does not depend. Each sees a plane medium of speed
    1/√(1/c² − p²), and is stripped along its own rays as in `speed.invert`. At each point the
    impedances then lie on the line 1/Z² = 1/(ρc)² − p²/ρ². Errors are magnified by about the
    inverse of the spread of tan²θ, so use angles such as 0° and 30°.

    Args:
        traces: Upgoing pressure at y = z = 0 for a unit impulse, possibly low-passed.
        slowness: The horizontal slowness p of each wave, along y.
        dx: The spacing of the traces.
        dt: The sample interval.
        top_speed: The speed above z = 0.
        top_density: The density above z = 0.
        dz: The height of a cell of the answer; by default top_speed·dt/2.
        layers: The number of cells in depth. By default there is one for each sample, and those
            that the record does not reach are merely not `valid`.
        noise: The standard deviation of the data's errors; by default it is estimated.
        periodic: Whether the data wrap round sideways; by default they are tested for it.
        wavelet: The source, as the sensors record it. It is removed by Wiener's filter, and `valid`
            ends where it has lost the low frequencies. None means a unit impulse or a low-pass.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of its phase, in degrees.
        top_std: The relative error of `top_speed`, and of `top_density`.

    Returns:
        A `Medium` of `[x, depth]` cells. `valid` is one array of that shape, and ends as for
        `speed.invert`. After a `TURNING_POINT` none of it holds, since a total reflection is not
        causal. `stats["time"]` has one field for each slowness. `std` is as for `density.invert`.
    """
    traces = _arguments.as_traces(traces, "slowness, x, time")
    slowness = _checks.as_real("slowness", slowness, ndim=1)
    if len(slowness) != len(traces):
        raise ValueError(f"slowness has {len(slowness)} values, but traces has {len(traces)}.")
    known = _checks.concrete(slowness)
    if len(slowness) < 2 or (known is not None and np.ptp(np.abs(known)) == 0):
        raise ValueError("slowness must hold two or more values of different magnitude.")
    recording = _errors.checked_recording(
        traces.dtype,
        noise,
        wavelet,
        noise_correlation=noise_correlation,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
    )
    found = _rays.checked_invert(
        traces,
        slowness,
        known={},
        dx=dx,
        dt=dt,
        top_speed=top_speed,
        top_density=top_density,
        dz=dz,
        layers=layers,
        recording=recording,
        periodic=periodic,
    )
    std = None if found.std is None else Medium(**found.std)
    return report(Result(Medium(**found.value), found.status, found.valid, std, found.stats))


def impedance(
    traces: Float[ArrayLike, "x time"],
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    speed: Float[ArrayLike, "*#x depth"] | None = None,
    dz: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    periodic: bool | None = None,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Float[Array, "ray time"]]:
    """Recover ρc along each ray from a plane wave sent straight down.

    One angle cannot say where the rays go. Without `speed` this is the approximation of the thesis:
    nothing moves across the rays, so each trace is stripped alone, and what comes out is ρc/h with
    h the unknown spreading of the ray. Given a `speed`, the rays are traced through it, and
    spreading and diffraction are both removed.

    Args:
        traces: Upgoing pressure at z = 0 for a unit impulse, possibly low-passed.
        dx: The spacing of the traces.
        dt: The sample interval.
        top_speed: The speed above z = 0.
        top_density: The density above z = 0.
        speed: A model of the speed, as `[x, depth]` cells, a profile or one number.
        dz: The height of a cell of `speed`; by default top_speed·dt/2.
        noise: The standard deviation of the data's errors.
        periodic: Whether the data wrap round sideways; by default they are tested for it.
        wavelet: The source, as the sensors record it. It is removed by Wiener's filter, and `valid`
            ends where it has lost the low frequencies. None means a unit impulse or a low-pass.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of its phase, in degrees.
        top_std: The relative error of `top_speed`, and of `top_density`.

    Returns:
        `value[i, k]` is the impedance on the ray from trace i, between the two-way times k·dt and
        (k + 1)·dt. With `speed`, `stats` has the position of each value as `x` (from the first
        trace) and `depth`, and `valid` also ends where a ray leaves the model. `std` is as for
        `density.invert`; without `speed` it also counts the diffraction that was neglected.
    """
    traces = _arguments.as_traces(traces, "x, time")
    dx, dt, top_speed, top_density = _arguments.as_positive(
        traces.dtype, dx=dx, dt=dt, top_speed=top_speed, top_density=top_density
    )
    recording = _errors.checked_recording(
        traces.dtype,
        noise,
        wavelet,
        noise_correlation=noise_correlation,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
    )
    if speed is None:
        spacing, periodic = 2 * dx / (top_speed * dt), _arguments.as_periodic(periodic)
        return report(
            _trace_by_trace(traces, top_speed * top_density, spacing, recording, periodic)
        )
    found = _rays.checked_invert(
        traces[None],
        [0.0],
        known={"speed": speed},
        dx=dx,
        dt=dt,
        top_speed=top_speed,
        top_density=top_density,
        dz=dz,
        layers=None,
        recording=recording,
        periodic=periodic,
        on_rays=True,
    )
    stats = {name: found.stats[name] for name in ("noise", "periodic", "x", "depth")}
    std = None if found.std is None else found.std["impedance"]
    return report(Result(found.value["impedance"], found.status, found.valid, std, stats))


@functools.partial(_sharding.jit, static_argnames="periodic")
def _trace_by_trace(
    traces: Float[Array, "x time"],
    top: Float[Array, ""],
    spacing: Float[Array, ""],
    recording: _errors.Recording,
    periodic: bool | None,
) -> Result[Float[Array, "ray time"]]:
    # A NaN ends `valid` in its own trace alone, so it goes round the screening that all share.
    missing = jnp.where(jnp.isfinite(traces), 0, jnp.nan)

    def strip(
        traces: Array, _: Bool[Array, "time"], variance: Array, top_factors: Array
    ) -> _errors.Stripped:
        found = normal.invert(traces[0] + missing, top=top * top_factors.prod())
        result = Result(found.value, found.status[jnp.argmin(found.ok)], found.valid)
        neglected = jnp.zeros_like(found.value)
        if recording.wants_std:
            # The most strongly filtered march at a constant speed shows what diffraction does.
            (extended,), aperture = _aperture.extend(
                traces, spacing[None, None], variance, periodic
            )
            finer = spacing / aperture.refinement
            waves = _march.surface_waves(extended, finer)
            marched, _ = _march.strip(waves, finer, jnp.zeros_like(extended[:, 0]))
            marched = _aperture.restrict(marched, aperture, found.value.shape[:1])
            neglected = (marched - jnp.log(found.value / top)) ** 2
        return _errors.Stripped(result, neglected, jnp.arange(traces.shape[-1]))

    return _errors.strip(strip, jnp.where(missing == 0, traces, 0)[None], recording)
