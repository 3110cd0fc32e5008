"""The linear inverse of the Born model."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.acoustic.born import _neglected
from jaxinv.acoustic.born._forward import Field, Frequencies, band, checked_frequency, wavenumber
from jaxinv.core import _checks, _sharding
from jaxinv.core._covariance import safe_sqrt
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import first_failure, report, screen
from jaxinv.core._layered import Record
from jaxinv.core.result import Result, Status


@dataclasses.dataclass(frozen=True)
class Image(Record):
    """What the Born inverse sees, at depths that take the top speed to hold throughout.

    Attributes:
        depth: Where it is sampled.
        perturbation: α = v₀²/v² − 1, as far as the band allows.
        reflectivity: −α′/4, scaled so that a lone interface peaks at its reflection coefficient.
    """

    depth: Float[Array, "depths"]
    perturbation: Float[Array, "depths"]
    reflectivity: Float[Array, "depths"]


class Survey(NamedTuple):
    """What is known besides the field."""

    frequency: Frequencies
    band: Frequencies
    speed: Float[Array, ""]
    damping: Float[Array, ""]

    @property
    def physical(self) -> Array:
        ordered = (jnp.diff(self.frequency, prepend=0) > 0).all()
        return ordered & (self.speed > 0) & (self.damping >= 0) & jnp.isfinite(self.speed)

    @property
    def reach(self) -> Array:
        """The depth at which the image starts to repeat."""
        return self.speed / (2 * jnp.diff(self.frequency).max())

    def is_precise(self, depths: Array) -> Array:
        """Deeper, the gain leaves only rounding errors in the image."""
        return depths * self.damping < -0.75 * jnp.log(jnp.finfo(depths.dtype).eps) * self.speed

    def screened(self, field: Field) -> tuple[Field, "Survey", Array]:
        """The field and this survey, or stand-ins that give finite numbers; and the status."""
        ones = jnp.ones_like(self.band)
        standin = jnp.zeros_like(field), Survey(jnp.cumsum(ones), ones, ones[0], 0 * ones[0])
        finite = jnp.isfinite(field).all()
        inputs, status = screen(
            (field, self), physical=self.physical, finite=finite, standin=standin
        )
        return *inputs, status


def invert(
    field: ArrayLike,
    frequency: ArrayLike,
    depths: ArrayLike,
    *,
    top_speed: ArrayLike,
    top_damping: ArrayLike = 0.0,
    corners: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Image]:
    """The perturbation and the reflectivity of the Born approximation.

    Where only the speed varies, −4u is the transform of α along the complex wavenumber k₀(ω), so

        α(x) = −(8/π) Re ∫ u (exp(2ik₀x) − 1) dk₀,

    given that α(0) = 0. At high frequency this has the gain exp(+γ₀x/v₀), which undoes the damping
    and raises the noise. The first step has height −4R₁. Later ones are too weak and appear at
    their travel time multiplied by v₀; `fit` mends both. A band without low frequencies gives only
    the edges of the steps.

    Args:
        field: The scattered field, as from `forward`.
        frequency: In Hz, increasing. With steps of Δf, depths beyond v₀/2Δf are not `valid`.
        depths: Where to sample the image.
        top_speed: v₀.
        top_damping: γ₀.
        corners: Those of the `trapezoid` band that the field carries. Data that end abruptly ring,
            so multiply them by one.
        noise: The standard deviation of the real and of the imaginary parts of the field.
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of its phase in degrees.
        noise_correlation: The correlation length of the noise, in frequency steps.

    Returns:
        The image. If any of those errors is stated, `std` is what they cause in it, with an
        estimate of the transmission losses and multiples that the Born approximation neglects.
    """
    field, survey, noise = checked_data(field, frequency, top_speed, top_damping, corners, noise)
    depths = _checks.as_real("depths", depths, survey.speed.dtype, ndim=1)
    _checks.non_negative("depths", depths)
    if noise is None and noise_correlation is not None:
        raise ValueError("noise_correlation needs noise.")
    doubts = checked_doubts(
        depths.dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        noise_correlation=noise_correlation,
    )
    return report(_invert(field, survey, depths, noise, doubts))


def checked_data(
    field: ArrayLike,
    frequency: ArrayLike,
    top_speed: ArrayLike,
    top_damping: ArrayLike,
    corners: ArrayLike | None,
    noise: ArrayLike | None,
) -> tuple[Field, Survey, Array | None]:
    field = _checks.as_inexact("field", field, ndim=1)
    dtype = jnp.finfo(field.dtype).dtype
    frequency = checked_frequency(frequency, dtype)
    if frequency.shape != field.shape or len(field) < 4:
        raise ValueError(
            f"field and frequency need one length of at least 4, not {len(field)} and "
            f"{len(frequency)}."
        )
    _checks.require("frequency", frequency, lambda f: np.diff(f, prepend=0) > 0, "increasing")
    speed = _checks.as_real("top_speed", top_speed, dtype, ndim=0)
    damping = _checks.as_real("top_damping", top_damping, dtype, ndim=0)
    _checks.positive("top_speed", speed)
    _checks.non_negative("top_damping", damping)
    weights = band(frequency, corners)
    if (known := _checks.concrete(weights)) is not None and not known.any():
        raise ValueError("corners enclose none of the frequencies.")
    if noise is not None:
        noise = _checks.as_real("noise", noise, dtype, ndim=0)
        _checks.non_negative("noise", noise)
    survey = Survey(frequency, weights, speed, damping)
    return field.astype(jnp.result_type(field, 1j)), survey, noise


def kernels(survey: Survey) -> Callable[[Float[Array, ""]], Complex[Array, "2 frequencies"]]:
    """For a depth, the weights that turn the field into the perturbation and the reflectivity."""
    frequency = survey.frequency
    k = wavenumber(frequency, survey.speed, survey.damping)
    # The field is infinite at 0 Hz, so a sweep that starts one step above it is continued there.
    from_zero = frequency[0] < 1.01 * (frequency[1] - frequency[0])
    steps = _quadrature(k, jnp.where(from_zero, 0, k[0]))

    def at(depth: Float[Array, ""]) -> Complex[Array, "2 frequencies"]:
        wave = jnp.exp(2j * k * depth)
        factors = [-8 / jnp.pi * (wave - 1), 2j * k * wave / (survey.band @ steps.real)]
        return jnp.stack(factors) * steps[None]

    return at


def _quadrature(nodes: Field, start: Array) -> Field:
    """Weights that integrate from `start` through `nodes`, by a cubic on each stretch.

    Under damping k grows as √ω at first, and the trapezoidal rule would make α drift with depth.
    """
    begin = jnp.insert(nodes[:-1], 0, start)
    stencil = np.clip(np.arange(len(nodes)) - 2, 0, len(nodes) - 4)[:, None] + np.arange(4)
    near = nodes[stencil]
    gauss = ((1 + np.array([-1, 1]) / 3**0.5) / 2).astype(nodes.dtype)
    points = begin[None] + gauss[:, None] * (nodes - begin)[None]
    basis = jnp.ones((2, *near.shape), nodes.dtype)
    for turn in (1, 2, 3):
        other = jnp.roll(near, turn, axis=1)[None]
        basis *= (points[..., None] - other) / (near[None] - other)
    return jnp.zeros_like(nodes).at[stencil].add(basis.mean(0) * (nodes - begin)[:, None])


@_sharding.jit
def _invert(
    field: Field, survey: Survey, depths: Array, noise: Array | None, doubts: Doubts
) -> Result[Image]:
    field, survey, screened = survey.screened(field)
    screened = jnp.where(doubts.physical, screened, Status.NOT_PHYSICAL.value)
    usable = screened == Status.OK.value
    precise = survey.is_precise(depths)
    inside = depths < survey.reach
    weights_at = kernels(survey)

    def at(depth: Array) -> tuple[Array, Array]:
        weights = weights_at(depth)
        image = weights @ field
        variance = jnp.zeros_like(image.real)
        if noise is not None:
            parts = jnp.stack([weights.real, weights.imag])
            (by_white,) = jax.vjp(doubts.coloured, parts)[1](parts)
            variance += noise**2 * jnp.sum(by_white**2, axis=(0, 2))
        if doubts.wavelet_std is not None:
            variance += (doubts.wavelet_std * image.real) ** 2
        if doubts.phase_std is not None:
            variance += (jnp.deg2rad(doubts.phase_std) * image.imag) ** 2
        return image, variance

    images, variance = jax.lax.map(at, jnp.where(precise, depths, 0), batch_size=1024)
    status = first_failure(
        (~inside.all(), Status.RECORD_TOO_SHORT),
        (~precise.all(), Status.PRECISION_LOST),
    )
    status = jnp.where(usable, status, screened)
    std = None
    if noise is not None or doubts.declared:
        variance += _born_variance(field, survey, depths, images)
        std = Image(jnp.zeros_like(depths), *safe_sqrt(variance).T)
    return Result(Image(depths, *images.real.T), status, usable & inside & precise, std)


def _born_variance(
    field: Field, survey: Survey, depths: Array, images: Complex[Array, "depths 2"]
) -> Float[Array, "depths 2"]:
    """The square of the approximation's own error, in the perturbation and the reflectivity."""
    weights_at, cell = kernels(survey), survey.reach / _neglected.CELLS
    # Twice as many depths as frequencies sample the envelope.
    per_cell = -(-2 * len(field) // _neglected.CELLS)
    grid = cell / per_cell * (jnp.arange(_neglected.CELLS * per_cell, dtype=cell.dtype) + 0.5)
    precise = survey.is_precise(grid)
    echo = jax.lax.map(
        lambda depth: weights_at(depth)[1] @ field, jnp.where(precise, grid, 0), batch_size=1024
    )
    power = jnp.where(precise, echo.real**2 + echo.imag**2, 0).reshape(-1, per_cell).mean(axis=1)
    # The integral over depth of the squared envelope of a unit reflector.
    band = survey.band * jnp.asarray(jnp.gradient(survey.frequency))
    width = survey.speed / 2 * (band @ survey.band) / band.sum() ** 2
    pulses = power * cell / width, depths / cell, width / cell

    relative, (perturbation, echo) = _neglected.transmission(*pulses), images.T
    # The true perturbation is exp(α) − 1, to second order.
    of_perturbation = perturbation.real**2 * (relative + perturbation.real**2 / 4)
    of_echo = (echo.real**2 + echo.imag**2) * relative + _neglected.multiples(*pulses)
    return jnp.column_stack([of_perturbation, of_echo])
