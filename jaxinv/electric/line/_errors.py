"""The error of a stripped profile: from noise, from the gap above DC and from the window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks
from jaxinv.core.result import Status
from jaxinv.electric.line._pulse import Pulse, Sampling, transform

DRAWS = 32  # noisy copies of the sweep; their scatter is then known to 12%
LARGEST_ERROR = 0.1  # that noise may cause in a valid impedance, relative
_THIN = 0.7  # in 1 / (2 f_max); tuned so that 2 std cover 95% in the trust benchmark
_SHORTEST_CORRELATION = 0.02  # in samples: as good as none, with a finite derivative

# From the sweep as measured; windowed once more; and with each draw of its errors added.
Copies = Float[Array, "2+draws n"]


class Errors(NamedTuple):
    """What the user has stated of the errors in a sweep."""

    noise: Float[Array, ""]
    noise_correlation: Float[Array, ""]
    wavelet_std: Float[Array, ""]

    def unit_noise(self, like: Complex[Array, "f *entries"]) -> Complex[Array, "draws f *entries"]:
        """Fixed draws whose real and imaginary parts have unit variance."""
        white = jax.random.normal(
            jax.random.key(0), (len(like), DRAWS, *like.shape[1:]), like.dtype
        )
        memory = jnp.exp(-1 / jnp.maximum(self.noise_correlation, _SHORTEST_CORRELATION))

        def advance(last: Array, fresh: Array) -> tuple[Array, Array]:
            return memory * last + jnp.sqrt(1 - memory**2) * fresh, last

        draws = jax.lax.scan(advance, white[-1], white)[1]
        return 2**0.5 * jnp.moveaxis(draws, 0, 1)

    def copies(
        self, pulse: Pulse, responses: Float[Array, "1+draws n"], power: int, sampling: Sampling
    ) -> Copies:
        """From the response to a sweep, which goes as this `power` of S, and to `unit_noise`."""
        response, draws = responses[0], responses[1:]
        # Two orthogonal sequences of signs stand for two independent errors.
        gap, strength = (jnp.asarray((-1) ** (np.arange(DRAWS) // k), draws.dtype) for k in (1, 2))
        errors = pulse.noise * draws + jnp.outer(gap, pulse.gap_response)
        errors += jnp.outer(strength, power * self.wavelet_std * response)
        return jnp.vstack([response, _windowed(response, sampling), response[None] + errors])


def checked_errors(dtype: DTypeLike, **stated: ArrayLike | None) -> Errors | None:
    """None if nothing is stated."""
    if all(value is None for value in stated.values()):
        return None
    numbers = {}
    for name, value in stated.items():
        numbers[name] = _checks.as_real(name, 0 if value is None else value, dtype, ndim=0)
        _checks.non_negative(name, numbers[name])
    return Errors(**numbers)


def screened_errors(errors: Errors | None) -> tuple[Errors | None, tuple[Array, Status]]:
    """The traced form of that check: zeros in place of bad values, and the failure."""
    good = jnp.array([jnp.isfinite(x) & (x >= 0) for x in errors or ()], bool).all()
    return jax.tree.map(lambda x: jnp.where(good, x, 0), errors), (~good, Status.NOT_PHYSICAL)


def scatter(copies: Copies) -> Float[Array, "n"]:
    """The rms distance of the noisy copies from the first."""
    return _root(jnp.mean((copies[2:] - copies[:1]) ** 2, axis=0))


def rough_scatter(pulse: Pulse, sampling: Sampling) -> Float[Array, "lead+samples"]:
    """That of ln Z on a matched line, where it is twice the step response. It needs no copies."""
    share = jnp.arange(len(pulse.gap_response), dtype=pulse.dt.dtype) / sampling.period
    from_gap = jnp.cumsum(pulse.gap_response) ** 2 + (pulse.dc_error * share) ** 2
    return 2 * _root(2 * pulse.noise**2 * share + from_gap)


def blur(profile: Float[Array, "n"], sampling: Sampling) -> Float[Array, "n"]:
    """The rms error that the window leaves in `profile`, if the truth changes by sharp steps.

    A unit step shows as a slope p, the window's pulse, and leaves the error e = Σp − step. So each
    squared slope stands for a squared step of slope² / Σp², and spreads e² times that around it.
    The slopes of a thin section's two steps cancel, so the curvature counts as a slope too.
    """
    pulse = _window_pulse(sampling, profile.dtype)
    step = jnp.arange(len(pulse)) >= sampling.lead
    kernel = (jnp.cumsum(pulse) - step) ** 2 / jnp.sum(pulse**2)
    slope = jnp.diff(profile, prepend=profile[:1])
    curvature = _THIN * sampling.oversample * jnp.asarray(jnp.gradient(slope))
    power = jnp.pad(slope**2 + curvature**2, sampling.lead)
    return _root(jnp.convolve(power, kernel, mode="valid"))


def level_std(copies: Copies, sampling: Sampling) -> Float[Array, "n"]:
    """The whole error of ln Z.

    The window weakens a multiple once, where stripping expects it to act at each reflection. What
    a second window does beyond blurring the profile measures the error that this leaves.
    """
    level = copies[0]
    blurred = jnp.cumsum(_windowed(jnp.diff(level, prepend=0), sampling))
    return _root(scatter(copies) ** 2 + blur(level, sampling) ** 2 + (copies[1] - blurred) ** 2)


def _windowed(series: Float[Array, "n"], sampling: Sampling) -> Float[Array, "n"]:
    pulse = _window_pulse(sampling, series.dtype)
    return jnp.convolve(jnp.pad(series, sampling.lead), pulse, mode="valid")


def _window_pulse(sampling: Sampling, dtype: DTypeLike) -> Float[Array, "2*lead+1"]:
    return transform(jnp.ones(sampling.grid.bins + 1, dtype), sampling)[: 2 * sampling.lead + 1]


def _root(variance: Array) -> Array:
    return jnp.sqrt(variance + jnp.finfo(variance.dtype).tiny ** 0.5)  # with a finite derivative
