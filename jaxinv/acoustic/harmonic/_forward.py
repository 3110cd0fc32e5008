"""A layered fluid to its steady response, against wavenumber or against range."""

import functools
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.harmonic import _sommerfeld
from jaxinv.acoustic.harmonic._survey import Data, Survey, checked_survey
from jaxinv.acoustic.oblique._reflectivity import adjoint_response, under_surface, vertical_slowness
from jaxinv.core import _sharding


def forward(
    medium: Medium,
    frequency: ArrayLike,
    *,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    free_surface: bool = False,
    nodes: int | None = None,
) -> Data:
    """The complex response at the top of the first layer, without the direct wave.

    Against horizontal wavenumber ξ it is the upgoing pressure U for a unit source wave: the
    reflection coefficient R, or R / (1 + R) under a free surface. With k² = ω²/c₀² − ξ², against
    range r it is

        half-space:    p     = (1/4π) ∫₀^∞ U J₀(ξr) ξ dξ / (ik)
        free surface:  ∂p/∂z = (1/π) ∫₀^∞ ik U J₀(ξr) ξ dξ

    In a half-space the source radiates exp(−iωr/c₀) / 4πr. On a free surface it is a unit point
    force, and ∂p/∂z is −ρ₀ times the downward acceleration of the surface. The direct part, which
    is left out, is there (1 + iωr/c₀) exp(−iωr/c₀) / 2πr³.

    Args:
        medium: The layers. Describe a smooth medium by thin ones.
        frequency: A list, in Hz.
        wavenumber: ξ, in radians per unit length: one list, or a row for each frequency. Waves
            beyond ω/c₀ are evanescent.
        offsets: The ranges r, in place of `wavenumber` and shaped like it.
        free_surface: Whether the pressure vanishes at the top.
        nodes: With `offsets`, the size of the quadrature. By default just enough, which needs
            concrete arguments; under `jit`, `vmap` or `grad` give it. Too few raise an error that
            names the number, or give NaN if they cannot be counted.

    Returns:
        An array of shape `[frequency, point]`.
    """
    medium = checked_medium("medium", medium)
    survey = checked_survey(frequency, wavenumber, offsets, medium.speed.dtype)
    panels = _sommerfeld.count_panels(medium, survey, nodes)
    return _forward(medium, survey, bool(free_surface), panels)


@functools.partial(_sharding.jit, static_argnames=["free_surface", "panels"])
def _forward(medium: Medium, survey: Survey, free_surface: bool, panels: int) -> Data:
    return model_near(medium, survey, free_surface, panels)(medium)


def model_near(like: Medium, survey: Survey, free_surface: bool, panels: int) -> Partial:
    """The forward model, with a quadrature that is set up once for media such as `like`."""
    wavenumber, weights = survey.points, None
    if survey.offsets is not None:
        wavenumber, weights = _sommerfeld.quadrature(like, survey, panels)
    model = _under_free_surface if free_surface else _response
    return Partial(model, survey.frequency, wavenumber, weights)


def _response(
    frequency: Array,
    wavenumber: Array,
    weights: Array | None,
    medium: Medium,
    free_surface: bool = False,
) -> Data:
    unused = frequency[0]  # the reference frequency of a lossy medium
    frequency = frequency[None] + 0j
    slowness = wavenumber.T / (2 * jnp.pi * frequency)
    upgoing = under_surface(adjoint_response(medium, slowness, frequency, unused), free_surface)
    if weights is None:
        return upgoing.T
    rate = 2j * jnp.pi * frequency * vertical_slowness(medium.speed[0] ** -2, slowness)
    spectrum = upgoing * (rate if free_surface else 1 / (4 * rate)) / jnp.pi
    return jnp.einsum("fpn,nf->fp", weights, spectrum, precision="highest")


def _under_free_surface(*arguments: Any) -> Data:
    return _response(*arguments, free_surface=True)  # type: ignore[misc]
