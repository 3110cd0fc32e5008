"""Impedance to a trace."""

import functools

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding, lattice, wavelets


def reflectivity(
    impedance: Float[ArrayLike, "*batch n"], *, top: Float[ArrayLike, "*#batch"] | None = None
) -> Float[Array, "*batch n"]:
    """The coefficients r[k] = (Z[k] − Z[k−1]) / (Z[k] + Z[k−1]), with Z[−1] = `top`.

    Without `top` the first layer continues upwards, so r[0] = 0.
    """
    impedance = _checks.as_series("impedance", impedance)
    _checks.positive("impedance", impedance)
    first = impedance[..., 0] if top is None else checked_top(top, impedance)
    return _reflectivity(impedance, first)


def forward(
    impedance: Float[ArrayLike, "*batch n"],
    *,
    top: Float[ArrayLike, "*#batch"] | None = None,
    wavelet: Float[ArrayLike, "*#batch taps"] | None = None,
    free_surface: bool = False,
    multiples: bool = True,
) -> Float[Array, "*batch n"]:
    """The upgoing pressure above layers that each take one sample of two-way time.

    It is wavelet ∗ R, where R is the lattice's response to the `reflectivity`. R counts as zero
    beyond the record, so pad the impedance if the last half wavelet matters.

    Args:
        impedance: Z[k] lies just below the interface that echoes at sample k.
        top: The impedance that holds the source; Z[0] by default.
        wavelet: Of odd length, with time zero at its centre. None gives the impulse response.
        free_surface: Whether the upgoing wave returns downwards, with its sign reversed.
        multiples: If false, R is the reflectivity itself, with no multiples of any kind and no
            transmission loss, as in processed seismic data.
    """
    r = reflectivity(impedance, top=top)
    if wavelet is not None:
        wavelet = _checks.as_wavelet(wavelet, r.dtype)
    return _forward(r, wavelet, bool(free_surface), bool(multiples))


def checked_top(top: ArrayLike, series: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    top = _checks.as_real("top", top, series.dtype)
    _checks.positive("top", top)
    return _checks.broadcast("top", top, series.shape[:-1])


@_sharding.jit
def _reflectivity(
    impedance: Float[Array, "*batch n"], top: Float[Array, "*batch"]
) -> Float[Array, "*batch n"]:
    above = jnp.concatenate([top[..., None], impedance[..., :-1]], axis=-1)
    return (impedance - above) / (impedance + above)


@functools.partial(_sharding.jit, static_argnames=["free_surface", "multiples"])
def _forward(
    r: Float[Array, "*batch n"],
    wavelet: Float[Array, "*#batch taps"] | None,
    free_surface: bool,
    multiples: bool,
) -> Float[Array, "*batch n"]:
    response = lattice.forward(r, free_surface=free_surface) if multiples else r
    return response if wavelet is None else wavelets.convolve(response, wavelet)
