"""Reflection coefficients at several frequencies to profiles of speed and density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.acoustic.harmonic._images import Line, Top
from jaxinv.acoustic.harmonic._potential import strip_cells
from jaxinv.core._failure import until_first_false
from jaxinv.core.result import Status

Spectra = Complex[Array, "frequency draws sources"]
Pair = Float[Array, "2 layers"]  # for speed, then for density

_CUTOFF = 0.65  # of the band: the filter is then flat to 0.35 of it, and closed at its end
_HUGE = 1e3  # no wave reaches a layer where c₀²/c² or √(ρ₀/ρ) is this far from 1
_LEAST_TOTAL_REFLECTION = 0.6  # density alone would have to fall fourfold to give as much
# All the detail beyond the cutoff, over the part of it within the band. Tuned on blocks and beds.
_DETAIL = 2.0


class Profiles(NamedTuple):
    """Errors are relative."""

    value: Pair  # over the values at the top
    spread: Pair  # the standard deviation of the draws
    bias: Pair  # about what the step in depth or the filter costs
    miscalibration: Pair  # what the source's strength costs, where the data show it to be wrong
    detail: Pair  # the size of what is too fine for the band
    sound: Bool[Array, "layers"]  # nothing has broken down so far
    imprecise: Bool[Array, ""]


def profiles(
    spectra: Spectra,
    grazing: Float[Array, "frequency"],
    line: Line,
    top: Top,
    dz: Float[Array, ""],
    layers: int,
    above: int,
    method: str,
    deconvolution: bool,
) -> Profiles:
    """Strip with steps of `dz` and a third of it, and extrapolate. `grazing` is ω/c₀.

    Smoothing spreads echoes above the top, so stripping starts that many layers `above` it.
    Density is a double integral of what is left when the potentials nearly cancel, so an error of
    second order in the step would swamp it.
    """
    nyquist = jnp.pi / (2 * dz)
    cutoff = jnp.minimum(_CUTOFF * line.band, nyquist)

    def with_steps(spectra: Spectra, split: int) -> tuple[Array, Array, Array]:
        step, lead = dz / split, split * above
        count = lead + split * layers + 1
        # Dynamic deconvolution feels the end of the record before it gets there.
        depth = 2 * step * jnp.arange(-lead, (1 + deconvolution) * count - lead, dtype=dz.dtype)
        spikes = 2 * step * _responses(spectra, line, cutoff, depth)
        cells = strip_cells(jax.lax.collapse(spikes, 0, 2), count, method, False, deconvolution)
        cells = jax.tree.map(lambda a: a.reshape(spectra.shape[:2] + a.shape[1:]), cells)
        pairs = _separate(cells.value, (grazing * step) ** 2, top.gradient * step, lead)
        centres = slice(lead + 1 + split // 2, None, split)
        imprecise = (cells.status[:, 0] == Status.PRECISION_LOST.value).any()
        return pairs[..., centres], cells.valid.all(0)[:, centres], imprecise

    # A grid too coarse for the band is taken to be the layering itself, which it returns exactly.
    resolved = cutoff < nyquist
    # One more draw, with a little less of the band, shows whether the filter cuts what matters.
    lost = erfc((cutoff - line.grid(spectra.shape[-1])) / (0.1 * line.band)) / 2
    duller = spectra[:, :1] * (1 - resolved * lost)[None, None]
    calibrated = spectra[:, :1] / revealed_strength(spectra, line)
    coarse, stripped, imprecise = with_steps(jnp.concatenate([spectra, calibrated, duller], 1), 1)
    fine, finely_stripped, finely_imprecise = with_steps(spectra[:, :1], 3)
    change = 9 / 8 * (fine[0] - coarse[0])
    best = coarse[0] + jnp.where(resolved, change, 0)
    best = best.at[:, 0].set(jnp.stack([jnp.ones_like(dz), 1 - top.gradient * dz / 4]))

    possible = ((best > 1 / _HUGE) & (best < _HUGE)).all(0)
    sound = until_first_false(stripped[0] & finely_stripped[0] & possible)
    best = jnp.where(sound[None], best, 1)
    powers = jnp.array([[-0.5], [-2.0]], dz.dtype)
    relative = jnp.abs(powers) / best * (jnp.arange(layers) > 0)[None]
    spread = relative * jnp.sqrt(jnp.mean((coarse[1:-2] - coarse[:1]) ** 2, axis=0))
    spread = jnp.where(stripped.all(0)[None], spread, jnp.maximum(spread, 1))
    bias = jnp.abs(change) / jnp.where(resolved, 9, 1) + jnp.abs(coarse[-1] - coarse[0])
    detail = resolved * _detail(spectra[:, 0], grazing, line, cutoff, dz, layers)
    errors = (spread, relative * bias, relative * jnp.abs(coarse[-2] - coarse[0]), detail)
    errors = jax.lax.stop_gradient(errors)
    return Profiles(best**powers, *errors, sound, imprecise | finely_imprecise)


def revealed_strength(spectra: Spectra, line: Line) -> Float[Array, ""]:
    """That of the source, if the data show it not to be 1.

    Unless speed is constant, a grazing wave is reflected wholly and reversed: R(0) = −1. So another
    large value, on which all frequencies and draws agree, is the scale of the data.
    """
    grazing = jax.lax.stop_gradient(spectra[..., 0])
    sizes = jnp.abs(grazing)
    strength = sizes[:, 0].mean()
    scatter = jnp.ptp(sizes[:, 0]) + jnp.sqrt(jnp.mean((sizes[:, 1:] - sizes[:, :1]) ** 2))
    significance = jnp.abs(strength - 1) / (scatter + jnp.finfo(sizes.dtype).eps)
    total = (grazing[:, 0].real < -_LEAST_TOTAL_REFLECTION).all() & (line.damping == 0)
    return 1 + total * jnp.clip(significance - 2, 0, 1) * (strength - 1)


def _detail(
    spectra: Complex[Array, "frequency sources"],
    grazing: Float[Array, "frequency"],
    line: Line,
    cutoff: Array,
    dz: Array,
    layers: int,
) -> Pair:
    """From the envelope of what the filter drops, in Born's ikR = k² F[ln ρ] + (ω/c₀)² F[ln c]."""
    k = line.grid(spectra.shape[-1])
    slope, intercept = _straight_line(1j * k[None] * spectra, grazing**2)
    dropped = jnp.sin(jnp.pi * jnp.clip((k - cutoff) / (line.band - cutoff), 0, 1))
    transforms = jnp.stack([slope, intercept / k**2]) * (4 * k[0] / jnp.pi * dropped)[None]
    depth = dz * (jnp.arange(layers, dtype=dz.dtype) + 0.5)
    power = jnp.abs(transforms @ jnp.exp(2 * jnp.outer(1j * k + line.damping, depth))) ** 2
    # An envelope has nulls where the finer detail has none.
    power = (power + power.mean(axis=1, keepdims=True)) / 2
    return _DETAIL * jnp.sqrt(power) * (jnp.arange(layers) > 0)[None]


def _straight_line(values: Array, energy: Float[Array, "frequency"]) -> tuple[Array, Array]:
    """The slope and intercept of `values[frequency, ...]` against `energy`."""
    centred = energy - energy.mean()
    slope = jnp.tensordot(centred / (centred @ centred), values, 1, precision="highest")
    return slope, values.mean(0) - energy.mean() * slope


def _responses(
    spectra: Spectra, line: Line, cutoff: Array, depth: Float[Array, "samples"]
) -> Float[Array, "frequency draws samples"]:
    """The inverse Fourier transforms, all through one low-pass filter.

    Any difference in resolution between the frequencies would be read as speed. The filter is
    symmetric about its cutoff, so at a grid's Nyquist limit it leaves spikes on that grid alone.
    """
    wavenumber = line.grid(spectra.shape[-1])
    width = jnp.minimum(0.1 * line.band, cutoff / 4)
    weights = erfc((wavenumber - cutoff) / width) * wavenumber[0] / jnp.pi
    # Before the filter's onset the sum holds only the wrapped end of the record.
    phases = jnp.exp(jnp.outer(1j * wavenumber + line.damping, depth)) * (depth > -8 / width)[None]
    return jnp.matmul(spectra, weights[:, None] * phases, precision="highest").real


def _separate(
    potentials: Float[Array, "frequency draws cells"],
    energy: Float[Array, "frequency"],
    gradient: Float[Array, ""],
    lead: int,
) -> Float[Array, "draws 2 cells"]:
    """c₀²/c² and Z = √(ρ₀/ρ), from V = Z″/Z + energy·(1 − c₀²/c²). Lengths are in steps."""
    slope, curvature = _straight_line(potentials, energy)

    def integrate(state: Any, curvature: Array) -> tuple[Any, Array]:
        lightness, rise = state
        rise = rise + curvature * lightness
        return (jnp.clip(lightness + rise, -_HUGE, _HUGE), rise), lightness

    # Z is a straight line wherever its curvature vanishes, as it does above the top.
    rise = jnp.full(len(slope), -gradient / 2)
    lightness = jax.lax.scan(integrate, (1 - (lead + 0.5) * rise, rise), curvature.T)[1].T
    return jnp.stack([1 - slope, lightness], axis=1)
