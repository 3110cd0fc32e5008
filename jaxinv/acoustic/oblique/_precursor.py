"""The precursor of a total reflection.

Beyond the critical angle a plane wave comes back rotated in phase, so it is heralded by a tail
sin(phase) / π(t₀ − t). The tail is weak, but its running sum is of order one, so stripping takes it
for a steep gradient all the way down. Between sharp reflections it is all there is, so a robust fit
finds it. In a smooth medium it cannot be told from the true gradient, and the variance says so.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic.oblique._smoothing import blur
from jaxinv.acoustic.oblique._strip import Stripped, resolution
from jaxinv.core import _linalg

# Beyond this change of ln Z, relative to the steepest wave, only a total reflection is credible.
_RUNAWAY = 1.0


def remove_precursors(
    traces: Float[Array, "slowness time"], stripped: Stripped, slowness: Float[Array, "slowness"]
) -> tuple[Stripped, Bool[Array, "slowness"]]:
    """Clean each totally reflected trace, cut it at that arrival, and say which those are.

    The slownesses ascend, so the first shows what the medium does to a wave that is not turned.
    """
    logs = stripped.log_impedance
    lost = (logs > logs[0].max() + _RUNAWAY) | (logs < logs[0].min() - _RUNAWAY) | ~stripped.valid
    lost &= ((slowness > 0) & jnp.isfinite(traces).all(axis=-1))[:, None]
    return jax.lax.cond(
        _in_any_batch_element(lost.any()),
        lambda: _cleaned(jnp.nan_to_num(traces), stripped, lost),
        lambda: (stripped, jnp.zeros(len(traces), bool)),
    )


def _cleaned(traces: Array, stripped: Stripped, lost: Array) -> tuple[Stripped, Array]:
    time = jnp.arange(traces.shape[-1])
    reach = jnp.ceil(3 * resolution(stripped.width)).astype(int)
    all_steps = jnp.diff(stripped.log_impedance, prepend=0)

    def clean(trace: Array, steps: Array, lost: Array) -> tuple[Array, ...]:
        onset = jnp.argmax(lost)
        near = (time > onset - onset // 3 - 2 * reach) & (time < 2 * onset + 2 * reach)
        roughness = blur(jnp.diff(trace, prepend=0) ** 2, 1 / 3)
        arrival = jnp.argmax(jnp.where(near, roughness, -1))
        area = jnp.sum(jnp.where(jnp.abs(time - arrival) <= reach, jnp.abs(trace), 0))
        # No reflection exceeds 1, so a far larger area means that the data are wrongly scaled.
        total = lost.any() & (area > 0.25) & (area < 3)
        before = time < arrival - reach
        lag = jnp.where(before, arrival - time, reach).astype(trace.dtype) / reach
        baselines = jax.vmap(_baseline, (0, None, None))(
            jnp.stack([steps, all_steps[0]]), lag, before
        )
        parts = jnp.concatenate([baselines, jnp.where(before, steps, 0)[None]])
        tail, trend, above = jnp.cumsum(parts, axis=-1)
        return above - tail, (0.05 * tail) ** 2 + (3 * trend) ** 2, before, total

    logs, doubt, before, total = jax.vmap(clean)(traces, all_steps, lost)
    cut = total[:, None]
    cleaned = stripped._replace(
        log_impedance=jnp.where(cut, logs, stripped.log_impedance),
        variance=stripped.variance + jnp.where(cut, doubt, 0),
        valid=stripped.valid & (before | ~cut),
    )
    return cleaned, total


def _baseline(values: Array, lag: Array, inside: Array) -> Float[Array, "time"]:
    """a + b/lag + c/lag² through the gaps between pulses, by reweighted least squares."""
    basis = jnp.stack([jnp.ones_like(lag), 1 / lag, lag**-2]) * inside[None]
    ridge = 10 * jnp.finfo(lag.dtype).eps * jnp.eye(3, dtype=lag.dtype)
    share = inside / jnp.maximum(inside.sum(), 1).astype(lag.dtype)

    def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weighted = basis * (share * state[0])[None]
        factor = _linalg.cholesky(weighted @ basis.T + ridge)
        curve = _linalg.cholesky_solve(factor, weighted @ values) @ basis
        miss = (values - curve) ** 2 + 1e-14
        # The geometric mean follows the gaps however tall the pulses are.
        return 1 / (1 + 4 * miss * jnp.exp(-share @ jnp.log(miss))), curve

    return jax.lax.fori_loop(0, 16, refit, (jnp.ones_like(lag), jnp.zeros_like(lag)))[1]


@jax.custom_batching.custom_vmap
def _in_any_batch_element(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, but one value for a whole `vmap`, so that a `cond` on it can still skip its work."""
    return flag


@_in_any_batch_element.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_batch_element(flags.any()), False
