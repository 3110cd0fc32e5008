"""A response to reflection coefficients, with how far each can be trusted."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _series, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._rows import by_rows
from jaxinv.core.lattice import _errors, _guarded
from jaxinv.core.lattice._fast import PerRow
from jaxinv.core.lattice._forward import METHODS, checked_coefficients
from jaxinv.core.lattice._kernel import with_kernel
from jaxinv.core.lattice._transfer import Rows
from jaxinv.core.result import Result, Status

# The errors of the coefficients above act as a scatterer of their own. Once their summed variance
# passes this, they are no longer linear in the noise, and `std` begins to fall short.
_LINEAR_VARIANCE = 0.1


def strip(
    response: Float[ArrayLike, "*batch n"],
    *,
    free_surface: bool = False,
    method: str = "auto",
    noise: Float[ArrayLike, "*#batch"] | None = None,
    probe: Float[ArrayLike, "*#batch taps"] | None = None,
    threshold: bool = False,
) -> Result[Float[Array, "*batch n"]]:
    """The reflection coefficients behind a response: the exact inverse of `forward`.

    The first echo of the downgoing wave d in the upgoing wave u gives one coefficient, and the
    waves are then carried below that interface (Yagle 1985, chapter 2):

        r = u[0] / d[0],   d ← d − r u,   u ← (u − r d) / z.

    Below a breakdown (|r| ≥ 1, or a sample that is not finite) r is 0. `valid` ends there, or
    where rounding has taken half the digits (`PRECISION_LOST`), or where the errors from `noise`
    stop being linear in it (the status stays `OK`).

    Args:
        response: The upgoing wave at the top.
        free_surface: Whether that wave returns downwards, reversed.
        method: "auto" divides and conquers in O(n log² n), and redoes with "plain" any trace on
            which that would lose digits. "plain" is the recursion above, in O(n²).
        noise: The standard deviation of white noise in the response. It gives `std`, in O(n²).
        probe: The source, if it is not a unit impulse: any wave whose first sample, at time zero,
            is not 0. From a voltage v and a current i on a line of impedance Z, the probe is
            (v + Zi)/2 and the response (v − Zi)/2. Takes the plain method.
        threshold: Whether to set r[k] to 0 when it is below 2·noise·`condition`[k − 1]
            (Yagle's 5-12). This suits a few sharp interfaces. Takes the plain method.

    Returns:
        r. `stats["condition"]` is about the largest factor by which an error in the response grows
            in a coefficient. With `noise`, `stats["cumulative_std"]` is the standard deviation of
            2·cumsum(artanh r), the logarithm of impedance. Neither allows for the threshold.
    """
    response = _checks.as_series("response", response)
    batch, samples = response.shape[:-1], response.shape[-1]
    _checks.one_of("method", method, METHODS)
    if noise is not None:
        _checks.non_negative("noise", noise)
        noise = _checks.broadcast("noise", _checks.as_real("noise", noise, response.dtype), batch)
    elif threshold:
        raise ValueError("threshold needs noise, the size of the errors in the response.")
    if probe is not None:
        probe = _checks.as_series("probe", probe, response.dtype)
        _checks.require("probe[..., 0]", probe[..., 0], lambda x: x != 0, "a non-zero leading edge")
        probe = _checks.broadcast("probe", _series.resize(probe, samples), response.shape)
    return report(_strip(response, probe, noise, bool(free_surface), method, bool(threshold)))


def condition(r: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n"]:
    """The bound Π (1 + |r|) / (1 − |r|), down to each depth, on the growth of errors (Yagle's 5-1).

    It is the worst case over all signs of r, and far too pessimistic for fine layering. The `std`
    of `strip` is the error to expect.
    """
    return jnp.exp(2 * jnp.cumsum(jnp.arctanh(jnp.abs(checked_coefficients(r))), axis=-1))


@functools.partial(_sharding.jit, static_argnames=["free_surface", "method", "threshold"])
def _strip(
    response: Float[Array, "*batch n"],
    probe: Float[Array, "*batch n"] | None,
    noise: Float[Array, "*batch"] | None,
    free_surface: bool,
    method: str,
    threshold: bool,
) -> Result[Float[Array, "*batch n"]]:
    batch, samples = response.shape[:-1], response.shape[-1]
    up = response.reshape(-1, samples)
    noise = None if noise is None else noise.reshape(-1)
    physical = jnp.asarray(True) if noise is None else (noise >= 0) & jnp.isfinite(noise)
    if method == "auto" and probe is None and not threshold:
        up = up if noise is None else jnp.where(physical[:, None], up, jnp.nan)
        r, fields = _guarded.strip(up, free_surface)
    else:
        finite = jnp.isfinite(up)
        if probe is not None:
            probe = probe.reshape(up.shape)
            finite &= jnp.isfinite(probe)
            physical &= probe[:, 0] != 0
        known = until_first_false(finite) & physical.reshape(-1, 1)
        up = jnp.where(known, up, 0)
        if probe is not None:
            edge = jnp.where(known[:, :1], probe[:, :1], 1)
            up, probe = up / edge, jnp.where(known, probe, 0) / edge
            noise = None if noise is None else noise / jnp.abs(edge[:, 0])
        floor = noise if threshold else None
        r, fields = _guarded.strip_plainly(up, known, free_surface, probe, floor)

    summary = _guarded.Summary(*jax.lax.stop_gradient(fields).T)
    valid = _guarded.leading(jnp.minimum(summary.alive, summary.precise), samples)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (summary.precise < summary.alive, Status.PRECISION_LOST),
        (summary.alive < summary.known, Status.BREAKDOWN),
        (summary.known < samples, Status.NON_FINITE),
    )
    std, stats = None, {"condition": summary.gain}
    if noise is not None:
        up = jnp.where(_guarded.leading(summary.known, samples), up, 0)
        std, stats["cumulative_std"] = _deviations(r, up, probe, noise, free_surface)
        valid &= jnp.cumsum(std**2, axis=1) <= _LINEAR_VARIANCE
    result = Result(r, status, valid, std, stats)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def _deviations(
    r: Rows, response: Rows, probe: Rows | None, noise: PerRow, free_surface: bool
) -> list[Rows]:
    def chunk(r: Rows, response: Rows, probe: Rows | None = None) -> tuple[Rows, Rows]:
        return _errors.gains(r, response, probe, free_surface)

    arrays = (r, response) if probe is None else (r, response, probe)
    function = with_kernel(chunk, "strip_gains", free_surface) if probe is None else chunk
    gains = by_rows(function, *arrays, shapes=(r.shape[1:],) * 2, chunk=1)
    level = jnp.where(jnp.isfinite(noise), jnp.abs(noise), 0)
    return [level[:, None] * gain for gain in gains]
