"""The two-step procedure of Zou and Ramm (1991): shrink the region, then compare boxes."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks, _linalg, _sharding, tikhonov
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.inclusion import _kernel
from jaxinv.lowfreq.inclusion._bodies import Box, checked_region
from jaxinv.lowfreq.inclusion._forward import grid
from jaxinv.lowfreq.inclusion._image import Cells, cell_rule, checked_cells
from jaxinv.lowfreq.inclusion._kernel import Survey

_ORDER = 8  # exact to degree 7, as the paper's rule is
_MAX_SHRINKS = 20
_MAX_MOVES = 2000


def search(
    data: ArrayLike,
    sources: ArrayLike,
    receivers: ArrayLike,
    region: Box,
    *,
    cells: int | Cells = 8,
    alpha: ArrayLike = 1e-11,
    cut: ArrayLike = 0.15,
    delta: ArrayLike | Sequence[float] = (0.1, 0.05, 0.02, 0.01),
) -> Result[Box]:
    """A box of unit contrast, by the procedure of Zou and Ramm (1991). `find` is more accurate.

    Step 1 solves for the cells by Tikhonov's method, drops those at or below `cut`, and repeats
    until none is dropped. The region shrinks to the cells that are left, again and again until it
    stays the same. Step 2 moves each face by −δ, 0 or +δ, takes the best of those 729 boxes, and
    goes to the next δ when the box stays the same.

    The defaults are the paper's, for a body about one unit wide and four deep. Scale `delta` with
    the lengths and `alpha` with their square. The result has no derivative.

    Args:
        data: f for each pair.
        sources: The surface position (x, y) of the source of each pair.
        receivers: That of its receiver.
        region: A box that holds the body.
        cells: Their number along every axis, or along each.
        alpha: The weight of ‖v‖² in step 1.
        cut: The contrast that a cell must exceed to stay. If none does, it is relative to the peak.
        delta: The values of δ, in order. Faces begin on multiples of the last.

    Returns:
        The box. `stats` has `support` (the box after step 1), `misfit` (the relative rms error) and
        `steps` (the comparisons made). The status is UNDETERMINED if no cell has positive contrast.
        There is no `std`, and `valid` says only that the procedure ran to its end.
    """
    data, survey = _kernel.checked_data(data, sources, receivers)
    region = checked_region(region, data.dtype)
    alpha = _checks.as_real("alpha", alpha, data.dtype, ndim=0)
    cut = _checks.as_real("cut", cut, data.dtype, ndim=0)
    delta = _checks.as_series("delta", jnp.ravel(_checks.as_real("delta", delta)), data.dtype)
    for name, value in [("alpha", alpha), ("cut", cut), ("delta", delta)]:
        _checks.positive(name, value)
    arguments = jax.lax.stop_gradient((data, survey, region, alpha, cut, delta))
    return report(_search(*arguments, cells=checked_cells(cells)))


@functools.partial(_sharding.jit, static_argnames="cells")
def _search(
    data: Array, survey: Survey, region: Box, alpha: Array, cut: Array, delta: Array, cells: Cells
) -> Result[Box]:
    finite = jnp.isfinite(data).all()
    physical = (region.sides > 0).all() & (region.lower[2] >= 0)
    physical &= (alpha > 0) & (cut > 0) & (delta > 0).all()
    data, delta = jnp.where(finite & physical, data, 0), jnp.where(physical, delta, 1)

    def shrink(state: tuple[Any, ...]) -> tuple[Any, ...]:
        box, found, _, rounds = state
        kept = _cells_above_cut(data, survey, box, cells, alpha, cut)
        centres = cell_rule(box, cells)[0]
        half = box.sides / (2 * jnp.asarray(cells, data.dtype))
        lower = jnp.min(centres, axis=0, where=kept[:, None], initial=np.inf) - half
        upper = jnp.max(centres, axis=0, where=kept[:, None], initial=-np.inf) + half
        moved = kept.any() & (upper - lower < box.sides - half).any()
        box = jax.tree.map(lambda new, old: jnp.where(moved, new, old), Box(lower, upper), box)
        return box, found | kept.any(), moved, rounds + 1

    first = (region, jnp.bool_(False), jnp.bool_(True), jnp.int32(0))
    support, found, _, _ = jax.lax.while_loop(
        lambda state: state[2] & (state[3] < _MAX_SHRINKS), shrink, first
    )

    def move(state: tuple[Any, ...]) -> tuple[Any, ...]:
        box, level, least, moves = state
        best, moved, cost = _best_neighbour(data, survey, box, region, delta[level])
        # Each comparison has its own quadrature error, so near-ties could go round in a circle.
        moved &= cost < least
        box = jax.tree.map(lambda new, old: jnp.where(moved, new, old), best, box)
        return box, level + ~moved, jnp.minimum(cost, least), moves + 1

    snapped = jax.tree.map(lambda corner: jnp.round(corner / delta[-1]) * delta[-1], support)
    box, level, cost, moves = jax.lax.while_loop(
        lambda state: found & (state[1] < len(delta)) & (state[3] < _MAX_MOVES),
        move,
        (snapped, jnp.int32(0), jnp.array(np.inf, data.dtype), jnp.int32(0)),
    )
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (~physical, Status.NOT_PHYSICAL),
        (~found, Status.UNDETERMINED),
        (level < len(delta), Status.NOT_CONVERGED),
    )
    valid = jnp.full(3, status == Status.OK.value)
    misfit = jnp.where(found, jnp.sqrt(cost / jnp.sum(data**2)), 1)
    return Result(
        box, status, Box(valid, valid), stats={"support": support, "misfit": misfit, "steps": moves}
    )


def _cells_above_cut(
    data: Array, survey: Survey, box: Box, cells: Cells, alpha: Array, cut: Array
) -> Bool[Array, "cells"]:
    centres, volumes = cell_rule(box, cells)
    matrix = _kernel.matrix(survey, centres) * volumes[None]
    # One QR factorisation leaves no more rows than cells for all the solves that follow.
    reduced = _linalg.triangle(jnp.column_stack([matrix, data]))

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = state[0]
        contrast = tikhonov.solve(reduced[:, :-1] * kept[None], reduced[:, -1], alpha=alpha).value
        # Cells much larger than the body dilute it until none would pass.
        above = kept & (
            contrast > jnp.where(contrast.max() > cut, cut, jnp.abs(cut * contrast.max()))
        )
        return above, above.any() & (above != kept).any()

    first = (jnp.ones(len(centres), bool), jnp.bool_(True))
    return jax.lax.while_loop(lambda state: state[1], drop, first)[0]


def _best_neighbour(
    data: Array, survey: Survey, box: Box, region: Box, delta: Array
) -> tuple[Box, Bool[Array, ""], Float[Array, ""]]:
    """Compare all 729 boxes at once: they share one grid of points, and differ in its weights."""
    shifts = np.array([[low, high] for low in (0, -1, 1) for high in (0, -1, 1)])
    ends = (
        jnp.stack([box.lower, box.upper], axis=1)[:, None]
        + delta * jnp.asarray(shifts, data.dtype)[None]
    )
    nodes = np.polynomial.legendre.leggauss(_ORDER)[0]
    lower = jnp.maximum(box.lower - delta, jnp.array([-np.inf, -np.inf, 0], data.dtype))
    centre, half = (box.upper + delta + lower) / 2, (box.upper + delta - lower) / 2
    points = grid(centre[:, None] + half[:, None] * jnp.asarray(nodes, data.dtype)[None])

    # The weights of an interval are the integrals over it of the grid's Lagrange polynomials.
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True)) / np.arange(1, _ORDER + 1)[:, None]
    unit = (ends - centre[:, None, None]) / half[:, None, None]
    powers = jnp.stack([unit**power for power in range(1, _ORDER + 1)], axis=-1)
    weights = (
        half[:, None, None]
        * (powers[:, :, 1] - powers[:, :, 0])
        @ jnp.asarray(lagrange, data.dtype)
    )
    kernel = _kernel.matrix(survey, points).reshape(-1, _ORDER, _ORDER, _ORDER)
    predicted = jnp.einsum("pijk,ai,bj,ck->abcp", kernel, *weights, precision="highest")
    costs = jnp.sum((predicted.reshape(729, -1) - data[None]) ** 2, axis=1)

    slack = delta / 2
    allowed = ends[..., 1] - ends[..., 0] > slack
    allowed &= ends[..., 0] >= jnp.maximum(region.lower - slack, lower - slack * 1e-3)[:, None]
    allowed &= ends[..., 1] <= (region.upper + slack)[:, None]
    costs = jnp.where(grid(allowed).all(axis=1).at[0].set(True), costs, np.inf)
    best = jnp.argmin(costs)
    chosen = ends[jnp.arange(3), jnp.stack(jnp.unravel_index(best, (9, 9, 9)))]
    return Box(chosen[:, 0], chosen[:, 1]), best > 0, costs[best]
