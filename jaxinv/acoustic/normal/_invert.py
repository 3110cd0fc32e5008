"""A trace to impedance, by layer stripping."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.acoustic.normal._forward import checked_top
from jaxinv.core import _checks, _sharding, lattice
from jaxinv.core._deconvolve import deconvolve
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status

Series = Float[Array, "*batch n"]

# A deconvolved profile is trusted while the standard deviation of its logarithm stays below this.
_LARGEST_STD = 0.25


def invert(
    trace: Float[ArrayLike, "*batch n"],
    *,
    top: Float[ArrayLike, "*#batch"],
    wavelet: Float[ArrayLike, "*#batch taps"] | None = None,
    free_surface: bool = False,
    noise: Float[ArrayLike, "*#batch"] | None = None,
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
            counts that loss. Without low frequencies `valid` soon ends: use `fit`, with a prior.
        free_surface: Whether the upgoing wave returns downwards, reversed.
        noise: The standard deviation of white noise in the trace. It gives `std`, and sets the
            damping.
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
    return report(_invert(trace, checked_top(top, trace), wavelet, noise, bool(free_surface)))


@functools.partial(_sharding.jit, static_argnames="free_surface")
def _invert(
    trace: Series, top: Array, wavelet: Array | None, noise: Array | None, free_surface: bool
) -> Result[Series]:
    if wavelet is None:
        r = lattice.strip(trace, free_surface=free_surface, noise=noise)
        valid, spread = r.valid, r.stats.get("cumulative_std")
    else:
        response, errors = deconvolve(trace, wavelet, noise)
        r = lattice.strip(response, free_surface=free_surface)
        spread = _spread(jax.lax.stop_gradient(response), errors, free_surface)
        valid = r.valid & until_first_false(spread < _LARGEST_STD)

    physical = (top > 0) & jnp.isfinite(top)
    impedance = jnp.where(physical, top, 1)[..., None] * jnp.exp(_log_ratio(r.value))
    std = None
    if spread is not None:
        std = jnp.minimum(jax.lax.stop_gradient(impedance) * spread, jnp.finfo(spread.dtype).max)
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=r.status)
    stats = {"condition": r.stats["condition"]}
    return Result(impedance, status, valid & physical[..., None], std, stats)


def _log_ratio(r: Series) -> Series:
    """log(Z / top), bounded so that lost precision cannot overflow."""
    bound = 0.5 * jnp.log(jnp.finfo(r.dtype).max)
    return jnp.clip(2 * jnp.cumsum(jnp.arctanh(r), axis=-1), -bound, bound)


def _spread(response: Series, errors: Float[Array, "draws *batch n"], free_surface: bool) -> Series:
    """The rms change in log-impedance that typical errors of the response cause."""

    def log_impedance(response: Series) -> Series:
        return _log_ratio(lattice.strip(response, free_surface=free_surface, method="plain").value)

    changes = jax.vmap(lambda error: jax.jvp(log_impedance, (response,), (error,))[1])(errors)
    return jnp.nan_to_num(jnp.sqrt(jnp.mean(changes**2, axis=0)), nan=jnp.inf)
