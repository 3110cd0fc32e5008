"""Finding the basin of the best model: from many starts, over layer counts, or over smoothings."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.electric.resistivity._objective import Logs, Objective, descend

_STEPS = 30  # from each start; only the winner is run to convergence
_PLAUSIBLE = 3.0  # how far the logarithm of an unknown is expected to stray from the typical


def best_start(objective: Objective, starts: int) -> Logs:
    """The best point reached from `starts` models that are drawn around the sounding curve."""
    ends = jax.vmap(lambda start: descend(objective, start, _STEPS, 1e-4))(_draw(objective, starts))
    return ends.x[jnp.nanargmin(ends.cost)]


def _draw(objective: Objective, starts: int) -> Float[Array, "starts unknowns"]:
    readings, present = objective.sounding.readings, objective.present
    rng, dtype = np.random.default_rng(0), readings.ab2.dtype
    gaps = jnp.asarray(rng.gamma(1.5, size=(starts, len(present) + 1)), dtype)
    scatter = jnp.asarray(rng.standard_normal(gaps.shape), dtype)

    # Cut the range of ln depth that the spacings see into one random piece for each layer.
    gaps *= jnp.append(present, True)[None]
    bottom = jnp.cumsum(gaps, axis=1) / gaps.sum(axis=1, keepdims=True)
    middle = bottom - gaps / (2 * gaps.sum(axis=1, keepdims=True))
    spacing, level = jnp.log(readings.ab2), jnp.log(readings.apparent)
    low, span = spacing.min() - 1.5, jnp.ptp(spacing) + 1.5
    depth = jnp.exp(low + span * bottom[:, :-1])
    thickness = jnp.maximum(jnp.diff(depth, prepend=0), depth / 10)

    # A layer shows at spacings of about three times its depth.
    nearest = jnp.argmin(jnp.abs(low + 1 + span * middle[..., None] - spacing[None, None]), axis=-1)
    return jnp.concatenate([jnp.log(thickness), level[nearest] + scatter], axis=1)


def best_count(objective: Objective, starts: int) -> tuple[Objective, Logs]:
    """The layer count of least Bayesian information criterion, up to that of `objective`."""
    readings, most = len(objective.sounding.weights), len(objective.present) + 1

    def with_count(count: Array) -> Objective:
        return objective._replace(present=jnp.arange(most - 1) < count - 1)

    def score(count: Array) -> tuple[Array, Logs]:
        logs = best_start(with_count(count), starts)
        mean = jnp.mean(with_count(count).misses(logs) ** 2)
        # The stated noise is a floor; above it, the noise is estimated along with the model.
        deviance = readings * (jnp.minimum(mean, 1) + jnp.log(jnp.maximum(mean, 1)))
        # An extra layer that helps only by being absurdly thin or resistive pays for that too.
        oddity = jnp.sum(((logs - objective.centre) / _PLAUSIBLE) ** 2)
        return deviance + oddity + (2 * count - 1) * float(np.log(readings)), logs

    scores, logs = jax.lax.map(score, jnp.arange(1, most + 1))
    best = jnp.argmin(scores)
    return with_count(best + 1), logs[best]


def with_fixed_layers(objective: Objective) -> Objective:
    """Hold the interfaces at equal steps of ln depth, over the range that the spacings see."""
    ab2, count = objective.sounding.readings.ab2, len(objective.present)
    depth = jnp.geomspace(ab2.min() / 4, ab2.max() / 2, count, dtype=ab2.dtype)
    logs = jnp.log(jnp.diff(depth, prepend=0))
    return objective._replace(
        lower=objective.lower.at[:count].set(logs), upper=objective.upper.at[:count].set(logs)
    )


def best_smoothing(objective: Objective) -> tuple[Array, Logs]:
    """Occam's choice: the most smoothing that fits to the noise, or nearly as well as any does."""
    scale = jnp.sqrt(jnp.mean(objective.sounding.readings.noise**-2))
    weights = scale * jnp.asarray(np.geomspace(10, 0.01, 25), scale.dtype)

    def relax(logs: Logs, weight: Array) -> tuple[Logs, tuple[Array, Logs]]:
        logs = descend(objective._replace(smoothing=weight), logs, _STEPS, 1e-5).x
        return logs, (jnp.mean(objective.misses(logs) ** 2), logs)

    misfits, logs = jax.lax.scan(relax, objective.centre, weights)[1]
    best = jnp.argmax(misfits <= jnp.maximum(1, 1.2 * misfits.min()))
    return weights[best], logs[best]
