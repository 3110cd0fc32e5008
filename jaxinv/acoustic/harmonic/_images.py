"""Data at one frequency to the reflection coefficient R(k), by way of image sources.

Below the top, the medium acts as a line of sources at depths ζ in a uniform fluid (Yagle 1985,
7-26 and 7-46). Their field is a Fourier transform for travelling waves, a Laplace transform for
evanescent ones, and a sum of spherical waves against range. One regularised solve undoes each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.acoustic.harmonic._survey import Survey
from jaxinv.acoustic.oblique._reflectivity import vertical_slowness
from jaxinv.core import tikhonov
from jaxinv.core._doubts import Doubts

# How many other sets of images are drawn that fit the data as well. Their scatter gives `std`.
_DRAWS = 16
# Weights along the points, for the local size of a residual. A critical angle spoils about so many.
_NEARBY = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
# The residual holds the echoes just below the last image. Those that alias into the images come
# later, with about this share of their variance. Tuned on the trust benchmark.
_ALIASED = 0.25
# Real images cannot give R(0) a phase, so an error of the source's phase shows only in the waves
# below this share of the band. It harms all the rest too, so their residual counts for more.
# Both are tuned likewise.
_GRAZING, _AT_GRAZING = 0.02, 4.0
# The least misfit, as a fraction of the data, that is taken as a sign of a trapped mode.
_FAINTEST_MODE = 1e-4
# Discrete images match decaying waves only so well. A closer fit makes the Laplace step blow up.
_EVANESCENT_PRECISION = 3e-5


class Top(NamedTuple):
    speed: Float[Array, ""]
    gradient: Float[Array, ""]  # of log density


class Line(NamedTuple):
    """The wavenumbers k at which R is wanted: from 0 to `band`, less i·`damping`."""

    band: Float[Array, ""]
    damping: Float[Array, ""]

    def grid(self, count: int) -> Float[Array, "count"]:
        return (jnp.arange(count, dtype=self.band.dtype) + 0.5) * self.band / count


class Reflection(NamedTuple):
    spectra: Complex[Array, "draws sources"]  # R on the `Line`: the estimate, then the draws
    reach: Float[Array, ""]  # the depth that the last image stands for
    misfit: Float[Array, ""]  # in units of the noise, or else of the data
    share: Float[Array, ""]  # the misfit in units of the data
    trapped: Bool[Array, ""]  # the data hold echoes from above the top, as a trapped mode gives


def vertical(survey: Survey, speed: Array) -> Complex[Array, "point"]:
    """k at one frequency: positive for a travelling wave, and −i|k| for an evanescent one."""
    omega = 2 * jnp.pi * survey.frequency
    return omega * vertical_slowness(speed**-2, survey.points / omega)


def band_of(survey: Survey, top: Top) -> Float[Array, ""]:
    """The largest k that the data at one frequency speak for."""
    grazing = 2 * jnp.pi * survey.frequency / top.speed
    if survey.offsets is not None:
        return grazing
    wavenumber = vertical(survey, top.speed)
    travelling = wavenumber.real.max()
    return jnp.where(travelling > 0.05 * grazing, travelling, -wavenumber.imag.min() / 2)


def reflection(
    data: Complex[Array, "point"],
    noise: Float[Array, "point"] | None,
    survey: Survey,
    normal: Float[Array, "draws sources+2*point"],
    top: Top,
    line: Line,
    doubts: Doubts,
    *,
    sources: int,
    free_surface: bool,
) -> Reflection:
    """R(k) along `line`. `normal` holds the random numbers of the draws."""
    highest = jnp.maximum(line.band, band_of(survey, top))
    rank = jnp.arange(sources, dtype=highest.dtype)
    spacing = jnp.pi / (2 * highest)
    depth = rank * spacing
    with_partner = jnp.append(depth, sources * spacing)  # the last image's pair lies below it
    paired = survey.offsets is not None and free_surface

    def by_image(fields: Complex[Array, "rows sources+1"]) -> Complex[Array, "rows sources"]:
        return _in_pairs(fields, spacing) if paired else fields[:, :-1]

    # The expected size of each image. It falls with depth, so what the data cannot place is near.
    size = 0.1 / (1 + rank / 32)
    precision = jnp.full(data.shape, jnp.finfo(highest.dtype).eps ** 0.6, highest.dtype)
    if survey.offsets is None:
        wavenumber = vertical(survey, top.speed)
        travelling = wavenumber.real > -wavenumber.imag
        precision += _EVANESCENT_PRECISION * ~travelling
        # At grazing incidence the upgoing and the downgoing wave are one and the same, and waves
        # that decay quickly vary too fast for these images.
        used = jnp.abs(wavenumber) > jnp.finfo(highest.dtype).eps ** 0.25 * highest
        used &= jnp.abs(wavenumber) <= 2.001 * highest
        data, gain = _to_reflection(data, jnp.where(used, wavenumber, 1), top, free_surface)
        noise = None if noise is None else noise * gain
        kernel = jnp.exp(-1j * jnp.outer(wavenumber, depth))
        harm = jnp.where(jnp.abs(wavenumber) < _GRAZING * highest, _AT_GRAZING, _ALIASED)
    else:
        used, harm = jnp.ones(data.shape, bool), jnp.ones_like(precision)
        kernel = by_image(_spherical_waves(survey, top, with_partner, free_surface))

    scaled = kernel * size[None]
    floor = precision * jnp.linalg.norm(scaled, axis=1)
    strengths, residual, share = _solve(scaled, data, noise, floor, used, harm, normal, doubts)
    rms = jnp.sqrt(jnp.sum(jnp.abs(residual) ** 2) / (2 * jnp.maximum(used.sum(), 1)))
    misfit = share if noise is None else rms
    trapped = jnp.bool_(False)
    if survey.offsets is None:
        trapped = _is_acausal(residual * travelling, kernel[:, :32], doubts.neighbour_correlation)
        trapped &= misfit > (_FAINTEST_MODE if noise is None else 0.5)
    wanted = line.grid(sources) - 1j * line.damping
    waves = by_image(jnp.exp(-1j * jnp.outer(wanted, with_partner)))
    spectra = jnp.matmul(strengths * size[None], waves.T, precision="highest")
    if paired:  # these images are those of y′/y + ik
        spectra = spectra / (2j * wanted[None] - spectra)
    return Reflection(spectra, depth[-1] / 2, misfit, share, trapped)


def random_numbers(data: Array, sources: int) -> Float[Array, "frequency draws sources+2*point"]:
    shape = (len(data), _DRAWS, sources + 2 * data.shape[1])
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape), data.real.dtype)


def _to_reflection(
    data: Array, wavenumber: Array, top: Top, free_surface: bool
) -> tuple[Array, Array]:
    """R of y = p/√ρ under a half-space, and by how much noise may grow in it."""

    def convert(up: Array) -> Array:
        down = 1 - up if free_surface else 1
        kink = top.gradient * (up + down) / (4j * wavenumber)
        incident = down + kink
        return (up - kink) / jnp.where(incident == 0, 1, incident)

    converted, gain = jax.jvp(convert, (data,), (jnp.ones_like(data),))
    return converted, jnp.maximum(jnp.abs(gain), 1)


def _is_acausal(
    residual: Array, nearest: Complex[Array, "point images"], correlation: Any
) -> Bool[Array, ""]:
    """Whether the mirrors of the nearest images explain far more than they would of noise."""
    echoes = (residual @ nearest).real
    colour = (1 + correlation) / (1 - correlation)  # the gain of such noise on the nearest
    return jnp.mean(echoes**2) > 3 * colour * jnp.sum(jnp.abs(residual) ** 2)


def _spherical_waves(
    survey: Survey, top: Top, depth: Array, free_surface: bool
) -> Complex[Array, "point sources"]:
    """The field of each image. At zero frequency the free surface's is the kernel of 7-46."""
    squared = survey.points[:, None] ** 2 + depth[None] ** 2
    distance = jnp.sqrt(jnp.where(squared > 0, squared, 1))
    phase = 2j * jnp.pi * survey.frequency / top.speed * distance
    wave = jnp.where(squared > 0, jnp.exp(-phase) / (4 * jnp.pi * distance), 0)
    return 2 * depth[None] * (1 + phase) * wave / distance**2 if free_surface else wave


def _in_pairs(fields: Complex[Array, "rows images+1"], spacing: Array) -> Array:
    """Images under a free surface are twice the slope of the upgoing wave, so they nearly cancel.

    The one on the surface has no field at any range. It is the given gradient of density.
    """
    return 2 / spacing * (fields[:, :-1] - 0.95 * fields[:, 1:]).at[:, 0].set(0)


def _solve(
    kernel: Array,
    data: Array,
    noise: Array | None,
    floor: Array,
    used: Array,
    harm: Float[Array, "point"],
    normal: Array,
    doubts: Doubts,
) -> tuple[Float[Array, "draws sources"], Complex[Array, "point"], Float[Array, ""]]:
    """The likeliest strengths if each has unit variance, and draws; the residual; its share.

    In the draws, what the residual has beyond the noise counts with `harm` times its variance.
    """
    weight = jnp.tile(used / (floor if noise is None else jnp.maximum(floor, noise)), 2)
    matrix = weight[:, None] * jnp.concatenate([kernel.real, kernel.imag])
    target = weight * jnp.concatenate([data.real, data.imag])
    strengths, white = jnp.split(normal, [kernel.shape[1]], axis=1)
    coloured = doubts.coloured(white.reshape(len(white), 2, -1)).reshape(white.shape)
    white = jnp.roll(white, 1, axis=0)  # another draw's, so that the two are independent
    count = 2 * jnp.maximum(used.sum(), 1).astype(floor.dtype)

    def attempt(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Any]:
        variance, errors = state
        # What the solver misses of made-up strengths is distributed as what it misses of the truth.
        made_up = jax.lax.stop_gradient(strengths @ matrix.T + errors)
        found = jax.vmap(lambda rhs: tikhonov.solve(matrix, rhs, alpha=variance).value)(
            jnp.concatenate([target[None], made_up])
        )
        residual = target - matrix @ found[0]
        # A fit takes up about half of the noise.
        squares = (2 if noise is None else 1) * residual**2
        measured = jnp.maximum(squares.sum() / count, 1)
        # Late echoes ring near a critical angle, where an error costs far more than elsewhere.
        by_point = jnp.pad(squares.reshape(2, -1).mean(0), len(_NEARBY) // 2, "symmetric")
        nearby = jnp.convolve(by_point, _NEARBY.astype(squares.dtype), "valid")
        nearby, overall = jax.lax.stop_gradient((jnp.tile(nearby, 2), measured))
        level = jnp.clip(jnp.median(nearby), 1, overall)
        ringing = jnp.tile(harm, 2) * (jnp.maximum(nearby, overall) - level)
        errors = jnp.sqrt(level) * coloured + jnp.sqrt(ringing)[None] * white
        return (measured, errors), (found, residual)

    # A first attempt measures what no images explain: noise, and echoes from below the last one.
    attempts = jax.lax.scan(attempt, (jnp.ones_like(count), coloured), length=2)[1]
    found, residual = (each[-1] for each in attempts)
    draws, residual, target = jax.lax.stop_gradient(
        (found[:1] + found[1:] - strengths, residual, target)
    )
    unit = target @ target + (1e8 if noise is None else 1) * count  # data may be all zero
    share = jnp.sqrt(residual @ residual / unit)
    return jnp.concatenate([found[:1], draws]), jax.lax.complex(*jnp.split(residual, 2)), share
