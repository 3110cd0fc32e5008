"""The reflection response of a layered solid."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._synthesis import synthesize
from jaxinv.elastic._medium import Medium, checked_medium, materials
from jaxinv.elastic._modelling import _interface, _kennett
from jaxinv.elastic._modelling._matrix import Matrix


def coefficients(medium: Medium, slowness: ArrayLike) -> Complex[Array, "slowness interface 4 4"]:
    """The exact (Zoeppritz) scattering matrix of each interface, at positive frequency.

    Columns are the incident waves: P and S from above, then P and S from below. Rows are the
    scattered waves: P and S going up, then P and S going down. The signs are those of Aki and
    Richards (1980), and a wave of displacement u has amplitude u·√(ρ v cos θ), so the matrix is
    symmetric, and unitary where all four waves propagate. A liquid's S entries are zero.

    Args:
        medium: The layers.
        slowness: Horizontal slownesses, sin θ / v.
    """
    medium = checked_medium("medium", medium)
    return _coefficients(medium, checked_slowness(slowness, medium.vp.dtype))


def spectrum(
    medium: Medium, slowness: ArrayLike, frequency: ArrayLike, *, free_surface: bool = False
) -> Complex[Array, "slowness frequency 2 2"]:
    """The upgoing waves at the top of the first layer, for downgoing plane waves of unit energy.

    Kennett's recursion, R ← E (r_above + Tᵀ R (I − r_below R)⁻¹ T) E with E = exp(−iωqh), includes
    all multiples and conversions. It is stable for evanescent waves, and any layer may be liquid.

    Args:
        medium: The layers.
        slowness: Horizontal slownesses, sin θ / v.
        frequency: In Hz. A negative imaginary part damps the response.
        free_surface: Whether upgoing waves are reflected down again: R becomes R (I − F R)⁻¹.

    Returns:
        Entry `[..., i, j]` is upgoing wave i for downgoing wave j, with P first and S second.
        Signs and amplitudes are those of `coefficients`, so each 2×2 matrix is symmetric.
    """
    medium = checked_medium("medium", medium)
    dtype = medium.vp.dtype
    frequency = jnp.atleast_1d(_checks.as_inexact("frequency", frequency))
    _checks.finite("frequency", _checks.as_inexact("frequency", frequency, ndim=1))
    frequency = frequency.astype(jnp.result_type(dtype, jnp.complex64))
    return _spectrum(medium, checked_slowness(slowness, dtype), frequency, bool(free_surface))


def forward(
    medium: Medium,
    slowness: ArrayLike,
    *,
    dt: ArrayLike,
    samples: int,
    wavelet: ArrayLike | None = None,
    free_surface: bool = False,
) -> Float[Array, "slowness 2 2 time"]:
    """The traces of `spectrum`, in intercept time. Late multiples do not wrap round.

    Args:
        medium: The layers.
        slowness: Horizontal slownesses, sin θ / v.
        dt: The sample interval.
        samples: The length of each trace.
        wavelet: Of odd length, with time zero at its centre. Without one, an arrival between
            samples is a short windowed sinc whose sum is its amplitude.
        free_surface: Whether upgoing waves are reflected down again.

    Returns:
        Entry `[:, i, j]` is upgoing wave i for downgoing wave j, with P first and S second.
    """
    medium = checked_medium("medium", medium)
    dtype = medium.vp.dtype
    return _forward(
        medium,
        checked_slowness(slowness, dtype),
        _checks.positive_number("dt", dt, dtype),
        checked_wavelet(wavelet, dtype),
        _checks.count("samples", samples),
        bool(free_surface),
    )


def checked_slowness(slowness: ArrayLike, dtype: DTypeLike) -> Float[Array, "slowness"]:
    with _sharding.eagerly():
        slowness = jnp.atleast_1d(_checks.as_real("slowness", slowness, dtype))
    if slowness.ndim != 1 or not slowness.size:
        raise ValueError(f"slowness must list one or more numbers, but has shape {slowness.shape}.")
    _checks.finite("slowness", slowness)
    return slowness


def checked_wavelet(wavelet: ArrayLike | None, dtype: DTypeLike) -> Float[Array, "taps"] | None:
    if wavelet is None:
        return None
    return _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1), dtype)


def _reflections(
    medium: Medium, slowness: Array, free_surface: bool, frequency: Array
) -> Complex[Array, "slowness 3 frequency"]:
    # One slowness at a time keeps the state in the cache.
    return jax.lax.map(
        lambda p: _kennett.reflection(medium, p, frequency, free_surface=free_surface), slowness
    )


def _symmetric(entries: Array) -> Matrix:
    return Matrix(entries[:, 0], entries[:, 1], entries[:, 1], entries[:, 2])


@_sharding.jit
def _coefficients(medium: Medium, slowness: Array) -> Array:
    above, below = materials(medium, slice(-1)), materials(medium, slice(1, None))
    return jax.vmap(partial(_interface.scatter, above, below, evanescent=True))(slowness).stack()


@partial(_sharding.jit, static_argnums=3)
def _spectrum(medium: Medium, slowness: Array, frequency: Array, free_surface: bool) -> Array:
    # The traces are real, so R(−f*) = R(f)*.
    negative = frequency.real < 0
    frequency = jnp.where(negative, -frequency.conj(), frequency)
    entries = _reflections(medium, slowness, free_surface, frequency)
    return _symmetric(jnp.where(negative[None, None], entries.conj(), entries)).stack(2)


@partial(_sharding.jit, static_argnums=(4, 5))
def _forward(
    medium: Medium, slowness: Array, dt: Array, wavelet: Array | None, samples: int, free: bool
) -> Array:
    response = partial(_reflections, medium, slowness, free)
    return _symmetric(synthesize(response, dt=dt, samples=samples, wavelet=wavelet)).stack(1)
