"""Any sweep, carried onto the harmonic grid 0, Δf, 2Δf, … that a Fourier transform needs.

Both steps are kriging under one prior: the impulse response is causal, with a power that decays
as exp(−t/τ). Two values of its spectrum then have the covariance 1 / (1 + 2πi (f − f′) τ).
Frequencies are in units of Δf throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _linalg

_NEIGHBOURS = 12  # measured points behind each interpolated one
_ANCHORS = 32  # measured points behind the extrapolation to DC
_ON_NODE = 2e-3  # files round their frequencies


class Grid(NamedTuple):
    bins: int  # above DC
    aligned: bool  # the sweep is known to fill the top of the grid
    has_dc: bool


def choose_grid(frequency: Float[Array | np.ndarray, "f"]) -> Grid:
    """A grid with the sweep's mean step, or with as many bins as it has points if it is traced."""
    points, known = len(frequency), _checks.concrete(frequency)
    if known is None:
        return Grid(points, aligned=False, has_dc=False)
    low, high = float(known[0]), float(known[-1])
    if low > high / 2:
        raise ValueError(
            f"frequency lacks low frequencies: the sweep covers only {low:.4g} to {high:.4g} Hz, "
            "and the level of the impedance is set near DC. Sweep from lower down."
        )
    bins = round((points - 1) * high / (high - low))
    misplaced = np.abs(known.astype(float) / high * bins - np.arange(bins + 1)[-points:])
    return Grid(bins, aligned=bool(misplaced.max() <= _ON_NODE), has_dc=low == 0)


def _covariance(left: Array, right: Array, decay: Array) -> Complex[Array, "... left right"]:
    return 1 / (1 + 2j * jnp.pi * decay * (left[..., :, None] - right[..., None, :]))


def resample(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Grid
) -> tuple[Complex[Array, "traces bins+1"], Float[Array, ""]]:
    """`spectra` on the grid, and the standard error at DC. The first trace sets the prior."""
    nodes = jnp.arange(grid.bins + 1, dtype=position.dtype)
    if grid.aligned:
        regular = jnp.pad(spectra, ((0, 0), (len(nodes) - len(position), 0)))
    else:
        regular = _interpolate(spectra, position, nodes)
    if grid.has_dc:
        return regular, jnp.zeros((), position.dtype)
    below, error = _extrapolate(spectra, position, nodes)
    missing = nodes < position[0] - _ON_NODE
    return jnp.where(missing[None], below, regular), jnp.where(missing[0], error, 0)


def _interpolate(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Float[Array, "bins"]
) -> Complex[Array, "traces bins"]:
    count = min(_NEIGHBOURS, len(position))
    above = jnp.minimum(jnp.searchsorted(position, grid - _ON_NODE), len(position) - 1)
    first = jnp.clip(above - count // 2, 0, len(position) - count)
    stencil = first[:, None] + jnp.arange(count)[None]
    offset = position[stencil] - grid[:, None]
    offset /= jnp.diff(offset).max(axis=1, keepdims=True)
    decay = jnp.asarray(0.05, grid.dtype)  # in periods of the widest step, so aliases are remote
    nugget = 100 * jnp.finfo(grid.dtype).eps * jnp.eye(count, dtype=grid.dtype)
    target = _covariance(offset, jnp.zeros_like(offset[:, :1]), decay)
    weights = jax.vmap(_linalg.solve)(_covariance(offset, offset, decay) + nugget[None], target)
    between = jnp.einsum("gn,tgn->tg", weights[..., 0].conj(), spectra[:, stencil])
    return jnp.where(jnp.abs(position[above] - grid)[None] <= _ON_NODE, spectra[:, above], between)


def _extrapolate(
    spectra: Complex[Array, "traces f"], position: Float[Array, "f"], grid: Float[Array, "bins"]
) -> tuple[Complex[Array, "traces bins"], Float[Array, ""]]:
    """Continue the sweep down to DC, with the decay and the noise that make it most likely."""
    count = min(_ANCHORS, len(position))
    rank = np.arange(count)
    spread = position[0] * jnp.asarray(1 + 3 * rank / count, grid.dtype)
    # At least one measured point apart, and never past the end of the sweep.
    skipped = jax.lax.cummax(jnp.sum(position[None] < spread[:, None], axis=1) - rank)
    chosen = rank + jnp.minimum(skipped, rank * (len(position) - count) // (count - 1))
    # The response is real, so each point has a mirror image at minus its frequency.
    anchors = jnp.concatenate([position[chosen], -position[chosen]])
    values = jnp.concatenate([spectra[:, chosen], spectra[:, chosen].conj()], axis=1)

    decay, nugget, power = _likeliest_prior(*jax.lax.stop_gradient((values[0], anchors)))
    system = _covariance(anchors, anchors, decay) + nugget * jnp.eye(2 * count, dtype=grid.dtype)
    cross = _covariance(grid, anchors, decay)
    solved = _linalg.solve(system, jnp.concatenate([values, cross[:1].conj()]).T)
    variance = power * jnp.abs(1 - (cross[0] @ solved[:, -1]).real)
    return (cross @ solved[:, :-1]).T, jnp.sqrt(jax.lax.stop_gradient(variance))


def _likeliest_prior(
    values: Complex[Array, "anchors"], anchors: Float[Array, "anchors"]
) -> tuple[Array, Array, Array]:
    """The decay time, the ratio of noise to signal and the signal's power, from a grid of each."""
    dtype = anchors.dtype
    decays = jnp.asarray(np.geomspace(0.01, 10, 12), dtype) / anchors.max()
    nuggets = jnp.asarray(np.geomspace(1e3 * jnp.finfo(dtype).eps, 1, 24), dtype)
    levels, modes = jax.vmap(_linalg.eigh)(
        jax.vmap(_covariance, (None, None, 0))(anchors, anchors, decays)
    )
    energy = jnp.abs(jnp.einsum("dam,a->dm", modes.conj(), values)) ** 2
    variance = jnp.maximum(levels, 0)[:, None] + nuggets[None, :, None]
    power = jnp.mean(energy[:, None] / variance, axis=-1)
    cost = jnp.log(power) + jnp.mean(jnp.log(variance), axis=-1)
    row, column = jnp.unravel_index(jnp.argmin(cost), cost.shape)
    return decays[row], nuggets[column], power[row, column]
