"""Truncated power series along the last axis, by FFT.

A real polynomial with 2h coefficients is fixed by its values at the h roots of zʰ = i, since the
roots of zʰ = −i are their conjugates. One complex FFT of length h gives those values, faster than
XLA's real FFT of length 2h. Products of such spectra wrap round modulo z²ʰ + 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float


def fast_length(least: int) -> int:
    """The smallest even length from `least` up whose only factors are 2, 3 and 5."""
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(3))
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in odd_parts)


def resize(series: Float[Array, "*batch n"], length: int) -> Float[Array, "*batch length"]:
    """`series` cut, or padded with zeros, at its end."""
    edges = [(0, 0, 0)] * (series.ndim - 1) + [(0, length - series.shape[-1], 0)]
    return jax.lax.pad(series, np.zeros((), series.dtype), edges)


def fft(values: Complex[Array, "*batch n"], inverse: bool = False) -> Complex[Array, "*batch n"]:
    # Gathering an inner axis from several CPU devices gives a layout that XLA's FFT refuses.
    rows = values.reshape(-1, values.shape[-1])
    return (jnp.fft.ifft if inverse else jnp.fft.fft)(rows).reshape(values.shape)


def to_spectrum(
    series: Float[Array, "*batch n"], points: int, radius: float = 1.0
) -> Complex[Array, "*batch points"]:
    """The values of a series of at most 2·`points` terms, on a circle of that radius."""
    return fft(fold(series, points, radius))


def fold(
    series: Float[Array, "*batch n"], points: int, radius: float = 1.0
) -> Complex[Array, "*batch points"]:
    """The part of `to_spectrum` that precedes the FFT."""
    if series.shape[-1] <= points:
        folded = resize(series, points).astype(jnp.result_type(series, 1j))
    else:
        upper = resize(series[..., points:], points) * radius**points
        folded = jax.lax.complex(series[..., :points], upper)
    return folded * _along_last(_twist(points, radius), folded)


def to_series(
    spectrum: Complex[Array, "*batch points"], length: int, radius: float = 1.0
) -> Float[Array, "*batch length"]:
    """The first `length` coefficients: the inverse of `to_spectrum`."""
    return unfold(fft(spectrum, inverse=True), length, radius)


def unfold(
    folded: Complex[Array, "*batch points"], length: int, radius: float = 1.0
) -> Float[Array, "*batch length"]:
    """The part of `to_series` that follows the FFT."""
    points = folded.shape[-1]
    folded = folded[..., :length]
    folded = folded * _along_last(1 / _twist(points, radius)[:length], folded)
    if length <= points:
        return folded.real
    upper = folded.imag[..., : length - points] / radius**points
    return jnp.concatenate([folded.real, upper], axis=-1)


def delay(samples: int, points: int, dtype: DTypeLike) -> Complex[np.ndarray, "points"]:
    """The spectrum of z to the power `samples`."""
    quarter_turns = samples * (1 - 4 * np.arange(points)) % (4 * points) / points
    return np.exp(0.5j * np.pi * quarter_turns).astype(dtype)


def multiply(
    left: Float[Array, "*batch n"], right: Float[Array, "*batch n"]
) -> Float[Array, "*batch n"]:
    """The first n terms of the product."""
    length = left.shape[-1]
    points = fast_length(length)
    return to_series(to_spectrum(left, points) * to_spectrum(right, points), length)


def divide_roughly(
    numerator: Float[Array, "*batch n"], denominator: Float[Array, "*batch n"], power: int = 1
) -> Float[Array, "*batch n"]:
    """The first n terms of numerator / denominatorᵖᵒʷᵉʳ, to two thirds of the digits.

    The quotient must not grow exponentially. It is taken on a circle small enough to damp the
    terms that wrap round, and large enough that undoing the damping keeps most digits.
    """
    length = numerator.shape[-1]
    points = fast_length(length)
    radius = float(jnp.finfo(numerator.dtype).eps) ** (1 / (2 * points + length))
    divisor = to_spectrum(denominator, points, radius) ** power
    # XLA's own complex division guards against overflow, and is several times slower.
    inverse = divisor.conj() * (1 / (divisor.real**2 + divisor.imag**2))
    return to_series(to_spectrum(numerator, points, radius) * inverse, length, radius)


def divide(
    numerator: Float[Array, "*batch n"],
    denominator: Float[Array, "*batch n"],
    guess: Float[Array, "*batch n"] | None = None,
) -> Float[Array, "*batch n"]:
    """`guess`, or else `divide_roughly`, with one step of refinement to restore the lost digits."""
    if guess is None:
        guess = divide_roughly(*jax.lax.stop_gradient((numerator, denominator)))
    # The result is the quotient whatever the guess, so the guess needs no derivative.
    guess = jax.lax.stop_gradient(guess)
    return guess + divide_roughly(numerator - multiply(guess, denominator), denominator)


def _twist(points: int, radius: float) -> Complex[np.ndarray, "points"]:
    power = np.arange(points)
    return np.exp(0.5j * np.pi * power / points) * radius**power


def _along_last(factors: np.ndarray, like: Array) -> np.ndarray:
    return factors.astype(like.dtype).reshape((1,) * (like.ndim - 1) + (-1,))
