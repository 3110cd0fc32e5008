"""Traces from a spectrum, evaluated at complex frequency so that nothing wraps round.

An inverse FFT of period P at the frequencies ω − iε damps what wraps round by exp(−εP). That is
exact only for a causal response, and a plane wave beyond a critical angle is not causal: its
spectrum is singular on the imaginary axis. So the Fourier integral is written, to exp(−εP), as

    x(t) = (1/π) Re ∫₀^∞ X(ω) F(ω) exp(iωt) dω,    F = 1 / (1 + exp(iP(ω + iε))),

and its path is swung down onto a ray from the origin. The poles of F that it crosses make up the
damped FFT, and the ray takes a short Gauss rule. Only Re ω > 0, Im ω < 0 is ever visited.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.core import wavelets
from jaxinv.core._series import fast_length

# An arrival between samples is a sinc under a Gaussian of this width, cut at this reach.
_KERNEL_WIDTH = 4.0
_KERNEL_REACH = 26
# The spectrum of that kernel ends here, in cycles per sample.
_BAND = 0.75


def synthesize(
    spectrum: Callable[[Complex[Array, "frequency"]], Complex[Array, "*batch frequency"]],
    *,
    dt: Float[Array, ""],
    samples: int,
    wavelet: Float[Array, "taps"] | None = None,
    lead: int = 0,
    causal: bool = False,
) -> Float[Array, "*batch time"]:
    """The traces whose transfer function is `spectrum`, convolved with `wavelet`.

    A spectrum exp(−2πi f k dt) gives a unit spike at sample k, or the wavelet centred there. An
    arrival between samples is interpolated by sinc(t) exp(−t²/32), with t in samples, which is flat
    to 1e-6 below 0.6 of the Nyquist frequency. Unlike a bare sinc it is short, so an impulse
    response keeps its area unless it starts within about 10 samples of time zero. What precedes
    the first sample is cut off. Errors are about 1e-9 in float64 and 1e-4 in float32.

    Args:
        spectrum: Called once, with frequencies in Hz that have a positive real part, up to 1.5
            times the Nyquist frequency, and a negative imaginary part. It must be analytic there:
            no `abs`, `sign` or `conj` of the frequency. Take an evanescent vertical slowness as
            −i|q|, so that exp(−2πi f q h) decays.
        dt: The sample interval, whose dtype is that of the traces.
        samples: How many samples to return from time zero on.
        wavelet: Of odd length, with time zero at its centre.
        lead: How many more samples to return before time zero.
        causal: Promises that the response is zero before time zero, which saves 120 frequencies.
    """
    dt = jnp.asarray(dt)
    length = lead + samples
    reach = _KERNEL_REACH + (0 if wavelet is None else len(wavelet) // 2)
    period = fast_length(2 * (length + reach))
    # Balances what wraps round against the rounding errors that undamping amplifies.
    damping = 21.0 if dt.dtype == jnp.float64 else 10.0
    path = _path(period, damping, causal)

    complex_type = jnp.result_type(dt.dtype, jnp.complex64)
    cycles = jnp.asarray(path.angle / (2 * np.pi), complex_type)
    weight = jnp.asarray(path.weight * np.exp(-1j * path.angle * lead), complex_type)
    if wavelet is not None:
        weight = weight * wavelets.spectrum(wavelet, cycles, dt=1.0)
    values = spectrum(cycles / dt)
    values = values * jnp.broadcast_to(weight, values.shape)

    on_ray, on_line = values[..., : path.on_ray], values[..., path.on_ray :]
    time = np.arange(length)
    undamp = period * np.exp(1j * path.angle[path.on_ray] * time)
    traces = jnp.fft.ifft(on_line, period)[..., :length]
    traces = traces * jnp.broadcast_to(jnp.asarray(undamp, complex_type), traces.shape)
    if causal:
        return traces.real
    phase = jnp.outer(2j * jnp.pi * cycles[: path.on_ray], jnp.arange(length, dtype=dt.dtype))
    waves = jnp.exp(phase)
    # A complex product is several times slower on a CPU, and only its real part is wanted.
    parts = jnp.concatenate([on_ray.real, on_ray.imag], axis=-1)
    basis = jnp.concatenate([waves.real, -waves.imag])
    return traces.real + jnp.matmul(parts, basis, precision="highest")


class _Path(NamedTuple):
    angle: np.ndarray  # ω·dt: the nodes of the ray, then the evenly spaced line
    weight: np.ndarray
    on_ray: int


@functools.lru_cache(maxsize=32)
def _path(period: int, damping: float, causal: bool) -> _Path:
    # The ray passes midway between two poles of F and leaves the first few on its other side.
    skipped = 0 if causal else round(damping / (2 * np.pi))
    line = 2 * np.pi * (np.arange(skipped, int(_BAND * period)) + 0.5) - 1j * damping
    ray, ray_weight = np.empty((2, 0)) if causal else _ray(2 * np.pi * skipped - 1j * damping)
    angle = np.concatenate([ray, line]) / period
    weight = np.concatenate([ray_weight, np.full(len(line), 2 * np.pi)]) / (np.pi * period)
    return _Path(angle, weight * _kernel_spectrum(angle), len(ray))


def _ray(crossing: complex) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ωP, and weights that include F. Panels shrink towards the origin and the poles."""
    radius = abs(crossing)
    near_poles = radius + np.array([-7.0, -2.2, 0.0, 2.2, 8.0])
    edges = np.concatenate([[0, 0.3, 2, 0.4 * radius], near_poles, [2.1 * radius, 4.2 * radius]])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2 * crossing / radius
    ray = (edges[:-1, None] * crossing / radius + half * (1 + nodes)).ravel()
    return ray, (half * weights).ravel() / (1 + np.exp(1j * ray + crossing.imag))


def _kernel_spectrum(angle: np.ndarray) -> np.ndarray:
    # Half-sample steps integrate the kernel exactly, and it vanishes at whole samples but zero.
    time = np.arange(_KERNEL_REACH) + 0.5
    kernel = np.sinc(time) * np.exp(-0.5 * (time / _KERNEL_WIDTH) ** 2)
    return 0.5 + np.cos(np.outer(angle, time)) @ kernel
