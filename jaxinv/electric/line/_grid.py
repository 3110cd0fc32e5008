"""Any sweep, carried onto the harmonic grid 0, Δf, 2Δf, … that a Fourier transform needs.

Interpolation and the extrapolation to DC are both kriging. The prior is a causal impulse response
whose power p(t) decays exponentially, and ends where the step of the sweep would alias it. Two
values of the spectrum then have the covariance ∫ p(t) exp(−2πi (f − f′) t) dt. Frequencies are in
units of Δf throughout, and times in units of 1/Δf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _linalg

UNALIASED = 0.76  # of the period of the widest step; the rest stands for negative times
_ON_NODE = 2e-3  # files round their frequencies

# Midway between two points, these interpolate any unaliased echo to 0.3%, and an early one to 4e-4.
_NEIGHBOURS = 16
_DECAY = 0.1
_EDGE = 3  # nodes below this measured point have too few neighbours on one side

_SUPPORT = 32  # measured points behind the extrapolation to DC
_LATEST = 0.8  # the latest echo that it allows for: `UNALIASED` and the width of a pulse
_EVIDENCE = 8.0  # twice the log likelihood ratio from which late echoes are not taken for noise


class Grid(NamedTuple):
    bins: int  # above DC
    aligned: bool  # the sweep is known to fill the top of the grid
    has_dc: bool
    lowest: int  # only so many nodes, from DC up, can need extrapolation


class Gap(NamedTuple):
    """How well the frequencies below the sweep are known."""

    dc_error: Float[Array, ""]  # the standard error at DC
    error: Complex[Array, "bins+1"]  # the spectrum of its part that is not due to noise
    unexplained: Float[Array, ""]  # the scatter of the lowest points about any unaliased response


def choose_grid(frequency: Float[Array | np.ndarray, "f"]) -> Grid:
    """A grid with the sweep's mean step, or with as many bins as it has points if it is traced."""
    points, known = len(frequency), _checks.concrete(frequency)
    if known is None:
        return Grid(points, aligned=False, has_dc=False, lowest=points + 1)
    low, high = float(known[0]), float(known[-1])
    if low > high / 2:
        raise ValueError(
            f"frequency lacks low frequencies: the sweep covers only {low:.4g} to {high:.4g} Hz, "
            "and the level of the impedance is set near DC. Sweep from lower down."
        )
    bins = round((points - 1) * high / (high - low))
    misplaced = np.abs(known.astype(float) / high * bins - np.arange(bins + 1)[-points:])
    # A power of two, so that like sweeps share one program.
    lowest = min(2 ** (int(known[_EDGE] / high * bins) + 1).bit_length(), bins + 1)
    return Grid(bins, bool(misplaced.max() <= _ON_NODE), has_dc=low == 0, lowest=lowest)


def _exponential(lag: Array, decay: ArrayLike, duration: ArrayLike) -> Complex[Array, "..."]:
    """The covariance at a frequency `lag`, for a power exp(−t / decay) that ends at `duration`."""
    rate = 1 / decay + 2j * jnp.pi * lag
    return jnp.expm1(-rate * duration) / (rate * decay * jnp.expm1(-jnp.divide(duration, decay)))


def _uniform(lag: Array, duration: Array) -> Complex[Array, "..."]:
    """The same for a constant power."""
    return jnp.sinc(lag * duration) * jnp.exp(-1j * jnp.pi * lag * duration)


def _lags(left: Array, right: Array) -> Float[Array, "... left right"]:
    return left[..., :, None] - right[..., None, :]


def resample(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Grid
) -> tuple[Complex[Array, "traces bins+1"], Gap]:
    """`spectra` on the grid. The first trace sets the prior."""
    nodes, zero = jnp.arange(grid.bins + 1, dtype=position.dtype), jnp.zeros((), position.dtype)
    if grid.aligned:
        regular = jnp.pad(spectra, ((0, 0), (len(nodes) - len(position), 0)))
    else:
        regular = _interpolate(spectra, position, nodes)
    if grid.has_dc:
        return regular, Gap(zero, jnp.zeros_like(regular[0]), zero)
    below, gap = _extrapolate(spectra, position, nodes[: grid.lowest])
    rest = (0, len(nodes) - grid.lowest)
    below, error = jnp.pad(below, ((0, 0), rest)), jnp.pad(gap.error, rest)
    missing = nodes < position[0] - _ON_NODE
    measured = jnp.abs(_lags(nodes, position[: _EDGE + 1])).min(axis=1) <= _ON_NODE
    replaced = missing | ((nodes < position[_EDGE]) & ~measured)
    gap = Gap(gap.dc_error * missing[0], error * missing, gap.unexplained * missing[0])
    return jnp.where(replaced[None], below, regular), gap


def _interpolate(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Float[Array, "bins"]
) -> Complex[Array, "traces bins"]:
    count = min(_NEIGHBOURS, len(position))
    above = jnp.minimum(jnp.searchsorted(position, grid - _ON_NODE), len(position) - 1)
    first = jnp.clip(above - count // 2, 0, len(position) - count)
    stencil = first[:, None] + jnp.arange(count)[None]
    offset = position[stencil] - grid[:, None]
    offset /= jnp.diff(offset).max(axis=1, keepdims=True)
    nugget = 100 * jnp.finfo(grid.dtype).eps * jnp.eye(count, dtype=grid.dtype)
    system = _exponential(_lags(offset, offset), _DECAY, UNALIASED) + nugget[None]
    weights = jax.vmap(_linalg.solve)(system, _exponential(offset, _DECAY, UNALIASED))
    between = jnp.einsum("gn,tgn->tg", weights.conj(), spectra[:, stencil])
    return jnp.where(jnp.abs(position[above] - grid)[None] <= _ON_NODE, spectra[:, above], between)


class _Prior(NamedTuple):
    decay: Float[Array, ""]  # of the early echoes, whose power is 1
    late: Float[Array, ""]  # the power of echoes at any time up to `duration`
    duration: Float[Array, ""]
    nugget: Float[Array, ""]  # the power of the noise

    def covariance(self, lag: Array) -> Complex[Array, "..."]:
        early = _exponential(lag, self.decay, self.duration)
        return early + self.late * _uniform(lag, self.duration)


def _extrapolate(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Float[Array, "bins"]
) -> tuple[Complex[Array, "traces bins"], Gap]:
    """Continue the sweep down to DC, under the prior that makes its lowest points most likely."""
    count = min(_SUPPORT, len(position))
    rank = np.arange(count)
    spread = position[0] * jnp.asarray(1 + 3 * rank / count, grid.dtype)  # over two octaves
    # At least one measured point apart, and never past the end of the sweep.
    skipped = jax.lax.cummax(jnp.sum(position[None] < spread[:, None], axis=1) - rank)
    chosen = rank + jnp.minimum(skipped, rank * (len(position) - count) // (count - 1))
    # The response is real, so each point has a mirror image at minus its frequency.
    points = jnp.concatenate([position[chosen], -position[chosen]])
    values = jnp.concatenate([spectra[:, chosen], spectra[:, chosen].conj()], axis=1)

    duration = _LATEST / jnp.diff(position)[jnp.minimum(chosen, len(position) - 2)].max()
    prior = _likeliest_prior(*jax.lax.stop_gradient((values[0], points, duration)))
    noise = prior.nugget * jnp.eye(2 * count, dtype=grid.dtype)
    cross = prior.covariance(_lags(grid, points))
    right = jnp.concatenate([values, cross[:1].conj()]).T
    solved = _linalg.solve(prior.covariance(_lags(points, points)) + noise, right)
    filled, weights = cross @ solved, solved[:, -1]

    tiny = jnp.finfo(grid.dtype).tiny ** 0.5
    scale = jnp.sqrt(jnp.abs(jnp.mean(values[0].conj() * solved[:, 0]).real) + tiny)
    with_dc = prior.covariance(grid) - filled[:, -1]  # the posterior covariance of each bin
    variance = jnp.abs(with_dc[0].real) + tiny
    from_echoes = jnp.maximum(variance - prior.nugget * jnp.vdot(weights, weights).real, tiny)
    error = scale * jnp.sqrt(from_echoes) * with_dc / variance
    return filled[:, :-1].T, Gap(scale * jnp.sqrt(variance), error, scale * jnp.sqrt(prior.nugget))


def _likeliest_prior(
    values: Complex[Array, "points"], points: Float[Array, "points"], duration: Float[Array, ""]
) -> _Prior:
    """The best of a grid of decays and nuggets; then whether that nugget is in fact late echoes."""
    dtype, lags = points.dtype, _lags(points, points)
    decays = jnp.asarray(np.geomspace(0.01, 10, 12), dtype) / points.max()
    nuggets = jnp.asarray(np.geomspace(1e3 * jnp.finfo(dtype).eps, 1, 24), dtype)

    def best_nugget(covariance: Complex[Array, "points points"]) -> tuple[Array, Array]:
        levels, modes = _linalg.eigh(covariance)
        variance = jnp.maximum(levels, 0)[None] + nuggets[:, None]
        power = jnp.mean(jnp.abs(values @ modes.conj())[None] ** 2 / variance, axis=1)
        deviance = len(points) * jnp.log(power) + jnp.log(variance).sum(axis=1)
        return deviance.min(), nuggets[deviance.argmin()]

    covariances = jax.vmap(_exponential, (None, 0, None))(lags, decays, duration)
    deviances, found = jax.vmap(best_nugget)(covariances)
    best = deviances.argmin()
    early = _Prior(decays[best], jnp.zeros_like(duration), duration, found[best])
    deviance, nugget = best_nugget(early._replace(late=early.nugget).covariance(lags))
    late = deviance + _EVIDENCE < deviances[best]
    return early._replace(late=late * early.nugget, nugget=jnp.where(late, nugget, early.nugget))
