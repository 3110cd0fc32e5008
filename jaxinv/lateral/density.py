"""Density in two or three dimensions, where the speed is constant (Yagle 1985, section 8.2)."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lateral import _aperture, _arguments, _errors, _ladder, _march
from jaxinv.lateral._basis import along

__all__ = ["invert"]

_RUNGS = 6
_CHEAP = 3e7  # traces × samples²; a larger problem climbs the ladder on a coarser time axis


def invert(
    traces: Float[ArrayLike, "*lateral time"],
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    speed: ArrayLike,
    top_density: ArrayLike,
    noise: ArrayLike | None = None,
    periodic: bool | None = None,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Float[Array, "*lateral time"]]:
    """Recover density from the echoes of a plane wave sent straight down.

    It continues p_tt = ρc² ∇·(∇p / ρ) downwards and reads ρ at the wavefront, so multiples and
    diffractions are both undone. On a layered medium it is `acoustic.normal.invert`.

    Continuation amplifies a lateral wavenumber k by up to exp(kz). The filter that limits this is
    set from the noise and from how well answers with different filters agree. What it removes is
    the part of the medium that changes faster sideways than downwards, so narrow, deep bodies come
    out weak. Near the ends of data that are not periodic, echoes that left the line are missing.

    Args:
        traces: Upgoing pressure at z = 0 for a unit impulse, possibly low-passed, as `[x, time]`
            or `[x, y, time]`. The medium above is uniform, without a free surface.
        dx: The spacing of the traces: one number, or one for each lateral axis.
        dt: The sample interval.
        speed: Of sound, everywhere.
        top_density: The density above z = 0.
        noise: The standard deviation of the data's errors. By default it is estimated from the
            differences between neighbouring traces.
        periodic: Whether the data wrap round sideways. By default each axis is tested for it.
        wavelet: The source, as the sensors record it. It is removed by Wiener's filter, and `valid`
            ends where it has lost the low frequencies. None means a unit impulse or a low-pass.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of its phase, in degrees.
        top_std: The relative error of `top_density`.

    Returns:
        `value[..., k]` is the density of the layer that starts at depth speed·k·dt/2. `valid` has
        its shape, and ends at a NaN, a `BREAKDOWN` or where the march is `UNSTABLE`. `stats` has
        the `noise` used, `periodic` for each axis, and for each depth the `gain` (the logarithm of
        the most that any wave was amplified) and the `disagreement` (the rms change of ln ρ
        between neighbouring filters). Given `noise` or any argument after `periodic`, `std` counts
        those errors and what the filter removes, at several times the cost, and `valid` also ends
        where noise exceeds 10%.
    """
    traces = _arguments.as_traces(traces, "x, time", "x, y, time")
    dtype = traces.dtype
    numbers = _arguments.as_positive(dtype, dt=dt, speed=speed, top_density=top_density)
    dx = _arguments.as_spacing(dx, traces.ndim - 1, dtype)
    recording = _errors.checked_recording(
        traces.dtype,
        noise,
        wavelet,
        noise_correlation=noise_correlation,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
    )
    samples = traces.shape[-1]
    coarsening = min(math.ceil(math.sqrt(traces.size * samples / _CHEAP)), 4, max(samples // 48, 1))
    return report(
        _invert(traces, (dx, *numbers), recording, _arguments.as_periodic(periodic), coarsening)
    )


@functools.partial(_sharding.jit, static_argnames=["periodic", "coarsening"])
def _invert(
    traces: Float[Array, "*lateral time"],
    numbers: tuple[Array, ...],
    recording: _errors.Recording,
    periodic: bool | None,
    coarsening: int,
) -> Result[Float[Array, "*lateral time"]]:
    method = functools.partial(_strip, numbers, periodic, coarsening)
    return _errors.strip(method, traces[None], recording)


def _strip(
    numbers: tuple[Array, ...],
    periodic: bool | None,
    coarsening: int,
    traces: Float[Array, "1 *lateral time"],
    finite: Bool[Array, "time"],
    variance: Float[Array, ""],
    top_factors: Float[Array, "2"],
) -> _errors.Stripped:
    (dx, dt, speed, top_density), physical = _arguments.made_positive(numbers)
    traces, top_density = traces[0], top_density * top_factors[1]
    spacing = dx / (speed * dt / 2)
    (extended,), aperture = _aperture.extend(traces[None], spacing[None], variance, periodic)
    spacing /= aperture.refinement

    def under_receivers(log_density: Array) -> Array:
        return _aperture.restrict(log_density, aperture, traces.shape[:-1])

    if coarsening == 1:
        estimates, alive, gains = _climb(extended, spacing, variance)
        estimates = jax.vmap(under_receivers)(estimates)
    else:
        # The rungs differ only in what changes slowly with depth, which a coarse march can tell.
        to_coarse, to_fine = _coarsening_matrices(traces.shape[-1], coarsening)
        coarse = along(to_coarse, extended, -1)
        estimates, alive, gains = _climb(coarse, spacing / coarsening, variance * coarsening)
        waves = _march.surface_waves(extended, spacing)
        lowest, reached = _march.strip(waves, spacing, jnp.zeros_like(extended[..., 0]), large=True)
        changes = along(to_fine, jax.vmap(under_receivers)(estimates - estimates[:1]), -1)
        estimates = under_receivers(lowest)[None] + changes
        # Strong layering can break the coarse march alone; the fine one then stands uncorrected.
        alive = alive[:, np.arange(len(reached)) // coarsening]
        alive = (alive | ~alive[:1]) & reached[None]

    blend = _ladder.blend(estimates, alive)
    valid = until_first_false(physical & finite & blend.stable)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite.all(), Status.NON_FINITE),
        (valid.sum() > alive[0].sum() - 1, Status.BREAKDOWN),
        otherwise=Status.UNSTABLE.value,
    )
    stats = {
        "periodic": aperture.periodic,
        "gain": jax.lax.stop_gradient(gains @ blend.weights),
        "disagreement": blend.disagreement,
    }
    result = Result(
        top_density * jnp.exp(blend.of(estimates)),
        jnp.where(valid.all(), Status.OK.value, status),
        jnp.broadcast_to(valid, traces.shape),
        None,
        stats,
    )
    return _errors.Stripped(result, blend.unresolved(estimates), jnp.arange(len(valid)))


def _climb(
    traces: Float[Array, "*grid time"], spacing: Float[Array, "axes"], variance: Float[Array, ""]
) -> tuple[Float[Array, "rungs *grid time"], Bool[Array, "rungs time"], Float[Array, "rungs"]]:
    """ln ρ from each rung of the ladder, how far each got, and its highest gain."""
    waves, ceiling = _march.surface_waves(traces, spacing), _ladder.ceiling(traces, variance)
    fractions = np.linspace(0, 1, _RUNGS, dtype=traces.dtype)
    rung = jax.checkpoint(lambda fraction: _march.strip(waves, spacing, fraction * ceiling))
    return *jax.lax.map(rung, fractions), fractions * ceiling.max()


def _coarsening_matrices(samples: int, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Share each echo between the nearest coarse samples; interpolate between layers' centres."""
    fine, coarse = np.arange(samples), np.arange(-(-samples // factor))

    def hats(positions: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.abs(np.subtract.outer(positions, coarse)), 0)

    return hats(fine / factor).T, hats(np.clip((fine + 0.5) / factor - 0.5, 0, coarse[-1]))
