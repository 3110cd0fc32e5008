"""From the Born image to the exact layers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv import fitting
from jaxinv.acoustic.born._forward import Field, Medium, scattered
from jaxinv.acoustic.born._invert import Survey, checked_data
from jaxinv.acoustic.born._start import pursue
from jaxinv.core import _checks, _compile, _flat, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import report
from jaxinv.core.result import Result, Status
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import conclude, misfit, narrow
from jaxinv.fitting._source import shows_phase_error

_Inputs = tuple[Field, Survey, Array | None, Doubts]

_VALID_STD = 0.25  # the largest relative standard deviation of a valid layer's speed
_SLOWEST = 1e-3  # of the top speed; it only keeps speeds positive


def fit(
    field: ArrayLike,
    frequency: ArrayLike,
    *,
    layers: int,
    top_speed: ArrayLike,
    top_damping: ArrayLike = 0.0,
    corners: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
    max_steps: ArrayLike = 200,
) -> Result[Medium]:
    """The thickness, speed and damping of each layer, by least squares on the exact model.

    It needs no start. By matching pursuit, each interface in turn is put at the strongest peak of
    the Born reflectivity of what is still unexplained, and all are refitted, so multiples are not
    taken for layers. Interfaces less than about half a period apart may be missed. The damping of
    the half-space shows only in the phase of one echo, and is weakly determined.

    Args:
        field: The complex scattered field, `[frequency]`, as from `forward`.
        frequency: In Hz, increasing.
        layers: How many, counting the top layer and the half-space.
        top_speed: v₀.
        top_damping: γ₀, per second.
        corners: Those of the `trapezoid` band that the field carries.
        noise: The standard deviation of the real and of the imaginary parts of the field. By
            default it is estimated from the residual.
        wavelet_std: The relative error of the source's strength, which is then fitted too.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of `top_speed` and `top_damping`, likewise.
        noise_correlation: The correlation length of the noise, in frequency steps.
        robust: Whether to look for blunders, and give them almost no weight.
        max_steps: The most trial media, once every interface has been found.

    Returns:
        The medium and its `std`. A layer is `valid` if its speed is known to 25%. `stats` has those
        of `fitting.solve`, and the rms `misfit` in the units of the field.
    """
    inputs = _checked(
        checked_data(field, frequency, top_speed, top_damping, corners, noise),
        layers,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    return report(_fit(inputs, _flat.as_limit("max_steps", max_steps), layers, bool(robust)))


def problem(
    field: ArrayLike,
    frequency: ArrayLike,
    *,
    layers: int,
    top_speed: ArrayLike,
    top_damping: ArrayLike = 0.0,
    corners: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, from the same arguments and with the start that it finds.

    x holds the thicknesses, the speeds and dampings below the top, and with `top_std` the errors of
    the top's two, in units of that.
    """
    inputs = _checked(
        checked_data(field, frequency, top_speed, top_damping, corners, noise),
        layers,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    return _problem(inputs, layers, bool(robust))


def _checked(measured: tuple[Field, Survey, Array | None], layers: int, **doubts: Any) -> _Inputs:
    field, survey, _ = measured
    if 2 * len(field) <= 3 * (_checks.count("layers", layers, least=2) - 1):
        raise ValueError(f"layers is {layers}, too many for {len(field)} frequencies.")
    return *measured, checked_doubts(survey.speed.dtype, **doubts)


@functools.partial(_sharding.jit, static_argnames=["layers", "robust"])
def _problem(inputs: _Inputs, layers: int, robust: bool) -> fitting.Problem:
    field, survey, noise, doubts = inputs
    field, survey, status = survey.screened(field)
    physical = doubts.physical & (noise is None or noise >= 0)
    if noise is not None:  # zero stands for rounding errors
        limits = jnp.finfo(noise.dtype)
        rounding = limits.eps * jax.lax.stop_gradient(jnp.abs(field).max()) + limits.tiny**0.25
        noise = jnp.maximum(noise, rounding)
    start = pursue(*jax.lax.stop_gradient((field, survey)), layers - 1)
    top_errors = jnp.zeros(0 if doubts.top_std is None else 2, survey.speed.dtype)
    parameters = fitting.Parameters(
        Partial(_medium, jnp.stack([survey.speed, survey.damping]), doubts.top_std),
        (start.thickness, start.speed[1:], start.damping[1:], top_errors),
        bounds=((0.0, _SLOWEST * jax.lax.stop_gradient(survey.speed), 0.0, None), None),
    )
    measured = fitting.Data(
        Partial(_field, survey),
        field,
        fitting.Gaussian(noise, correlation=doubts.noise_correlation, robust=robust),
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    priors = (_top_errors,) if top_errors.size else ()
    status = jnp.where(physical, status, Status.NOT_PHYSICAL.value)
    return fitting.Problem(parameters, (measured,), priors, status=status)


def _medium(top: Array, top_std: Array | None, x: tuple[Array, ...]) -> Medium:
    thickness, speed, damping, top_errors = x
    if top_std is not None:
        top *= jnp.exp(top_std * top_errors)
    return Medium(thickness, jnp.append(top[0], speed), jnp.append(top[1], damping))


def _field(survey: Survey, medium: Medium) -> Field:
    return survey.band * scattered(medium, survey.frequency)


def _top_errors(x: tuple[Array, ...], medium: Medium) -> Array:
    return x[-1]


@functools.partial(_compile.jit, static_argnames=["layers", "robust"])
def _fit(inputs: _Inputs, max_steps: Array, layers: int, robust: bool) -> Result[Medium]:
    posterior = _problem(inputs, layers, robust)
    end = search(posterior, max_steps=max_steps)
    result = conclude(posterior, end)
    assert result.std is not None
    valid = result.std.speed < _VALID_STD * result.value.speed
    # Changes in damping mimic a phase shift of the source almost to within the noise.
    shifted = shows_phase_error(posterior, end, result.stats["widening"]), Status.POOR_FIT
    return narrow(result, valid, shifted, misfit=misfit(posterior, result))
