"""Speed and density from the potentials at two or more frequencies."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.harmonic import _images
from jaxinv.acoustic.harmonic._images import Line, Top
from jaxinv.acoustic.harmonic._potential import METHODS
from jaxinv.acoustic.harmonic._profiles import Pair, Profiles, profiles
from jaxinv.acoustic.harmonic._survey import Data, Survey, checked_data
from jaxinv.core import _checks, _sharding
from jaxinv.core._checks import positive_number
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_positive, first_failure, report, screen, until_first_false
from jaxinv.core._propagate import linearised_std
from jaxinv.core.result import Result, Status

_TRUSTED_SPREAD = 0.05  # the largest relative standard deviation of a valid layer
_POOR_MISFIT = 3.0  # in units of the noise
_POOR_SHARE = 0.2  # of the data. A smaller misfit only widens `std`, however small the noise.
# Data that hide a trapped mode are those of another medium, in which speed wavers and density
# collapses. It falls by this factor within a wavelength or two of where its error begins.
_COLLAPSE, _WAVERING = 0.5, 1e-3
_LEAST_BELOW = 16  # layers under those asked for, in which a collapse is sought too


def invert(
    data: ArrayLike,
    frequency: ArrayLike,
    *,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    dz: ArrayLike,
    layers: int,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    free_surface: bool = False,
    noise: ArrayLike | None = None,
    top_gradient: ArrayLike = 0.0,
    band: ArrayLike | None = None,
    sources: int | None = None,
    method: str = "miura",
    deconvolution: bool = False,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Medium]:
    """Speed and density against depth, with no starting model (Yagle 1985, 7.2 and 7.3).

    At each frequency a Tikhonov solve finds the image sources behind the data, and stripping them
    gives a potential. With Z = 1/√ρ, a straight line in ω² then separates the two profiles:

        V(z, ω) = Z″/Z + ω² (1/c₀² − 1/c²).

    Detail finer than about half the longest wavelength is smoothed away. Errors grow as
    exp(2∫√V dz) through a layer that is faster than the top, so low frequencies see deeper. A layer
    that is slower can trap a mode. That is a `POOR_FIT` if the data show it, and so is its other
    mark: a density that falls to half of the top's while the speed varies.

    Args:
        data: `[frequency, point]`, as `forward` returns them.
        frequency: Two or more, in Hz.
        top_speed: The speed at the top.
        top_density: The density at the top.
        dz: The thickness of each layer. If speed varies, keep it below a tenth of a wavelength.
        layers: How many layers to return.
        wavenumber: The horizontal wavenumbers of the data, as for `forward`. Even steps in the
            vertical wavenumber or in angle serve best.
        offsets: Their ranges, in place of `wavenumber`.
        free_surface: Whether the pressure vanishes at the top.
        noise: The standard deviation of the real and of the imaginary part of each datum, which
            sets the regularisation. By default it is estimated from the misfit.
        top_gradient: dρ/dz just below the top. Ranges on a free surface do not hold it, so they
            need it. With wavenumbers it removes the blur of that kink.
        band: The vertical wavenumber above which all detail is dropped. By default the largest
            that every frequency has, or half the fastest decay if all waves are evanescent. Waves
            that decay more than twice as fast as both are not used.
        sources: How many images to solve for, a quarter of a wavelength apart. They must span the
            echoes. By default two for each wavenumber or four for each offset, from 32 to 1,024.
        method: "miura" or "direct", as for `potential`. "direct" needs `dz` to be at most an eighth
            of the longest wavelength if density jumps.
        deconvolution: As for `potential`.
        wavelet_std: The relative error of the source's strength, which enters `std`.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of `top_speed` and `top_density`, likewise.
        noise_correlation: The correlation length of the noise, in points.

    Returns:
        Equal layers, the first of which holds the given values. `std` joins the scatter of sixteen
            other solutions that fit as well, the error due to `dz` and `band`, that of the source
            and the top, and the detail that smoothing removes. `valid` ends where any but the last
            passes 5%. `stats` has the `band`, and the `misfit` of the images in units of `noise`,
            or else of the data.
    """
    data, survey, noise = checked_data(data, frequency, wavenumber, offsets, noise)
    dtype = survey.frequency.dtype
    if len(data) < 2:
        raise ValueError("frequency must list at least two values to separate speed from density.")
    top_speed = positive_number("top_speed", top_speed, dtype)
    top_gradient = _checks.as_real("top_gradient", top_gradient, dtype, ndim=0)
    _checks.finite("top_gradient", top_gradient)
    if offsets is not None and not free_surface:
        wanted = "0 with offsets in a half-space, where the data hold it"
        _checks.require("top_gradient", top_gradient, lambda gradient: gradient == 0, wanted)
    if sources is None:
        sources = min(max((2 if offsets is None else 4) * data.shape[1], 32), 1024)
    _checks.one_of("method", method, METHODS)
    doubts = checked_doubts(
        dtype,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    return report(
        _invert(
            data,
            survey,
            noise,
            top_speed,
            positive_number("top_density", top_density, dtype),
            top_gradient,
            positive_number("dz", dz, dtype),
            None if band is None else positive_number("band", band, dtype),
            doubts,
            layers=_checks.count("layers", layers),
            sources=_checks.count("sources", sources, least=32),
            free_surface=bool(free_surface),
            method=method,
            deconvolution=bool(deconvolution),
        )
    )


@functools.partial(
    _sharding.jit, static_argnames=["layers", "sources", "free_surface", "method", "deconvolution"]
)
def _invert(
    data: Data,
    survey: Survey,
    noise: Array | None,
    top_speed: Array,
    top_density: Array,
    top_gradient: Array,
    dz: Array,
    band: Array | None,
    doubts: Doubts,
    *,
    layers: int,
    sources: int,
    free_surface: bool,
    method: str,
    deconvolution: bool,
) -> Result[Medium]:
    positive = (noise, top_speed, top_density, dz, band)
    physical = survey.physical & all_positive(*jax.tree.leaves(positive))
    physical &= jnp.isfinite(top_gradient) & doubts.physical
    (survey, top_gradient, doubts, positive), _ = screen(
        (survey, top_gradient, doubts, positive), physical=physical
    )
    noise, top_speed, top_density, dz, band = positive
    finite = jnp.isfinite(data).all()
    data = jnp.where(finite & physical, data, 0)
    top = Top(top_speed, top_gradient / top_density)
    if band is None:
        band = jax.vmap(_images.band_of, (0, None))(survey, top).min()
    # Ranges on a free surface give R as a ratio, whose poles near the real axis must be avoided.
    damped = free_surface and survey.offsets is not None
    line = Line(band, damped * jnp.minimum(0.05 * band, 1.5 / (dz * layers)))

    grazing = 2 * jnp.pi * survey.frequency / top_speed
    separable = jnp.ptp(grazing) > jnp.finfo(dz.dtype).eps ** 0.25 * grazing.max()
    grazing = jnp.where(separable, grazing, jnp.arange(len(data), dtype=dz.dtype) * band)
    deeper = layers + max(layers // 2, _LEAST_BELOW)

    def solved(data: Data, faster: Array) -> tuple[_images.Reflection, Profiles]:
        """If the top's speed is `faster` times the stated one."""
        images_of = functools.partial(
            _images.reflection,
            top=top._replace(speed=faster * top.speed),
            line=line,
            doubts=doubts,
            sources=sources,
            free_surface=free_surface,
        )
        images = jax.vmap(images_of)(data, noise, survey, _images.random_numbers(data, sources))
        grid = dz, deeper, max(2 * layers, 64)
        return images, profiles(
            images.spectra, grazing / faster, line, top, *grid, method, deconvolution
        )

    images, found = solved(data, jnp.ones_like(dz))
    reached = dz * jnp.arange(1, deeper + 1, dtype=dz.dtype) <= images.reach.min()
    errors = jnp.stack([found.spread, found.bias, found.miscalibration])
    trapped = images.trapped.any() | _collapses(found, reached)
    if (declared := _declared_errors(solved, data, doubts)) is not None:
        errors = jnp.concatenate([errors, declared[None]])
    errors, detail, reached = errors[..., :layers], found.detail[:, :layers], reached[:layers]
    sound = found.sound[:layers]

    usable = physical & finite & separable
    kept = (sound & reached & usable).at[0].set(True)
    last = jnp.minimum(jnp.arange(layers), kept.sum() - 1)  # a failure repeats the layer above it
    thickness = jnp.full(layers - 1, dz)
    speed, density = found.value[:, last]
    value = Medium(thickness, top_speed * speed, top_density * density)
    spread = jnp.sqrt(jnp.sum(errors**2, axis=0) + detail**2)
    std = Medium(0 * thickness, value.speed * spread[0], value.density * spread[1])

    misfit, poor = images.misfit.max(), images.share > _POOR_SHARE
    poor = trapped | (poor if noise is None else poor & (images.misfit > _POOR_MISFIT)).any()
    valid = until_first_false(kept & (errors < _TRUSTED_SPREAD).all((0, 1))) & usable & ~poor
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (~separable, Status.INSEPARABLE),
        (poor, Status.POOR_FIT),
        (found.imprecise & ~sound.all(), Status.PRECISION_LOST),
        ((reached & ~sound).any(), Status.BREAKDOWN),
        (~reached[-1], Status.RECORD_TOO_SHORT),
        (~valid[:2].all(), Status.UNDETERMINED),
    )
    std, stats = jax.lax.stop_gradient((std, {"misfit": misfit, "band": band}))
    return Result(value, status, valid, std, stats)


def _collapses(found: Profiles, reached: Bool[Array, "layers"]) -> Bool[Array, ""]:
    """Whether the profiles have the mark of a hidden trapped mode, where they are certain."""
    errors = jnp.maximum(found.spread, found.bias)
    certain = until_first_false(found.sound & reached & (errors < 2 * _TRUSTED_SPREAD).all(0))
    wavers = jnp.abs(found.value[0] - 1) > _WAVERING + 3 * errors[0]
    return (certain & wavers).any() & (certain & (found.value[1] < _COLLAPSE)).any()


def _declared_errors(
    solved: Callable[[Data, Array], tuple[Any, Profiles]], data: Data, doubts: Doubts
) -> Pair | None:
    """The relative std that the source and the top add, to first order."""
    stds = doubts.wavelet_std, doubts.phase_std, doubts.top_std, doubts.top_std
    if all(std is None for std in stds):
        return None

    def logarithms(strength: Array, phase: Array, speed: Array, density: Array) -> Pair:
        found = solved(data * jnp.exp(strength + 1j * jnp.deg2rad(phase)), jnp.exp(speed))[1]
        return jnp.log(found.value) + jnp.stack([speed, density])[:, None]

    return linearised_std(logarithms, [jnp.zeros((), data.real.dtype)] * len(stds), stds)
