"""The contrast of every cell of a region, by Tikhonov regularisation."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _covariance, _sharding, tikhonov
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.inclusion import _kernel
from jaxinv.lowfreq.inclusion._bodies import Box, Voxels, checked_region
from jaxinv.lowfreq.inclusion._forward import voxel_rule
from jaxinv.lowfreq.inclusion._kernel import Survey

Cells = tuple[int, int, int]
_LARGEST_MATRIX = 2**23


def image(
    data: ArrayLike,
    sources: ArrayLike,
    receivers: ArrayLike,
    region: Box,
    *,
    alpha: ArrayLike | str,
    cells: int | Cells = 8,
    noise: ArrayLike | None = None,
    max_steps: ArrayLike = 2000,
) -> Result[Voxels]:
    """Minimise ‖A·v − data‖² + α‖v‖² over the cells, equation (7) of Zou and Ramm (1991).

    A is the midpoint rule. It is factored if it has up to 8 million entries. Otherwise it is never
    formed: conjugate gradients apply the factored kernel, and slow down as α falls.

    The image is blurred, and too shallow if α is large. It assumes nothing about shape.

    Args:
        data: f for each pair.
        sources: The surface position (x, y) of the source of each pair.
        receivers: That of its receiver.
        region: The box to divide into cells.
        alpha: A number, in units of length², or a rule of `tikhonov.solve`.
        cells: Their number along every axis, or along each.
        noise: The relative standard deviation of the data's errors, as one number. If it is given,
            each row of A and of the data is weighted by rms(data)/|datum|.
        max_steps: The most conjugate-gradient steps.

    Returns:
        The voxels, with the `valid` and `stats` of `tikhonov.solve`. Given `noise`, and if A is
        factored, `std` counts the noise and the detail that the blur has lost.
    """
    data, survey = _kernel.checked_data(data, sources, receivers)
    region = checked_region(region, data.dtype)
    # The name of a rule is static, and a number is traced.
    rule, number = "", None
    if isinstance(alpha, str):
        rule = alpha
    else:
        number = _checks.as_real("alpha", alpha, data.dtype, ndim=0)
        _checks.positive("alpha", number)
    if noise is not None:
        noise = _checks.as_real("noise", noise, data.dtype, ndim=0)
        _checks.positive("noise", noise)
    return report(
        _image(data, survey, region, number, noise, max_steps, checked_cells(cells), rule)
    )


def checked_cells(cells: int | Cells) -> Cells:
    counts = [cells] * 3 if np.ndim(cells) == 0 else list(np.asarray(cells))
    if len(counts) != 3:
        raise ValueError(f"cells must be one number or three, not {cells!r}.")
    x, y, depth = (_checks.count("cells", count) for count in counts)
    return x, y, depth


def cell_rule(region: Box, cells: Cells) -> tuple[Float[Array, "cells 3"], Float[Array, "cells"]]:
    """The centre and the volume of each cell."""
    return voxel_rule(Voxels(region.lower, region.upper, jnp.ones(cells, region.lower.dtype)), 1)


@functools.partial(_sharding.jit, static_argnames=("cells", "rule"))
def _image(
    data: Float[Array, "pairs"],
    survey: Survey,
    region: Box,
    alpha: Array | None,
    noise: Array | None,
    max_steps: Array,
    cells: Cells,
    rule: str,
) -> Result[Voxels]:
    centres, volumes = cell_rule(region, cells)
    weights = jnp.ones_like(data)
    if noise is not None:
        finite = jnp.where(jnp.isfinite(data), data, 0)
        size = jnp.sqrt(jnp.mean(finite**2) + jnp.finfo(data.dtype).tiny)
        weights, noise = size / jnp.maximum(jnp.abs(finite), 0.01 * size), noise * size
    solve = functools.partial(
        tikhonov.solve, data=weights * data, alpha=rule if alpha is None else alpha, noise=noise
    )
    if len(data) * len(centres) <= _LARGEST_MATRIX:
        found = solve(_kernel.matrix(survey, centres) * jnp.outer(weights, volumes))
    else:
        found = solve(
            lambda contrast: weights * _kernel.apply(survey, centres, volumes * contrast),
            shape=len(centres),
            tolerance=float(jnp.finfo(data.dtype).eps) ** 0.6,
            max_steps=max_steps,
        )
    physical = (region.sides > 0).all() & (region.lower[2] >= 0)
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=found.status)
    value = Voxels(region.lower, region.upper, found.value.reshape(cells))
    exact = jnp.zeros_like(region.lower)
    std = None
    if found.std is not None:
        # Few directions are resolved. The rest are taken to hold as much contrast as those do.
        lost = jnp.sum(found.value**2) / jnp.maximum(found.stats["resolved"], 1)
        std = Voxels(exact, exact, _covariance.safe_sqrt(found.std**2 + lost).reshape(cells))
    return Result(value, status, found.valid.reshape(cells) & physical, std, found.stats)
