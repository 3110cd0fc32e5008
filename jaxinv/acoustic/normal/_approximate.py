"""Cheap approximations to the inverse Hessian: the preconditioners and the standard deviations.

Without multiples the data term is a convolution. With the smooth penalty the whole Hessian is then
diagonal in frequency, but for the margin; with the blocky one it is close to tridiagonal.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jaxtyping import Array, Complex, Float

from jaxinv.acoustic.normal import _objective, _prior
from jaxinv.acoustic.normal._problem import Options, Problem, Ring
from jaxinv.core import _linalg

Solve = Callable[[Ring], Ring]

_LEVELS = np.array([0, 1e-3, 1e-2, 0.04, 0.15, 0.4, 1, 3])


def spectral_inverse(problem: Problem, options: Options) -> Solve:
    """The inverse Hessian of the smooth fit; exact for weak primaries and a single wavelet.

    A cosine transform along the line uncouples the traces. The ring has no data in its margin,
    which Woodbury's identity corrects for with one small Toeplitz system.
    """
    size, samples = options.ring, options.samples
    sensitivity = _sensitivity(problem, options)
    precision = _precision(problem, problem.stiffening)
    total = sensitivity.real**2 + sensitivity.imag**2 + precision
    lags = np.abs(np.subtract.outer(*2 * [np.arange(size - samples)]))
    toeplitz = jnp.fft.irfft(precision / total)
    floor = 100 * jnp.finfo(toeplitz.dtype).eps  # keeps it positive definite despite rounding
    # Inverted once, since each triangular solve in a loop would copy the factor for LAPACK.
    whitening = jax.vmap(_linalg.whitening)(toeplitz.at[:, 0].add(floor)[:, lags])
    forth, back = sensitivity / total, sensitivity.conj() / total

    def solve(force: Ring) -> Ring:
        if options.coupled:
            force = fft.dct(force, axis=0, norm="ortho")
        spectra = jnp.fft.rfft(force)
        unheard = jnp.fft.irfft(forth * spectra)[:, samples:]
        unheard = jnp.einsum("mij,mj->mi", whitening, unheard, precision="highest")
        unheard = jnp.einsum("mij,mi->mj", whitening, unheard, precision="highest")
        correction = jnp.fft.rfft(jnp.pad(unheard, ((0, 0), (samples, 0))))
        step = jnp.fft.irfft(spectra / total + back * correction)
        return fft.idct(step, axis=0, norm="ortho") if options.coupled else step

    return solve


def tridiagonal_inverse(
    unknown: Ring, problem: Problem, options: Options, damping: Array | float = 0.0
) -> Solve:
    """The inverse Hessian of the blocky fit, were the wavelet and the prior's Gaussian spikes."""
    links, anchor = _springs(unknown, problem, options, damping)
    below = jnp.roll(links, -1, axis=-1)

    def solve(force: Ring) -> Ring:
        bands = -links, anchor + links + below, -below
        return jax.vmap(_linalg.solve_tridiagonal)(*bands, force)

    return solve


def standard_deviation(unknown: Ring, problem: Problem, options: Options) -> Ring:
    """Of log-impedance, from the Hessian with multiples replaced by their transmission loss."""
    if options.blocky:
        return jnp.sqrt(_chain_variance(*_springs(unknown, problem, options, 0.0)))
    # Each sample gets the variance of a stationary problem that is heard as loudly as it is.
    sensitivity = _sensitivity(problem, options)
    power = sensitivity.real**2 + sensitivity.imag**2
    precision = _precision(problem, 1.0)
    levels = jnp.asarray(_LEVELS, unknown.dtype)
    variances = jnp.mean(1 / (levels[:, None, None] ** 2 * power[None] + precision[None]), (1, 2))
    loudness = transmission(unknown, problem, options) * problem.weights / _mean_weight(problem)
    loudness = jnp.where(problem.weights > 0, loudness, 0)
    # Linear interpolation as a sum of ramps, which is one fused loop and needs no search.
    ramps = jnp.clip(
        (loudness[..., None] - levels[None, None, :-1]) / jnp.diff(levels)[None, None], 0, 1
    )
    return jnp.sqrt(variances[-1] - (1 - ramps) @ jnp.diff(variances))


def transmission(unknown: Ring, problem: Problem, options: Options) -> Ring:
    """The amplitude of a primary from each sample, relative to a lone weak reflector's."""
    through = 1 - jnp.tanh(_objective.jumps(unknown, problem) / 2) ** 2
    return jnp.cumprod(through, axis=-1) if options.multiples else through


def _springs(
    unknown: Ring, problem: Problem, options: Options, damping: Array | float
) -> tuple[Ring, Ring]:
    """The stiffness between each sample and the one above, and between each and the prior."""
    heard = jnp.where(problem.weights > 0, transmission(unknown, problem, options), 0)
    links = _objective.jump_curvature(unknown, problem, damping) + (heard / problem.resolution) ** 2
    anchor = problem.anchors + 2 * problem.coupling * problem.roughness.mean()
    if problem.pins is not None:
        anchor = anchor + problem.pins
    return links.at[:, 0].set(0), jnp.broadcast_to(anchor, links.shape)


def _chain_variance(links: Ring, anchor: Ring) -> Ring:
    """The diagonal of the inverse, from the stiffness of the chain above and below each sample."""

    def add_in_series(chain: Array, springs: tuple[Array, Array]) -> tuple[Array, Array]:
        link, anchor = springs
        pull = link * chain / (link + chain)
        return pull + anchor, pull

    def both_ways(down: Ring, up: Ring) -> Array:
        return jnp.stack([down, up[:, ::-1]], axis=1).T

    springs = both_ways(links, jnp.roll(links, -1, axis=-1)), both_ways(anchor, anchor)
    above, below = jax.lax.scan(add_in_series, springs[1][0], springs)[1].transpose(1, 2, 0)
    return 1 / (anchor + above + below[:, ::-1])


def _mean_weight(problem: Problem) -> Float[Array, "trace 1"]:
    """The rms weight of each trace's data, or 0 if it has none."""
    count = jnp.sum(problem.weights > 0, axis=-1, keepdims=True, dtype=problem.weights.dtype)
    return jnp.sqrt(jnp.sum(problem.weights**2, axis=-1, keepdims=True) / jnp.maximum(count, 1))


def _sensitivity(problem: Problem, options: Options) -> Complex[Array, "1 frequency"]:
    """The spectrum of a typical trace's response to log-impedance, in standard deviations."""
    omega = _prior.frequencies(options.ring, problem.data.dtype)
    wavelets = problem.wavelet * _mean_weight(problem)
    if options.coupled:
        amplitude = jnp.sqrt(jnp.mean(jnp.abs(wavelets) ** 2, axis=0, keepdims=True))
        wavelets = amplitude * jnp.exp(1j * jnp.angle(wavelets.sum(axis=0, keepdims=True)))
    return wavelets * (1 - jnp.exp(-1j * omega)) / 2


def _precision(problem: Problem, stiffening: Array | float) -> Float[Array, "mode frequency"]:
    """The eigenvalues of the smooth fit's quadratic terms, for each cosine along the line."""
    bending = _prior.bending(len(problem.data), problem.data.dtype)
    return problem.tie + problem.roughness * (stiffening + problem.coupling * bending)
