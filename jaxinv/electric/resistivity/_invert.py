"""Resistivity against depth by the method of images and layer stripping (Yagle 1985, 7.5)."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _compile, lattice, schur, tikhonov
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.electric.resistivity import _problem
from jaxinv.electric.resistivity._forward import measure, symmetric_pairs
from jaxinv.electric.resistivity._medium import Medium
from jaxinv.electric.resistivity._sounding import (
    DEFAULT_NOISE,
    Readings,
    checked_readings,
    screened,
)
from jaxinv.fitting._end import End
from jaxinv.fitting._solve import summarised
from jaxinv.fitting._summary import propagate

_BANDS = 64  # of the images' spectrum, at equal steps of ln κ
_PATH, _PER_DECADE = 46, 5  # falling values of α, with one Gauss-Newton step at each
_LARGEST_CHANGE = 0.4  # of a valid ln resistivity, when α changes tenfold
_LEAST_ALPHA = 1e-6  # times the mean of 1 / noise²
_NEARLY_LEAST = 1.3  # times the least mean square misfit, if no α fits to the noise
_BAND_MARGINS = (30, 10)  # the bands reach these factors beyond 1 / AB/2, below and above
_CELLS = 20  # at equal steps of ln depth, on which `std` is found


def invert(
    apparent: ArrayLike,
    ab2: ArrayLike,
    mn2: ArrayLike,
    *,
    noise: ArrayLike = DEFAULT_NOISE,
    dz: ArrayLike | None = None,
    layers: int = 512,
    alpha: ArrayLike | None = None,
    method: str = "lattice",
    wavelet_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Result[Medium]:
    """A smooth profile, directly: find the image sources, then strip them as if they were echoes.

    The potential of a surface source is that of the source and of images q(ζ) at depths ζ,

        V(r) = (I ρ₁ / 2π) (1/r + 2 ∫ q(ζ) dζ / √(r² + ζ²)).

    The images are the response of the layers under an insulating surface, with ζ = 2z in the
    place of two-way time. They belong to some medium exactly when their spectrum
    ρ₁ (1 + 2 ∫ q cos κζ dζ) is positive, so Tikhonov's method is iterated on its logarithm.

    That step is an inverse Laplace transform. It blurs each interface over about its own depth,
    and nothing below a third of the largest `ab2` is valid. Use `fit` for sharp layers.

    Args:
        apparent: The apparent resistivities, `[readings]`.
        ab2: Half the distance between the current electrodes, `[readings]`.
        mn2: Half that between the potential electrodes.
        noise: The relative error, one number or one for each reading.
        dz: The thickness of each layer. By default they reach half the largest `ab2`.
        layers: How many, counting the half-space.
        alpha: The weight of the spectrum's roughness. None takes the largest that fits to the
            noise, or nearly as well as any does.
        method: "lattice" strips the images. "pekeris" strips their Laplace transform R(λ), by
            R ← exp(2λ dz) (R − k) / (1 − kR). The two agree to rounding.
        wavelet_std: The relative error of a factor common to all readings. It enters only `std`.
        noise_correlation: The correlation length of the noise, in readings. Likewise.

    Returns:
        The medium. `std` includes the blur, and widens with the misfit. It is not `valid` where
            that exceeds a factor of two, or a tenfold change of `alpha` moves it by half.
            `stats` has `alpha`, `misfit` (the rms of ln(images' field / apparent)) and
            `images` (q at ζ = 0, 2·dz, 4·dz, …).
    """
    errors = {"wavelet_std": wavelet_std, "noise_correlation": noise_correlation}
    readings = checked_readings(apparent, ab2, mn2, noise, **errors)
    _checks.one_of("method", method, ("lattice", "pekeris"))
    layers = _checks.count("layers", layers, least=2)
    numbers: dict[str, Any] = {"dz": dz, "alpha": alpha}
    for name, value in numbers.items():
        if value is not None:
            numbers[name] = _checks.as_real(name, value, readings.ab2.dtype, ndim=0)
            _checks.positive(name, value)
    return report(_invert(readings, layers=layers, method=method, **numbers))


@partial(_compile.jit, static_argnames=["layers", "method"])
def _invert(
    readings: Readings, dz: Array | None, alpha: Array | None, layers: int, method: str
) -> Result[Medium]:
    readings, status = screened(readings)
    dtype, reach = readings.ab2.dtype, readings.ab2.max()
    given = [jnp.isfinite(x) & (x > 0) for x in (dz, alpha) if x is not None]
    physical = jnp.array(given, bool).all()
    dz, alpha = jax.tree.map(lambda x: jnp.where(physical, x, 1), (dz, alpha))
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=status)
    dz = reach / (2 * layers) if dz is None else dz

    # The path ends a decade past a given α, for the comparison that decides `valid`.
    last = _LEAST_ALPHA * jnp.mean(readings.noise**-2) if alpha is None else alpha / 10
    alphas = last * jnp.asarray(10.0 ** (np.arange(_PATH)[::-1] / _PER_DECADE), dtype)
    lowest, highest = 1 / (_BAND_MARGINS[0] * reach), _BAND_MARGINS[1] / readings.ab2.min()
    edges = jnp.exp(jnp.linspace(jnp.log(lowest), jnp.log(highest), _BANDS - 1))
    spectra, errors = _spectra(readings, edges, alphas)
    chosen = jnp.asarray(_PATH - 1 - _PER_DECADE)
    if alpha is None:
        squares = jnp.mean((errors / readings.noise[None]) ** 2, axis=1)
        chosen = jnp.argmax(squares <= jnp.maximum(1, _NEARLY_LEAST * squares.min()))
    rows = jnp.clip(chosen + _PER_DECADE * jnp.array([0, -1, 1]), 0, _PATH - 1)

    top, images = jax.vmap(lambda logs: _images(logs, edges, dz, layers))(spectra[rows])
    stripped = _strip(images, method)
    logs = jnp.log(top)[:, None] + 2 * jnp.cumsum(jnp.arctanh(stripped.value), axis=1)
    steady = jnp.abs(logs[1:] - logs[:1]).max(axis=0) < _LARGEST_CHANGE
    seen = dz * jnp.arange(layers, dtype=dtype) <= _problem.DEPTH_OF_INVESTIGATION * reach
    valid = (status == Status.OK.value) & seen & steady & stripped.valid[0]
    stats = {
        "alpha": alphas[chosen],
        "misfit": jnp.sqrt(jnp.mean(errors[chosen] ** 2)),
        "images": images[0],
    }
    status = jnp.where(status == Status.OK.value, stripped.status[0], status)
    medium = Medium(jnp.full(layers - 1, dz, dtype), jnp.exp(logs[0]))
    spread = _spread(readings, medium)
    std = Medium(jnp.zeros_like(medium.thickness), medium.resistivity * spread)
    return Result(medium, status, valid & (spread < _problem.RESOLVED), std, stats)


def _spread(readings: Readings, medium: Medium) -> Float[Array, "layers"]:
    """The error of ln ρ: that of a smooth fit, if it had arrived at this profile."""

    def log_middles(medium: Medium) -> Float[Array, "layers"]:
        tops = jnp.append(0, medium.interfaces)
        return jnp.log(tops + jnp.append(medium.thickness, medium.thickness[-1]) / 2)

    cells = _problem.uniform_earth(readings, _CELLS, smooth=True)
    logs = jnp.interp(log_middles(cells), log_middles(medium), jnp.log(medium.resistivity))
    cells = cells.replace(resistivity=jnp.exp(logs))
    problem, _ = _problem.build(
        readings, cells, (None, None), None, layers=_CELLS, smooth=True, robust=False
    )
    problem, x = (
        problem._with(priors=_problem.plausible_priors(problem, cells)),
        jnp.zeros_like(logs),
    )

    def spread(summary: Any, x: Array) -> Float[Array, "cells"]:
        return propagate(lambda x: x, x, summary.root, summary.determined, summary.step)

    found = summarised(problem, x, End.at(problem, x), spread, stepped=True)[1]
    return jnp.interp(log_middles(medium), log_middles(cells), _problem.beyond_first_order(found))


def _spectra(
    readings: Readings, edges: Float[Array, "bands-1"], alphas: Float[Array, "alphas"]
) -> tuple[Float[Array, "alphas bands"], Float[Array, "alphas readings"]]:
    """For each α, ln of the images' spectrum in the bands between `edges`, and the errors."""
    pairs = symmetric_pairs(readings.ab2, readings.mn2)

    def below(edge: Array) -> Float[Array, "readings"]:
        # A unit spectrum on 0 < κ < edge has this Laplace transform.
        return measure(lambda wavenumber: jnp.arctan(edge / wavenumber) * 2 / jnp.pi, *pairs)

    totals = jax.vmap(below, out_axes=1)(edges)
    shares = jnp.maximum(jnp.diff(totals, prepend=0, append=1), 0)
    identity = jnp.eye(_BANDS, dtype=edges.dtype)

    def errors(logs: Array) -> Float[Array, "readings"]:
        return jnp.log(shares @ jnp.exp(logs) / readings.apparent)

    def relax(logs: Array, alpha: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes = jax.nn.softmax(jnp.log(shares + 1e-30) + logs[None]) / readings.noise[:, None]
        data = slopes @ logs - errors(logs) / readings.noise
        solved = tikhonov.solve(slopes, data, alpha=alpha, roughness=jnp.diff(identity, axis=0))
        step = solved.value - logs
        logs += step / jnp.maximum(1, jnp.abs(step).max())
        return logs, (logs, errors(logs))

    flat = jnp.full(_BANDS, jnp.log(readings.apparent).mean())
    return jax.lax.scan(relax, flat, alphas)[1]


def _images(
    logs: Float[Array, "bands"], edges: Float[Array, "bands-1"], dz: Array, layers: int
) -> tuple[Float[Array, ""], Float[Array, "layers"]]:
    """ρ₁ and q at ζ = 0, 2·dz, 4·dz, …, by a cosine transform of the spectrum."""
    size = 32 * layers
    # Average the bands over each cell of the grid, so that a narrow peak keeps its area.
    edges = jnp.pad(edges * (2 * dz * size / jnp.pi), 1).at[-1].set(size)
    edges, levels = jnp.minimum(edges, size), jnp.exp(logs)
    area = jnp.append(0, jnp.cumsum(levels * jnp.diff(edges)))
    spectrum = jnp.diff(jnp.interp(jnp.arange(size + 1, dtype=dz.dtype), edges, area))
    spectrum = jnp.maximum(spectrum, jax.lax.stop_gradient(levels.min()) / 2)  # against rounding
    correlation = jax.scipy.fft.dct(spectrum)[:layers] / (2 * size)
    return correlation[0], correlation.at[0].set(0) / correlation[0]


def _strip(images: Float[Array, "3 n"], method: str) -> Result[Float[Array, "3 n"]]:
    if method == "pekeris":
        # R at z = exp(−2λ dz) on a circle, so that λ → ∞ is a mean and not an unstable limit.
        count, eps = images.shape[1], float(jnp.finfo(images.dtype).eps)
        radius = eps ** (0.25 / max(count, 8))
        damping = jnp.asarray(radius ** np.arange(count), images.dtype)
        kernel = jnp.fft.rfft(images * damping[None], 4 * max(count, 8))
        reflection = kernel / (1 + kernel)
        return schur.strip(reflection, samples=count, method="deconvolution", radius=radius)
    # An insulating surface returns a wave unchanged, which is a free surface for −q.
    stripped = lattice.strip(-images, free_surface=True)
    return dataclasses.replace(stripped, value=-stripped.value)
