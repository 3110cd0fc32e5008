"""Cheap approximations to the Hessian, and their inverses.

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
from jaxinv.acoustic.normal._arguments import Options
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost, quadratic_precision
from jaxinv.core import _linalg

Solve = Callable[[Periodic], Periodic]

_RIDGE = 100  # roundings, which keep a Toeplitz matrix of order one positive definite
_LEAST_LOSS = 1e-3  # of a sample's weight; so little needs no correction


def spectral_inverse(cost: PostStackCost, options: Options) -> Solve:
    """The inverse Hessian of the smooth fit; exact for weak primaries and a single wavelet.

    A cosine transform along the line uncouples the traces. The margin has no data, and with
    multiples the last samples count for less. Woodbury's identity corrects for both with one small
    system.
    """
    response = sensitivity(cost, options)
    first = max(0, options.samples - options.multiples * (options.taps // 2))
    precision = quadratic_precision(cost, cost.regulariser.stiffening)
    total = response.real**2 + response.imag**2 + precision
    toeplitz = jnp.fft.irfft(precision / total)
    toeplitz = toeplitz.at[:, 0].add(_RIDGE * jnp.finfo(toeplitz.dtype).eps)
    weights, mean = cost.data.inverse_std[:, first:], mean_weight(cost)
    kept = jnp.sum(weights**2, axis=0) / jnp.where(mean.any(), jnp.sum(mean**2), 1)
    odds = kept / jnp.maximum(1 - kept, _LEAST_LOSS)
    block = circulant_block(toeplitz, options.period - first) + jnp.diag(odds)[None]
    # Inverted once, since each triangular solve in a loop would copy the factor for LAPACK.
    whitening = jax.vmap(_linalg.whitening)(block)
    forth, back = response / total, response.conj() / total

    def solve(gradient: Periodic) -> Periodic:
        if options.coupled:
            gradient = fft.dct(gradient, axis=0, norm="ortho")
        spectra = jnp.fft.rfft(gradient)
        margin = jnp.fft.irfft(forth * spectra)[:, first:]
        margin = jnp.einsum("mij,mj->mi", whitening, margin, precision="highest")
        margin = jnp.einsum("mij,mi->mj", whitening, margin, precision="highest")
        correction = jnp.fft.rfft(jnp.pad(margin, ((0, 0), (first, 0))))
        step = jnp.fft.irfft(spectra / total + back * correction)
        return fft.idct(step, axis=0, norm="ortho") if options.coupled else step

    return solve


def circulant_block(lags: Periodic, size: int) -> Float[Array, "trace size size"]:
    """A diagonal block of the symmetric circulant matrix whose first column is `lags`."""
    index = np.arange(size)
    return lags[:, np.abs(np.subtract.outer(index, index))]


def tridiagonal_inverse(
    unknown: Periodic, cost: PostStackCost, options: Options, damping: Array | float = 0.0
) -> Solve:
    """The inverse Hessian of the blocky fit, were the wavelet and the prior's Gaussian spikes."""
    above, own = tridiagonal_terms(unknown, cost, options, damping)
    below = jnp.roll(above, -1, axis=-1)

    def solve(gradient: Periodic) -> Periodic:
        return jax.vmap(_linalg.solve_tridiagonal)(-above, own + above + below, -below, gradient)

    return solve


def tridiagonal_terms(
    unknown: Periodic, cost: PostStackCost, options: Options, damping: Array | float
) -> tuple[Periodic, Periodic]:
    """The precision of the jump above each sample, and that of the sample itself."""
    data, regulariser = cost.data, cost.regulariser
    amplitude = jnp.where(data.inverse_std > 0, _objective.transmission(unknown, cost, options), 0)
    above = _objective.jump_curvature(unknown, cost, damping) + (amplitude / data.jump_std) ** 2
    lateral = 2 * regulariser.coupling * regulariser.precision_spectrum.mean()
    own = cost.trend.tapered_precision + lateral
    if cost.top is not None:
        own = own + cost.top.precision
    return above.at[:, 0].set(0), jnp.broadcast_to(own, above.shape)


def mean_weight(cost: PostStackCost) -> Float[Array, "trace 1"]:
    """The rms of each trace's `inverse_std` over its data, or 0 if it has none."""
    weights = cost.data.inverse_std
    count = jnp.sum(weights > 0, axis=-1, keepdims=True, dtype=weights.dtype)
    squares = jnp.sum(weights**2, axis=-1, keepdims=True)
    return jnp.where(count > 0, jnp.sqrt(jnp.where(count > 0, squares, 1) / count.clip(1)), 0)


def sensitivity(cost: PostStackCost, options: Options) -> Complex[Array, "1 frequency"]:
    """The spectrum of a typical trace's response to log-impedance, in standard deviations."""
    omega = _prior.frequencies(options.period, cost.data.observed.dtype)
    wavelets = cost.data.wavelet_spectrum * mean_weight(cost)
    if options.coupled:
        amplitude = jnp.sqrt(jnp.mean(jnp.abs(wavelets) ** 2, axis=0, keepdims=True))
        wavelets = amplitude * jnp.exp(1j * jnp.angle(wavelets.sum(axis=0, keepdims=True)))
    return wavelets * (1 - jnp.exp(-1j * omega)) / 2
