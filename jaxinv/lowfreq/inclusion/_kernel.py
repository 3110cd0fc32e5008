"""The kernel 1/(|x − z||y − z|) summed over weighted points z, for all pairs of sensors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from jaxinv.core import _checks
from jaxinv.core._layered import Record

_CHUNK = 2**17  # the most sensor-to-point distances that are held at once


@dataclasses.dataclass(frozen=True)
class Survey(Record):
    """Distinct sources and receivers, and the place of each pair in the table of all pairs.

    If `pairs` is None, row i of each is pair i.
    """

    sources: Float[Array, "sources 2"]
    receivers: Float[Array, "receivers 2"]
    pairs: Int[Array, "pairs"] | None

    @property
    def size(self) -> int:
        return len(self.sources if self.pairs is None else self.pairs)

    @property
    def sensors(self) -> Float[Array, "sensors 2"]:
        return jnp.concatenate([self.sources, self.receivers])


def checked_pairs(
    sources: ArrayLike, receivers: ArrayLike, dtype: DTypeLike | None
) -> tuple[Float[Array, "pairs 2"], Float[Array, "pairs 2"]]:
    sources = _checks.as_real("sources", sources, dtype, ndim=2)
    receivers = _checks.as_real("receivers", receivers, dtype, ndim=2)
    if sources.shape != receivers.shape or sources.shape[1] != 2 or len(sources) == 0:
        raise ValueError(
            "sources and receivers must each have one row (x, y) for each pair, "
            f"but have shapes {sources.shape} and {receivers.shape}."
        )
    _checks.finite("sources", sources)
    _checks.finite("receivers", receivers)
    return sources, receivers


def checked_survey(sources: ArrayLike, receivers: ArrayLike, dtype: DTypeLike) -> Survey:
    """Factor the pairs if their positions are concrete and repeat enough to make that faster."""
    sources, receivers = checked_pairs(sources, receivers, dtype)
    known_sources, known_receivers = _checks.concrete(sources), _checks.concrete(receivers)
    if known_sources is not None and known_receivers is not None:
        shots, row = np.unique(known_sources, axis=0, return_inverse=True)
        stations, column = np.unique(known_receivers, axis=0, return_inverse=True)
        if len(shots) * len(stations) <= 32 * len(sources):
            pairs = (row * len(stations) + column).ravel()
            return Survey(jnp.asarray(shots), jnp.asarray(stations), jnp.asarray(pairs))
    return Survey(sources, receivers, None)


def checked_data(
    data: ArrayLike, sources: ArrayLike, receivers: ArrayLike
) -> tuple[Float[Array, "pairs"], Survey]:
    data = _checks.as_real("data", data, ndim=1)
    survey = checked_survey(sources, receivers, data.dtype)
    if len(data) != survey.size:
        raise ValueError(f"data has {len(data)} values, but there are {survey.size} pairs.")
    return data, survey


def matrix(survey: Survey, points: Float[Array, "points 3"]) -> Float[Array, "pairs points"]:
    """The kernel itself, for few points."""
    down, up = _nearness(survey.sources, points), _nearness(survey.receivers, points)
    if survey.pairs is None:
        return down * up
    row, column = jnp.divmod(survey.pairs, len(survey.receivers))
    return down[row] * up[column]


def apply(
    survey: Survey, points: Float[Array, "points 3"], weights: Float[Array, "points"]
) -> Float[Array, "pairs"]:
    """`matrix(survey, points) @ weights`, as G·diag(weights)·Gᵀ and in bounded memory."""

    def part(chunk: Any) -> Array:
        where, weight = chunk
        down, up = _nearness(survey.sources, where), _nearness(survey.receivers, where)
        if survey.pairs is None:
            return jnp.matmul(down * up, weight, precision="highest")
        return jnp.matmul(down * weight[None], up.T, precision="highest").ravel()[survey.pairs]

    chunks = min(-(-len(points) * len(survey.sensors) // _CHUNK), len(points))
    if chunks == 1:
        return part((points, weights))
    extra = -len(points) % chunks
    points = jnp.pad(points, ((0, extra), (0, 0)), mode="edge").reshape(chunks, -1, 3)
    weights = jnp.pad(weights, (0, extra)).reshape(chunks, -1)
    return jax.lax.map(jax.checkpoint(part), (points, weights)).sum(axis=0)


def _nearness(
    sensors: Float[Array, "sensors 2"], points: Float[Array, "points 3"]
) -> Float[Array, "sensors points"]:
    x, y = (sensors[:, axis, None] - points[None, :, axis] for axis in (0, 1))
    return jax.lax.rsqrt(x**2 + y**2 + points[None, :, 2] ** 2)
