"""A trace to impedance, by layer stripping."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.acoustic.normal._forward import checked_top
from jaxinv.core import _checks, _sharding, lattice
from jaxinv.core._deconvolve import deconvolve
from jaxinv.core._doubts import Doubts, checked_doubts, quadrature
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._propagate import PROBES, safe_sqrt
from jaxinv.core.result import Result, Status

Series = Float[Array, "*batch n"]
Errors = Float[Array, "cause *batch n"]  # of independent causes, each at one std

# A deconvolved profile is trusted while the std of its logarithm's running mean stays below this,
# so that it is right to about 10% but for the finest detail.
_LARGEST_STD = 0.05
_RUNNING_MEAN = 9  # samples


def invert(
    trace: Float[ArrayLike, "*batch n"],
    *,
    top: Float[ArrayLike, "*#batch"],
    wavelet: Float[ArrayLike, "*#batch taps"] | None = None,
    free_surface: bool = False,
    noise: Float[ArrayLike, "*#batch"] | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Series]:
    """Impedance at each sample of two-way time, with all multiples removed.

    It strips the trace with the lattice, and sets Z[k] = top · Π (1 + r) / (1 − r), down to r[k].
    Below a breakdown the last good impedance continues. The trace must have its true amplitude,
    relative to the source.

    Args:
        trace: The upgoing pressure, as from `forward`.
        top: The impedance that holds the source.
        wavelet: The source, or None if the trace is an impulse response, possibly low-passed. It
            is removed by damped least squares, in O(n³). What it does not carry is lost, and `std`
            counts that loss. `valid` ends where it and the noise pass 5% of Z, which without low
            frequencies is soon: use `fit`, with a prior.
        free_surface: Whether the upgoing wave returns downwards, reversed.
        noise: The standard deviation of the noise in the trace. It gives `std`, and sets the
            damping.
        wavelet_std: The relative error of the source's strength. It enters `std`, to first order.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of `top`, likewise.
        noise_correlation: The correlation length of the noise, in samples; white by default.
    """
    trace = _checks.as_series("trace", trace)
    batch = trace.shape[:-1]
    if noise is not None:
        _checks.non_negative("noise", noise)
        noise = _checks.broadcast("noise", _checks.as_real("noise", noise, trace.dtype), batch)
    if wavelet is not None:
        wavelet = _checks.as_wavelet(wavelet, trace.dtype)
        _checks.require("wavelet's peak", jnp.abs(wavelet).max(-1), lambda x: x > 0, "above 0")
        if wavelet.ndim > 1:
            wavelet = _checks.broadcast("wavelet", wavelet, batch + wavelet.shape[-1:])
    doubts = checked_doubts(
        trace.dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    if doubts.noise_correlation is not None and noise is None:
        raise ValueError("noise_correlation needs noise, the size of the errors in the trace.")
    top = checked_top(top, trace)
    return report(_invert(trace, top, wavelet, noise, doubts, bool(free_surface)))


@functools.partial(_sharding.jit, static_argnames="free_surface")
def _invert(
    trace: Series,
    top: Array,
    wavelet: Array | None,
    noise: Array | None,
    doubts: Doubts,
    free_surface: bool,
) -> Result[Series]:
    if wavelet is None:
        response, r = trace, lattice.strip(trace, free_surface=free_surface, noise=noise)
        valid, spread = r.valid, r.stats.get("cumulative_std")
        if noise is not None and doubts.noise_correlation is not None:
            white = np.random.default_rng(0).standard_normal((PROBES, trace.shape[-1]))
            draws = doubts.coloured(jnp.asarray(white, trace.dtype))
            errors = jax.vmap(lambda draw: jnp.tensordot(noise, draw, 0))(draws)
            spread = _spread(_changes(response, errors / PROBES**0.5, free_surface))
    else:
        response, errors = deconvolve(trace, wavelet, noise, doubts)
        r = lattice.strip(response, free_surface=free_surface)
        changes = _changes(response, errors / len(errors) ** 0.5, free_surface)
        spread, drift = _spread(changes), _spread(_running_mean(changes))
        valid = r.valid & until_first_false(drift < _LARGEST_STD)
    spread = _with_doubts(spread, response, doubts, free_surface)

    physical = (top > 0) & jnp.isfinite(top) & doubts.physical
    impedance = jnp.where(physical, top, 1)[..., None] * jnp.exp(_log_ratio(r.value))
    std = None
    if spread is not None:
        std = jnp.minimum(impedance * spread, jnp.finfo(spread.dtype).max)
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=r.status)
    stats = {"condition": r.stats["condition"]}
    return Result(impedance, status, valid & physical[..., None], std, stats)


def _log_ratio(r: Series) -> Series:
    """log(Z / top), bounded so that lost precision cannot overflow."""
    bound = 0.5 * jnp.log(jnp.finfo(r.dtype).max)
    return jnp.clip(2 * jnp.cumsum(jnp.arctanh(r), axis=-1), -bound, bound)


def _changes(response: Series, errors: Errors, free_surface: bool) -> Errors:
    """Of log-impedance, to first order in the errors of the response."""

    def log_impedance(response: Series) -> Series:
        return _log_ratio(lattice.strip(response, free_surface=free_surface).value)

    return jax.vmap(lambda error: jax.jvp(log_impedance, (response,), (error,))[1])(errors)


def _spread(changes: Errors) -> Series:
    return safe_sqrt(jnp.sum(changes**2, axis=0))


def _running_mean(changes: Errors) -> Errors:
    ones = (1,) * (changes.ndim - 1)
    total = jax.lax.reduce_window(
        changes, 0.0, jax.lax.add, (*ones, _RUNNING_MEAN), (*ones, 1), "SAME"
    )
    return total / _RUNNING_MEAN


def _with_doubts(
    spread: Series | None, response: Series, doubts: Doubts, free_surface: bool
) -> Series | None:
    if not doubts.declared:
        return spread
    known, errors = jnp.where(jnp.isfinite(response), response, 0), []
    if doubts.wavelet_std is not None:
        errors.append(doubts.wavelet_std * known)
    if doubts.phase_std is not None:
        errors.append(jnp.radians(doubts.phase_std) * quadrature(known))
    source = _spread(_changes(response, jnp.stack(errors), free_surface)) if errors else None
    parts = (part**2 for part in (spread, source, doubts.top_std) if part is not None)
    return safe_sqrt(sum(parts, jnp.zeros_like(response)))
