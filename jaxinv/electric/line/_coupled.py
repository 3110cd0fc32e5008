"""Impedance and loss from the whole S-matrix, by coupled stripping (Yagle 1985, 2.3.3-2.3.4)."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.electric.line._forward import checked_ports
from jaxinv.electric.line._medium import Medium, lossless
from jaxinv.electric.line._pulse import Sampling, checked_sweep, plan, pulse_response, screened

# Heaviside loss is read where the echo is strong and level, since the window shifts a slope.
_WEAKEST_ECHO = 0.05  # of the strongest
_STEEPEST_ECHO = 0.3  # the change of its logarithm in 1 / (2 f_max)


def invert_lossy(
    s: ArrayLike,
    frequency: ArrayLike,
    *,
    loss: str = "series",
    z0: ArrayLike = 50.0,
    window: str = "hann",
    oversample: int = 2,
    samples: int | None = None,
) -> Result[Medium]:
    """Impedance and loss against two-way time, for R and G that do not depend on frequency.

    A lossy line couples its forward and backward waves unequally, by

        r = (m − b) exp(−2A),    s = (m + b) exp(2A),

    with m = ½ d ln Z/dτ, b = ½ (G/C − R/L), A = ∫ ½ (G/C + R/L) dτ and τ the one-way time. The
    line run backwards in time has r and s exchanged, and its reflection is the (1, 1) entry of
    S⁻ᴴ. Stripping both reflections together gives r and s to second order in the time step.

    That is all that S determines, so `loss` must supply one relation between R and G. The cost is
    O(samples²). Real boards lose mostly by skin effect and in the dielectric: use `fit` for them.

    Args:
        s: The S-matrix, `[frequency, 2, 2]`.
        frequency: As for `invert`.
        loss: "series" (G = 0), "shunt" (R = 0) or "heaviside" (R/L = G/C). A Heaviside line shows
            its loss only in its echoes, so the loss is averaged between them.
        z0: The real reference impedance of port 1.
        window: As for `invert`.
        oversample: As for `invert`.
        samples: As for `invert`.

    Returns:
        A `Medium` with `series` and `shunt` for each section. `stats` has the couplings `r` and
        `s` per unit of one-way time, and the `attenuation` A. The status is as for `invert`, or
        `UNSTABLE` if the loss is so heavy that the reversed line oscillates.
    """
    s, frequency = checked_sweep("s", s, frequency, (2, 2))
    _checks.one_of("loss", loss, ("series", "shunt", "heaviside"))
    sampling = plan(frequency, window, oversample, samples)
    return report(_invert(s, frequency, checked_ports(z0, 1, frequency.dtype)[0], sampling, loss))


@jax.jit(static_argnames=["sampling", "loss"])
def _invert(
    matrix: Complex[Array, "f 2 2"],
    frequency: Float[Array, "f"],
    z0: Float[Array, ""],
    sampling: Sampling,
    loss: str,
) -> Result[Medium]:
    matrix, frequency, z0, failures = screened(matrix, frequency, z0)
    determinant = matrix[:, 0, 0] * matrix[:, 1, 1] - matrix[:, 0, 1] * matrix[:, 1, 0]
    singular = determinant == 0
    reversed_line = jnp.conj(matrix[:, 1, 1] / jnp.where(singular, 1, determinant))
    pulse = pulse_response(jnp.stack([matrix[:, 0, 0], reversed_line]), frequency, sampling)
    couplings, alive = _strip_together(pulse.response)
    if loss == "heaviside":
        reflection, attenuation = _heaviside(couplings, sampling)
    else:
        reflection, attenuation = _one_sided(couplings, 1 if loss == "series" else -1)
    alive = until_first_false(alive & (jnp.abs(reflection) < 1))
    level = 2 * jnp.cumsum(jnp.arctanh(jnp.where(alive, reflection, 0)))

    delay, kept = pulse.dt / 2, slice(sampling.lead, None)
    rate = jnp.where(alive, jnp.asarray(jnp.gradient(attenuation)), 0)[kept] / delay
    shares = {"series": (2, 0), "shunt": (0, 2), "heaviside": (1, 1)}[loss]
    medium = lossless(delay, z0 * jnp.exp(level[kept]), frequency[-1])
    medium = medium.replace(series=shares[0] * rate, shunt=shares[1] * rate)

    failures += [*pulse.failures, (pulse.acausal[1] | singular.any(), Status.UNSTABLE)]
    valid = (first_failure(*failures) == Status.OK.value) & alive[kept] & pulse.unaliased
    # A sample lies on the boundary between two sections.
    centred = (couplings + jnp.concatenate([couplings[1:], couplings[-1:]]))[kept] / (2 * delay)
    stats = {"r": centred[:, 0], "s": centred[:, 1], "attenuation": attenuation[kept]}
    status = first_failure(*failures, (~alive[-1], Status.BREAKDOWN))
    return Result(medium, status, valid, None, stats)


def _strip_together(up: Float[Array, "2 n"]) -> tuple[Float[Array, "n 2"], Bool[Array, "n"]]:
    """The asymmetric lattice: each line's downgoing wave is updated with the other's coupling."""

    def step(waves: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        down, up, alive = waves
        alive &= jnp.abs(up[0, 0] * up[1, 0]) < 1
        coupling = jnp.where(alive, up[:, :1], 0)
        scale = 1 - coupling.prod()  # keeps the leading edge of `down` at 1
        down, up = (down - coupling[::-1] * up) / scale, (up - coupling * down) / scale
        return (down, jnp.roll(up, -1, axis=1), alive), (coupling[:, 0], alive)

    start: tuple[Array, ...] = (jnp.zeros_like(up).at[:, 0].set(1), up, jnp.bool_(True))
    return jax.lax.scan(step, start, length=up.shape[1])[1]


def _one_sided(couplings: Float[Array, "n 2"], sign: int) -> tuple[Array, Array]:
    """m and A after each sample, given b = −sign · dA/dτ, by the midpoint rule."""

    def unscaled(pair: Array, attenuation: Array) -> tuple[Array, Array]:
        growth = jnp.exp(2 * jnp.clip(attenuation, -10, 10))
        r, s = pair[0] * growth, pair[1] / growth
        return (r + s) / 2, sign * (r - s) / 2

    def step(attenuation: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
        reflection, rise = unscaled(pair, attenuation + unscaled(pair, attenuation)[1] / 2)
        return attenuation + rise, (reflection, attenuation + rise)

    return jax.lax.scan(step, jnp.zeros((), couplings.dtype), couplings)[1]


def _heaviside(couplings: Float[Array, "n 2"], sampling: Sampling) -> tuple[Array, Array]:
    """m = ±√(rs) and A = ¼ ln(s/r), which is interpolated between echoes and starts from 0."""
    r, s = couplings.T
    index, start = jnp.arange(len(r)), sampling.lead
    power = jnp.abs(r * s)
    earlier, later = jnp.roll(power, 1), jnp.roll(power, -1)
    slope = math.exp(4 * _STEEPEST_ECHO / sampling.oversample)
    level = jnp.maximum(earlier, later) <= jnp.maximum(power, slope * jnp.minimum(earlier, later))
    strong = (r * s > _WEAKEST_ECHO**2 * power.max()) & level & (index >= start)
    measured = jnp.log(jnp.where(strong, s, 1) / jnp.where(strong, r, 1)) / 4
    before = jax.lax.cummax(jnp.where(strong, index, start))
    after = jax.lax.cummin(jnp.where(strong, index, len(r)), reverse=True)
    after = jnp.where(after == len(r), before, after)
    weight = jnp.maximum(index - before, 0).astype(r.dtype) / jnp.maximum(after - before, 1)
    attenuation = measured[before] + weight * (measured[after] - measured[before])
    # This equals ±√(rs) wherever A was measured, and stays linear in the noise elsewhere.
    reflection = (r * jnp.exp(2 * attenuation) + s * jnp.exp(-2 * attenuation)) / 2
    return reflection, (attenuation + jnp.append(attenuation[1:], attenuation[-1])) / 2
