"""What beds too thin or too weak to be counted do to the mean index of each layer."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.fitting import _beds
from jaxinv.lowfreq.layers._medium import basis
from jaxinv.lowfreq.layers._scaled import Scaled

_CELLS = 24
_MEMORY = 2.0  # the correlation length of the profile, in cells
_STRENGTHS = (0.0, 0.03, 0.1, 0.3)  # its relative spread: from none to that of a missed layer


def variance(
    scaled: Scaled,
    thickness: Float[Array, "room"],
    indices: Float[Array, "parts room"],
    layers: Int[Array, ""],
    noise: Float[Array, ""],
    strength: Float[Array, ""] | None,
) -> Float[Array, "parts room"]:
    """Of each index as an estimate of the mean over its layer. `noise` is of the whitened data."""
    (parts, room), dtype = indices.shape, indices.dtype
    used, cells = jnp.arange(room) < layers, scaled.cells(_CELLS)
    widths = jnp.where(used, thickness, 1)
    overlap = _overlap(thickness, cells)
    lag = np.abs(np.subtract.outer(*[np.arange(_CELLS)] * 2))
    colouring = np.linalg.cholesky(np.exp(-lag / _MEMORY)).astype(dtype)
    profile = (indices @ overlap / cells[None])[:, :, None] * colouring[None]  # [part, cell, draw]

    def rows(change: Array) -> Array:
        shifts, steps = jnp.split(change, [room - 1])
        moved = thickness + jnp.diff(jnp.where(used[1:], shifts, 0), prepend=0, append=0)
        return scaled.whiten(scaled.error(moved, indices + steps.reshape(parts, room))).ravel()

    count = room - 1 + parts * room
    zero = jnp.zeros(count, dtype)
    by_layers, residual = jax.jacfwd(rows)(zero), rows(zero)
    kernel = scaled.whiten(basis(cells, scaled.wavenumber).T)
    by_beds = jnp.einsum("cw,pcd->pwd", kernel, profile).reshape(-1, _CELLS)
    means = jnp.einsum("lc,pcd->pld", overlap / widths[:, None], profile)
    jumps = jnp.diff(indices) ** 2

    def squares(beds: Array, absorbed: Array) -> Array:
        shifts, steps = jnp.split(absorbed, [room - 1])
        errors = means @ beds - steps.reshape(parts, room, -1)
        # A misplaced interface mixes its jump into the layer on one side or the other.
        mixed = jnp.pad(jumps * jnp.sum(shifts**2, axis=1)[None] / 2, ((0, 0), (1, 1)))
        return jnp.sum(errors**2, axis=2) + (mixed[:, 1:] + mixed[:, :-1]) / widths[None] ** 2

    strengths = jnp.asarray(_STRENGTHS, dtype) if strength is None else strength[None]
    # A unit prior on the layers' own unknowns spans the whole stack, and any index.
    return _beds.expected(squares, by_layers / noise, by_beds / noise, residual / noise, strengths)


def _overlap(first: Float[Array, "m"], second: Float[Array, "n"]) -> Float[Array, "m n"]:
    """The length that each layer of one stack of thicknesses shares with each of another."""
    edges = [jnp.cumsum(jnp.pad(stack, (1, 0))) for stack in (first, second)]
    return jnp.diff(jnp.diff(jnp.minimum(edges[0][:, None], edges[1][None]), axis=0), axis=1)
