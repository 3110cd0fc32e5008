"""A sharp sea floor, from its PP reflection at three or more slownesses (Yagle's 6-66 and 6-67).

Stripping it as a ramp would trap slow shear waves that are not there, so it is crossed in one step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.core import marquardt
from jaxinv.core._failure import first_failure
from jaxinv.core.result import Status
from jaxinv.elastic._medium import MAX_SPEED_RATIO, Material
from jaxinv.elastic._modelling import _interface, _phase
from jaxinv.elastic._stripping import _strip, _update
from jaxinv.elastic._stripping._continuation import Overburden

# The floor is the first peak that reaches this fraction of the largest.
_THRESHOLD = 0.25
# Its pulse begins at most this many samples before the peak.
_REACH = 16


def low_pass(traces: Float[Array, "slowness 1 time"], period: int) -> Array:
    """Cut near the Nyquist frequency, so that the floor's pulse has one shape at any delay."""
    taper = _strip.taper(period // 2 + 1).astype(traces.dtype)
    return jnp.fft.irfft(jnp.fft.rfft(traces, period) * taper[None, None])[..., : traces.shape[-1]]


def cross(front: _strip.Front, survey: _strip.Survey, traces: Array) -> _strip.Front:
    """From the surface of the water to just below its floor. `traces` is PP after `low_pass`."""
    assert isinstance(front.field, Overburden)
    water, slowness = _update.to_material(front.unknowns), survey.slowness
    one_way = _strip.one_way_times(water, slowness)
    bins = len(survey.cycles)
    cycles = survey.cycles.real
    spectra = jnp.fft.rfft(traces, 2 * (bins - 1))

    steepest = jnp.argmax(one_way[0])
    time = _first_peak(spectra[steepest], cycles, traces.shape[-1])
    depth = time / (2 * one_way[0, steepest])
    aligned = spectra * _phase.delay(-2 * depth * one_way[0, :, None] * cycles[None] + 0j)
    # The pulse is symmetric, and nothing deeper disturbs its leading half.
    leading = jnp.fft.irfft(aligned)[:, -np.arange(_REACH)]
    heights = leading[:, 0]
    half_pulse = jnp.sum(leading * heights[:, None], axis=0) / _nonzero(jnp.sum(heights**2))
    half_pulse = half_pulse * np.where(np.arange(_REACH), 2, 1).astype(traces.dtype)
    area = _nonzero(half_pulse.sum())
    below, status = _material(water, heights * area, slowness)

    interface = _interface.scatter(water, below, slowness, evanescent=False).stack()
    above = front.field.cross_layer(_strip.phases(one_way * depth, survey.cycles))
    field = above.cross_interface(interface)
    # The floor and its multiples in the water are strong, so they are removed with their pulse.
    lags = jnp.arange(_REACH, dtype=traces.dtype)
    pulse = jnp.sum(jnp.cos(2 * jnp.pi * jnp.outer(survey.cycles, lags)) * half_pulse[None], -1)
    residual = above.residual + (field.residual - above.residual) * (pulse / area)[None]
    status = jnp.where(front.status == Status.OK.value, status, front.status)
    field = field._replace(residual=residual)
    return _strip.Front(
        field, _update.to_unknowns(below), depth, time, 2 * depth * one_way[0], status
    )


def _first_peak(spectrum: Complex[Array, "frequency"], cycles: Array, samples: int) -> Array:
    """Its time, between samples."""
    size = jnp.abs(jnp.fft.irfft(spectrum)[:samples])
    peaks = (size >= _THRESHOLD * size.max()) & (size >= jnp.roll(size, -1))

    def newton(time: Array, _: None) -> tuple[Array, None]:
        shifted = spectrum * _phase.delay(-time * cycles + 0j)
        slope, bend = jnp.sum(cycles * shifted.imag), jnp.sum(cycles**2 * shifted.real)
        return time - jnp.clip(slope / _nonzero(2 * jnp.pi * bend), -0.5, 0.5), None

    time = jax.lax.scan(newton, jnp.argmax(peaks).astype(cycles.dtype), length=5)[0]
    return jnp.maximum(time, 0)


def _material(water: Material, reflection: Array, slowness: Array) -> tuple[Material, Array]:
    """The solid whose impedance ρ·Z(vp, vs) matches that which each reflection implies."""
    possible = jnp.abs(reflection).max() < 1
    reflection = jnp.where(possible, reflection, 0)
    wanted = _log_impedance(water.vp, water.vs**2, slowness) + 2 * jnp.arctanh(reflection)

    def log_density(speeds: Float[Array, "2"], wanted: Array, slowness: Array) -> Array:
        return wanted - _log_impedance(speeds[0], speeds[1] * speeds[0] ** 2, slowness)

    def scatter(speeds: Float[Array, "2"], args: tuple[Array, Array]) -> Array:
        estimates = log_density(speeds, *args)
        return estimates - estimates.mean()

    fastest = 0.999 / jnp.maximum(jnp.abs(slowness).max(), 0.1)
    lower = jnp.array([0.3, 0], slowness.dtype)
    upper = jnp.stack([fastest, 0.99 * MAX_SPEED_RATIO**2]).astype(slowness.dtype)
    start = jnp.stack([jnp.minimum(1.1, 0.9 * fastest), 0.1]).astype(slowness.dtype)
    found = marquardt.solve(scatter, start, (wanted, slowness), bounds=(lower, upper), scale=0.2)
    vp, shear = found.value
    density = jnp.exp(log_density(found.value, wanted, slowness).mean())
    status = first_failure(
        (~possible, Status.BREAKDOWN),
        (vp * jnp.abs(slowness).max() > _strip.TURNING_SINE, Status.TURNING_POINT),
        (found.status == Status.NOT_CONVERGED.value, Status.NOT_CONVERGED),
    )
    return Material(vp, vp * _interface.root(shear), density), status


def _log_impedance(vp: Array, vs_squared: Array, slowness: Array) -> Float[Array, "slowness"]:
    """Of a half-space of unit density, as a liquid above it feels it."""
    sine2 = vs_squared * slowness**2
    shear = 4 * sine2 * _interface.root(vs_squared * (1 - sine2))
    cosine = _interface.cosine(vp, slowness, evanescent=False)
    return jnp.log((1 - 2 * sine2) ** 2 * vp / cosine + shear)


def _nonzero(value: Array) -> Array:
    return jnp.where(value == 0, 1, value)
