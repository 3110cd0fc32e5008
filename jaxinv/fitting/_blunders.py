"""Finding blunders (outliers), and taking their weight away.

A datum is judged by its studentised deleted residual: its distance from what the other data
predict, in standard deviations of that distance. So a datum that pulls the model to itself is still
found, and a good one that the others predict badly is not blamed. The distance is compared with the
stated noise or the scatter of the rest, whichever is larger, so understated noise is no blunder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _flat, _linalg
from jaxinv.fitting._noise import Gaussian, Rows, Values

Weights = Float[Array, "*data"]
Flags = Bool[Array, "*data"]

# Clean normal data have a false blunder in fewer than this share of surveys.
_FALSE_ALARMS = 0.002
# Cauchy's weights with this width are 95% efficient on normal data.
_CAUCHY_WIDTH = 2.385
_MEDIAN_OF_NORMAL = 0.6745  # of |z|
_ROUNDS_AT_A_POINT = 3


class Scores(NamedTuple):
    distance: Float[Array, "*data"]  # in units of `scatter`
    scatter: Float[Array, ""]  # of the data, in standard deviations; at least 1

    @property
    def outliers(self) -> Flags:
        return self.distance > threshold(self.distance.size)

    @property
    def soft_weights(self) -> Weights:
        least = least_weight(self.distance.dtype)
        return jnp.maximum(jax.lax.rsqrt(1 + (self.distance / _CAUCHY_WIDTH) ** 2), least)

    @property
    def hard_weights(self) -> Weights:
        return weights_of(self.outliers, self.distance.dtype)

    @property
    def cost(self) -> Float[Array, ""]:
        """What the blunders would add to the cost on the threshold, which keeps it continuous."""
        count = self.outliers.sum().astype(self.scatter.dtype)
        return count * (threshold(self.distance.size) * self.scatter) ** 2


def threshold(count: int) -> float:
    """From the bound P(|z| > t) < exp(−t² / 2): 4.3 for 20 data, and 5.1 for 1,000."""
    return float(np.sqrt(2 * np.log(count / _FALSE_ALARMS)))


def least_weight(dtype: np.dtype) -> float:
    """That of a blunder. With less, rounding would hide whether it should come back."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def weights_of(outliers: Flags, dtype: np.dtype) -> Weights:
    return jnp.where(outliers, least_weight(dtype), 1).astype(dtype)


def mixing(noise: Gaussian, observed: Values, weights: Weights) -> Array:
    """What `reweigh` needs to divide each datum's own error by its weight."""
    if noise._independent:
        return _for_each_part(weights, observed)
    whitening, added = _dense(noise, observed, weights)
    identity = jnp.eye(len(whitening), dtype=whitening.dtype)
    return _linalg.whitening(identity + (whitening * added[None]) @ whitening.T)


def reweigh(noise: Gaussian, mixed: Array, rows: Rows) -> Rows:
    return mixed * rows if noise._independent else (mixed @ rows.ravel()).reshape(rows.shape)


def score(
    noise: Gaussian,
    observed: Values,
    weights: Weights,
    rows: Rows,
    influence: Float[Array, "rows n"] | None = None,
) -> Scores:
    """From the reweighed `rows` at an optimum, whose hat matrix is `influence` · `influence`ᵀ."""
    eps = jnp.finfo(rows.dtype).eps
    influence = jnp.zeros((rows.size, 0), rows.dtype) if influence is None else influence
    if noise._independent:
        squares = _for_each_part(weights, observed).ravel() ** 2
        leverage = jnp.sum(influence**2, axis=1)
        pull, variance = rows.ravel(), (1 - leverage) * (squares + leverage * (1 - squares))
    else:
        whitening, added = _dense(noise, observed, weights)
        columns = mixing(noise, observed, weights) @ whitening
        precision = jnp.sum(columns**2, axis=0) - jnp.sum((influence.T @ columns) ** 2, axis=0)
        pull, variance = rows.ravel() @ columns, precision * (1 - added * precision)
    parts = jnp.abs(pull) * jax.lax.rsqrt(jnp.maximum(variance, eps**0.75))
    parts = parts.reshape(-1, *observed.shape)
    present = noise._present(observed)
    typical = jnp.nanmedian(jnp.where(present[None], parts, jnp.nan)) / _MEDIAN_OF_NORMAL
    # Rounded up to a power of 2^¼, the scatter has no derivative that the density would need.
    scatter = 2 ** (jnp.ceil(4 * jnp.log2(jnp.fmax(typical, 1))) / 4)
    return Scores(jnp.where(present, parts.max(axis=0), 0) / scatter, scatter)


def at_a_point(noise: Gaussian, observed: Values, rows: Rows) -> Scores:
    """The scores of plain `rows`, with the model held."""
    noise, observed, rows = jax.lax.stop_gradient((noise, observed, rows))
    scores = score(noise, observed, jnp.ones(observed.shape, rows.dtype), rows)
    if noise._independent:
        return scores

    def again(_: int, scores: Scores) -> Scores:
        # Whitening spreads a blunder over its neighbours, until it has lost its weight.
        weights = scores.soft_weights
        return score(
            noise, observed, weights, reweigh(noise, mixing(noise, observed, weights), rows)
        )

    return jax.lax.fori_loop(0, _ROUNDS_AT_A_POINT, again, scores)


def _for_each_part(weights: Weights, observed: Values) -> Array:
    return jnp.stack([weights, weights]) if jnp.iscomplexobj(observed) else weights


def _dense(noise: Gaussian, observed: Values, weights: Weights) -> tuple[Array, Array]:
    """The whitening as a real matrix, and the variance that the weights add to each error."""
    unit = jnp.eye(_flat.flatten(observed).size, dtype=weights.dtype)
    columns = jax.vmap(lambda e: noise._whiten(_flat.unflatten(e, observed)).ravel())(unit)
    precision = jnp.sum(columns**2, axis=1)
    added = _for_each_part(weights, observed).ravel() ** -2 - 1
    return columns.T, added / jnp.where(precision > 0, precision, 1)
