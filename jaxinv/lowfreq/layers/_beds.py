"""What beds too thin or too weak to be counted do to the mean index of each layer.

They are taken for a random profile. The data are linear in it, so each strength that it may have
has a marginal likelihood, by which the errors are averaged (MacKay 1992).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.core import _linalg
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

    def given(strength: Array) -> tuple[Array, Array]:
        # A unit prior on the layers' own unknowns spans the whole stack, and any index.
        system = jnp.column_stack([by_layers, strength * by_beds, residual]) / noise
        factor = _linalg.triangle(jnp.vstack([system, jnp.eye(count + _CELLS + 1, dtype=dtype)]))
        of_layers, of_beds = factor[:count], factor[count:-1, count:]
        # The columns are independent parts of the beds' posterior, and last its mean.
        root = _linalg.solve_triangular(of_beds[:, :-1], jnp.eye(_CELLS, dtype=dtype))
        draws = jnp.column_stack([root, root @ of_beds[:, -1]])
        absorbed = _linalg.solve_triangular(of_layers[:, :count], of_layers[:, count:-1] @ draws)
        shifts, steps = jnp.split(absorbed, [room - 1])
        errors = strength * means @ draws - steps.reshape(parts, room, -1)
        # A misplaced interface mixes its jump into the layer on one side or the other.
        mixed = jnp.pad(jumps * jnp.sum(shifts**2, axis=1)[None] / 2, ((0, 0), (1, 1)))
        squares = jnp.sum(errors**2, axis=2) + (mixed[:, 1:] + mixed[:, :-1]) / widths[None] ** 2
        return -(factor[-1, -1] ** 2) / 2 - jnp.log(jnp.abs(jnp.diag(factor)[:-1])).sum(), squares

    strengths = jnp.asarray(_STRENGTHS, dtype) if strength is None else strength[None]
    evidence, squares = jax.lax.map(given, strengths)
    return jnp.tensordot(jax.nn.softmax(evidence), squares, 1)


def _overlap(first: Float[Array, "m"], second: Float[Array, "n"]) -> Float[Array, "m n"]:
    """The length that each layer of one stack of thicknesses shares with each of another."""
    edges = [jnp.cumsum(jnp.pad(stack, (1, 0))) for stack in (first, second)]
    return jnp.diff(jnp.diff(jnp.minimum(edges[0][:, None], edges[1][None]), axis=0), axis=1)
