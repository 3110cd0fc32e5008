"""From an optimum to its covariance, by the rule of trust."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _covariance, _flat, _linalg, _sharding
from jaxinv.core._flat import Vector
from jaxinv.fitting import _blunders, _trust
from jaxinv.fitting._blunders import Flags
from jaxinv.fitting._data import Data
from jaxinv.fitting._end import weightings_at, without_fixed
from jaxinv.fitting._noise import Rows
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._terms import (
    Linearisation,
    linearised_terms,
    predictions,
    signal_to_noise,
    terms,
)

_MOST_BLUNDERS = 0.2  # as a share of the data; more are a fault of the model
# Where the noise is estimated, only a pattern can show a poor fit. Coloured noise has one too, so
# the misfit must also be this share of the data's rms, and a band have this many times its due.
_GROSS_MISFIT, _GROSS_BAND = 0.1, 2.0


class Summary(NamedTuple):
    root: Float[Array, "n n"] | None  # the covariance of x is root · rootᵀ
    determined: Bool[Array, " n"]
    step: Vector | None  # to the optimum of the linearised problem
    poor: Bool[Array, ""]
    stats: dict[str, Any]  # what each survey has of its own is in a tuple


@_sharding.jit(static_argnames="stepped")
def summarise(
    problem: Problem,
    vector: Vector,
    local: Linearisation,
    outliers: tuple[Flags, ...],
    *,
    stepped: bool = False,
) -> Summary:
    """If `stepped`, the residual is judged after one Gauss-Newton step from `vector`."""
    surveys, dtype = problem.data, vector.dtype
    weights = [
        _blunders.weights_of(flags, dtype) if data.noise.robust else None
        for data, flags in zip(surveys, outliers, strict=True)
    ]
    weightings = weightings_at(problem, vector, local.responses, weights)
    minimised = terms(problem, vector, local.responses, weightings)
    stats: dict[str, Any] = {"cost": jnp.sum(minimised.flat**2)}

    root = step = None
    determined = jnp.ones(vector.shape, bool)
    influences: list[Any] = [None] * len(surveys)
    if local.jacobians is None:
        found = minimised
    else:
        found, jacobian = linearised_terms(problem, vector, local, weightings, form="covariance")
        found = found._replace(normalisers=())
        jacobian = without_fixed(problem, jacobian[: found.flat.size])
        root, determined, _, stats["condition"] = _covariance.root(jacobian)
        if (bounds := problem._bounds) is not None:
            determined |= bounds[0] == bounds[1]
        influence = jacobian @ root
        if stepped:
            pull = found.flat @ influence
            step, found = -root @ pull, _flat.unflatten(found.flat - influence @ pull, found)
        sizes = [rows.size for rows in jax.tree.leaves(found)]
        influences = jnp.split(influence, np.cumsum(sizes)[:-1])

    kept = list(map(_kept, surveys, found.data, outliers))
    residuals = list(map(_trust.examine, found.data, kept, influences))
    variances = jnp.stack(list(map(_variance, surveys, residuals)))
    counts = jnp.stack([residual.size for residual in residuals])
    overall = (
        variances[0] if len(surveys) == 1 else variances @ counts / jnp.maximum(counts.sum(), 1)
    )
    floors = jnp.maximum(variances, overall)
    if root is None:
        widening = jnp.stack(list(map(_trust.Residual.mean_variance, residuals, floors))).max()
    else:
        middle = overall * jnp.eye(vector.size, dtype=dtype)
        for residual, floor in zip(residuals, floors, strict=True):
            middle += residual.sandwich(overall, floor)
        for rows, part in zip(found.priors, influences[len(surveys) :], strict=True):
            if rows.size:
                middle += _trust.conflict(rows, part, overall)
        root, widening = root @ _linalg.cholesky(middle), jnp.trace(middle) / len(middle)

    poor = jnp.bool_(False)
    for data, rows, flags, present, residual, weighting, variance in zip(
        surveys, found.data, outliers, kept, residuals, weightings, variances, strict=True
    ):
        poor |= _is_poor(data, rows, present, residual, weighting.level, variance)
        if data.noise.robust:
            poor |= flags.sum() > _MOST_BLUNDERS * data.noise._present(data.observed).sum()
        if data.noise._is_estimated is not None:
            # With no data to spare, nothing says how large the noise is.
            determined &= jnp.logical_not(data.noise._is_estimated) | (residual.freedom > 0.5)
    energy = jnp.stack([residual.energy for residual in residuals]).sum()
    stats |= {
        "chi": _trust.rms(energy, jnp.maximum(counts.sum(), 1)),
        "widening": jnp.sqrt(widening),
        "predicted": predictions(problem, vector, local.responses),
        "outliers": outliers,
        "noise": tuple(w.level * jnp.sqrt(v) for w, v in zip(weightings, variances, strict=True)),
        "nuisance": problem._unpack(vector).nuisance,
    }
    return Summary(root, determined, step, poor, stats)


def _kept(data: Data, rows: Rows, outliers: Flags) -> Bool[Array, "*rows"]:
    kept = data.noise._present(data.observed) & ~outliers
    if rows.size not in (kept.size, 2 * kept.size):  # a whitening that is not square
        return jnp.ones(rows.shape, bool)
    return jnp.tile(kept.ravel(), rows.size // kept.size).reshape(rows.shape)


def _variance(data: Data, residual: _trust.Residual) -> Float[Array, ""]:
    if data.noise._is_estimated is None:
        return residual.variance
    unbiased = residual.size / jnp.maximum(residual.freedom, 1)
    return jnp.where(data.noise._is_estimated, jnp.maximum(unbiased, 1), residual.variance)


def _is_poor(
    data: Data, rows: Rows, kept: Array, residual: _trust.Residual, level: Array, variance: Array
) -> Bool[Array, ""]:
    margin = data.noise.margin
    share = level * _trust.rms(residual.energy, residual.size) / signal_to_noise(data)
    concentrated = _trust.concentrated(rows, kept, variance * margin**2)
    poor = concentrated | _trust.too_large(residual.energy, residual.size, margin)
    poor &= share > jnp.finfo(rows.dtype).eps ** 0.5
    if data.noise._is_estimated is None:
        return poor
    coloured = residual.band_variance(variance).max() > _GROSS_BAND * margin**2 * variance
    if jnp.iscomplexobj(data.observed) and rows.shape[1:] == data.observed.shape != ():
        coloured |= _trust.one_sided(rows, margin)
    patterned = (concentrated | coloured) & (share > _GROSS_MISFIT)
    return jnp.where(data.noise._is_estimated, patterned, poor)


def propagate(
    function: Callable[[Vector], Any],
    vector: Vector,
    root: Float[Array, "n n"],
    determined: Bool[Array, " n"],
    bias: Vector | None = None,
) -> Any:
    """The standard deviation of each number that `function` returns, to first order."""
    numbers = _flat.hoist(lambda v: _flat.split(function(v))[0], vector)
    _, slopes = _flat.with_jacobian(lambda v: _flat.flatten(numbers(v)), vector)
    std = _trust.rms(jnp.sum((slopes @ root) ** 2, axis=1), jnp.ones((), root.dtype))
    if bias is not None:
        # Two of these cover 95% whether the bias or the scatter is the larger.
        std = jnp.maximum(std, (jnp.abs(slopes @ bias) + 1.645 * std) / 2)
    unlimited = ((slopes != 0) & ~determined[None]).any(axis=1) | jnp.isnan(std)
    return _flat.unflatten(jnp.where(unlimited, jnp.inf, std), jax.eval_shape(numbers, vector))
