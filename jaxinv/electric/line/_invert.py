"""Impedance from one reflection, by lossless layer stripping."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding, lattice
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.electric.line import _errors
from jaxinv.electric.line._forward import checked_ports
from jaxinv.electric.line._medium import Medium, lossless
from jaxinv.electric.line._pulse import Sampling, checked_sweep, plan, pulse_response, screened


def invert(
    s11: ArrayLike,
    frequency: ArrayLike,
    *,
    z0: ArrayLike = 50.0,
    window: str = "hamming",
    oversample: int = 4,
    samples: int | None = None,
    noise: ArrayLike | None = None,
    max_ratio: ArrayLike = 30.0,
    multiples: bool = True,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Impedance peeling: a TDR profile without multiples, from the reflection at one port.

    The sweep is continued to DC, windowed and transformed. The lattice strips the response from
    before time zero, because the window spreads a connector's echo to both sides of it. Then

        Z[k] = z0 ∏ (1 + r[j]) / (1 − r[j]),  j ≤ k,    dt = 1 / (2 · oversample · f_max).

    Loss is ignored, so far sections come out with too little contrast; `fit` models it.

    Args:
        s11: The complex reflection, `[frequency]`.
        frequency: In Hz, increasing. The steps need not be equal, and DC may be missing.
        z0: The real reference impedance of the port.
        window: "none", "hamming", "hann" or "blackman": from sharpest to least ringing.
        oversample: Samples in each 1 / (2 f_max). More draw a smoother curve, not a sharper one.
        samples: How many to return. By default, three quarters of the time 1/Δf.
        noise: The standard deviation of the real and of the imaginary part of `s11`. It gives
            `std`. The noise is also measured at negative times and the larger is used, so 0 serves
            if it is unknown.
        max_ratio: The line counts as open above `max_ratio · z0`, and as shorted below
            `z0 / max_ratio`. From there on the impedance is held and `valid` is false.
        multiples: False reads the step response s as z0 (1 + s) / (1 − s), as an instrument does.
        noise_correlation: The correlation length of the noise, in points of the sweep.
        wavelet_std: The relative error of the scale of `s11`, such as reflection tracking leaves.

    Returns:
        A `Medium` with one section a sample; see its `time` and `distance`. `std` joins the scatter
        of 32 noisy copies to the blur of the window around each step. `valid` ends where that
        scatter exceeds 10%. In `stats`, `termination` is 1 for an open, −1 for a short and
        otherwise 0; `dc_error` is the standard error of S11 at DC; `precursor` is the swing of the
        step response before time zero; `noise` is the level used; `scatter` is `std.impedance`
        without the blur.
        The status is `UNDETERMINED` if the sweep starts too high for this line, and
        `RECORD_TOO_SHORT` if echoes wrap round to negative times because its step is too coarse.
    """
    s11, frequency = checked_sweep("s11", s11, frequency, ())
    sampling = plan(frequency, window, oversample, samples)
    port = checked_ports(z0, 1, frequency.dtype)[0]
    max_ratio = _checks.as_real("max_ratio", max_ratio, frequency.dtype, ndim=0)
    _checks.require("max_ratio", max_ratio, lambda c: c > 1, "greater than 1")
    errors = _errors.checked_errors(
        frequency.dtype, noise=noise, noise_correlation=noise_correlation, wavelet_std=wavelet_std
    )
    method = "auto" if multiples else None
    return report(strip_sweep(s11, frequency, port, errors, max_ratio, sampling, method))


@_sharding.jit(static_argnames=["sampling", "method"])
def strip_sweep(
    s11: Complex[Array, "f"],
    frequency: Float[Array, "f"],
    z0: Float[Array, ""],
    errors: _errors.Errors | None,
    max_ratio: Float[Array, ""],
    sampling: Sampling,
    method: str | None,
) -> Result[Medium]:
    """`invert`, with the lattice's `method`, or None to ignore multiples."""
    s11, frequency, z0, failures = screened(s11, frequency, jnp.where(max_ratio > 1, z0, 0))
    errors, bad_errors = _errors.screened_errors(errors)
    spectra, limit = s11[None], jnp.log(jnp.where(max_ratio > 1, max_ratio, 2))
    if errors is not None:
        spectra = jnp.concatenate([spectra, errors.unit_noise(s11)])
    pulse = pulse_response(spectra, frequency, errors.noise if errors else None, sampling)
    responses, kept = pulse.response, slice(sampling.lead, None)
    if errors is not None:
        responses = errors.copies(pulse, responses, 1, sampling)

    levels, stripped, cause = _log_impedance(responses, method)
    level, stripped = levels[0, kept], stripped[0, kept]
    on_line = until_first_false(jnp.abs(level) < limit)
    termination = jnp.where(on_line[-1], 0, jnp.sign(level[jnp.argmin(on_line)]))
    impedance = z0 * jnp.exp(
        jnp.where(on_line, level, jnp.where(on_line[-1], 0, termination * limit))
    )

    failures += [bad_errors, *pulse.failures]
    usable = first_failure(*failures) == Status.OK.value
    valid = usable & on_line & stripped & pulse.unaliased
    medium = lossless(pulse.dt / 2, impedance, frequency[-1])
    stats = {
        "termination": termination.astype(jnp.int32),
        "dc_error": pulse.dc_error,
        "precursor": pulse.precursor[0],
        "noise": pulse.noise,
    }
    std, scatter = None, _errors.rough_scatter(pulse, sampling)[kept]
    if errors is not None:
        scatter = _errors.scatter(levels)[kept]
        spread = impedance * _errors.level_std(jnp.clip(levels, -limit, limit), sampling)[kept]
        std = jax.tree.map(jnp.zeros_like, medium).replace(impedance=spread)
        stats["scatter"] = impedance * scatter
    valid &= until_first_false(scatter < _errors.LARGEST_ERROR)
    # Stripping is bound to break down behind an open or a short, and that is no failure.
    cause = jnp.where(jnp.any(on_line & ~stripped & pulse.unaliased), cause, Status.OK.value)
    status = first_failure(*failures, otherwise=cause)
    return Result(medium, status, valid, std, stats)


def _log_impedance(
    response: Float[Array, "traces n"], method: str | None
) -> tuple[Array, Array, Array]:
    """ln(Z/z0) after each sample, whether stripping got that far, and the first trace's status."""
    if method is not None:
        stripped = lattice.strip(response, method=method)
        return (
            2 * jnp.cumsum(jnp.arctanh(stripped.value), axis=1),
            stripped.valid,
            stripped.status[0],
        )
    largest = 1 - jnp.finfo(response.dtype).eps
    step = jnp.clip(jnp.cumsum(response, axis=1), -largest, largest)
    return 2 * jnp.arctanh(step), jnp.ones(response.shape, bool), jnp.int32(Status.OK.value)
