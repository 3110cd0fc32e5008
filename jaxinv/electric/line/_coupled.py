"""Impedance and loss from the whole S-matrix, by coupled stripping (Yagle 1985, 2.3.3-2.3.4)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.electric.line import _errors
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
    noise: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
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
        frequency: In Hz, increasing. The steps need not be equal, and DC may be missing.
        loss: "series" (G = 0), "shunt" (R = 0) or "heaviside" (R/L = G/C). A Heaviside line shows
            its loss only in its echoes, so the loss is averaged between them.
        z0: The real reference impedance of port 1.
        window: "none", "hamming", "hann" or "blackman": from sharpest to least ringing.
        oversample: Samples in each 1 / (2 f_max).
        samples: How many to return. By default, three quarters of the time 1/Δf.
        noise: The standard deviation of the real and imaginary parts of each entry of `s`, or 0 to
            measure it. It gives `std` as in `invert`, at 34 times the cost.
        noise_correlation: The correlation length of the noise, in points of the sweep.
        wavelet_std: The relative error of the scale of `s`.

    Returns:
        A `Medium` with `series` and `shunt` for each section. `stats` has the couplings `r` and
        `s` per unit of one-way time, and the `attenuation` A. The status is as for `invert`, or
        `UNSTABLE` if the loss is so heavy that the reversed line oscillates.
    """
    s, frequency = checked_sweep("s", s, frequency, (2, 2))
    _checks.one_of("loss", loss, ("series", "shunt", "heaviside"))
    sampling = plan(frequency, window, oversample, samples)
    errors = _errors.checked_errors(
        frequency.dtype, noise=noise, noise_correlation=noise_correlation, wavelet_std=wavelet_std
    )
    port = checked_ports(z0, 1, frequency.dtype)[0]
    return report(_invert(s, frequency, port, errors, sampling, loss))


@_sharding.jit(static_argnames=["sampling", "loss"])
def _invert(
    matrix: Complex[Array, "f 2 2"],
    frequency: Float[Array, "f"],
    z0: Float[Array, ""],
    errors: _errors.Errors | None,
    sampling: Sampling,
    loss: str,
) -> Result[Medium]:
    matrix, frequency, z0, failures = screened(matrix, frequency, z0)
    errors, bad_errors = _errors.screened_errors(errors)
    spectra, linear = jax.linearize(_reflections, matrix)
    if errors is not None:
        spectra = jnp.vstack(
            [spectra, jax.vmap(linear)(errors.unit_noise(matrix)).reshape(-1, len(matrix))]
        )
    pulse = pulse_response(spectra, frequency, errors.noise if errors else None, sampling)
    responses = pulse.response[None, :2]
    if errors is not None:
        pair = [errors.copies(pulse, pulse.response[k::2], (-1) ** k, sampling) for k in range(2)]
        responses = jnp.stack(pair, axis=1)
    profiles = jax.vmap(lambda response: _profile(response, sampling, loss))(responses)
    level, rate, couplings, attenuation, alive = (copies[0] for copies in profiles)

    delay, kept = pulse.dt / 2, slice(sampling.lead, None)
    series, shunt = {"series": (2, 0), "shunt": (0, 2), "heaviside": (1, 1)}[loss]

    def with_loss(medium: Medium, rate: Array) -> Medium:
        return medium.replace(series=series * rate / delay, shunt=shunt * rate / delay)

    medium = with_loss(lossless(delay, z0 * jnp.exp(level[kept]), frequency[-1]), rate[kept])
    std, scatter = None, _errors.rough_scatter(pulse, sampling)
    if errors is not None:
        scatter = _errors.scatter(profiles.level)
        in_level = _errors.level_std(profiles.level, sampling)
        in_rate = jnp.hypot(_errors.scatter(profiles.rate), _errors.blur(rate, sampling))
        std = with_loss(jax.tree.map(jnp.zeros_like, medium), in_rate[kept])
        std = std.replace(impedance=medium.impedance * in_level[kept])

    unstable = pulse.wraps[1] | (_determinant(matrix) == 0).any()
    failures += [bad_errors, *pulse.failures, (unstable, Status.UNSTABLE)]
    valid = (first_failure(*failures) == Status.OK.value) & alive[kept] & pulse.unaliased
    valid &= until_first_false(scatter[kept] < _errors.LARGEST_ERROR)
    # A sample lies on the boundary between two sections.
    centred = (couplings + jnp.concatenate([couplings[1:], couplings[-1:]]))[kept] / (2 * delay)
    stats = {"r": centred[:, 0], "s": centred[:, 1], "attenuation": attenuation[kept]}
    status = first_failure(*failures, (~alive[-1], Status.BREAKDOWN))
    return Result(medium, status, valid, std, stats | {"noise": pulse.noise})


def _determinant(matrix: Complex[Array, "f 2 2"]) -> Complex[Array, "f"]:
    return matrix[:, 0, 0] * matrix[:, 1, 1] - matrix[:, 0, 1] * matrix[:, 1, 0]


def _reflections(matrix: Complex[Array, "f 2 2"]) -> Complex[Array, "2 f"]:
    """Of the line, and of the line run backwards in time."""
    determinant = _determinant(matrix)
    reversed_line = jnp.conj(matrix[:, 1, 1] / jnp.where(determinant == 0, 1, determinant))
    return jnp.stack([matrix[:, 0, 0], reversed_line])


class _Profile(NamedTuple):
    level: Float[Array, "n"]  # ln(Z / z0)
    rate: Float[Array, "n"]  # the rise of the attenuation in one sample
    couplings: Float[Array, "n 2"]
    attenuation: Float[Array, "n"]
    alive: Bool[Array, "n"]  # false from a breakdown on


def _profile(responses: Float[Array, "2 n"], sampling: Sampling, loss: str) -> _Profile:
    couplings, alive = _strip_together(responses)
    if loss == "heaviside":
        reflection, attenuation = _heaviside(couplings, sampling)
    else:
        reflection, attenuation = _one_sided(couplings, 1 if loss == "series" else -1)
    alive = until_first_false(alive & (jnp.abs(reflection) < 1))
    level = 2 * jnp.cumsum(jnp.arctanh(jnp.where(alive, reflection, 0)))
    rate = jnp.where(alive, jnp.asarray(jnp.gradient(attenuation)), 0)
    return _Profile(level, rate, couplings, attenuation, alive)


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
