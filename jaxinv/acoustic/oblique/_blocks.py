"""A finely sampled profile to a few layers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.acoustic._medium import Medium


def block(medium: Medium, layers: int) -> Medium:
    """The `layers` runs of cells that best explain the profile, by dynamic programming.

    The top layer keeps the values of the first cell.
    """
    cells = len(medium.speed)
    fields = {name: values for name, values in vars(medium).items() if name != "thickness"}
    fields = {name: values for name, values in fields.items() if values is not None}
    logs = jnp.log(jnp.stack([values / values[0] for values in fields.values()]))
    # Stripping knows impedance far better than either of its factors.
    features = jnp.stack([logs[0] + logs[1], logs[0] / 3])
    weight = jnp.append(medium.thickness, medium.thickness[-1]) / medium.thickness.mean()
    weight *= _flatness(features[0])
    totals = _totals(jnp.concatenate([features, logs]) * weight[None])
    lengths = _totals(weight[None])[0]

    # The sum of squares that the run of cells i to j − 1 explains, at [i, j].
    span = lengths[None] - lengths[:, None]
    sums = totals[:2, None] - totals[:2, :, None]
    gain = jnp.where(span > 0, (sums**2).sum(axis=0) / jnp.where(span > 0, span, 1), -jnp.inf)

    def add_run(best: Array, _: None) -> tuple[Array, Array]:
        options = best[:, None] + gain
        return options.max(axis=0), options.argmax(axis=0)

    first_cells = jax.lax.scan(add_run, gain[0], length=layers - 1)[1]
    last = jnp.asarray(cells, first_cells.dtype)
    cuts = jax.lax.scan(lambda end, row: (row[end], row[end]), last, first_cells, reverse=True)[1]
    edges = jnp.concatenate([0 * last[None], cuts, last[None]])
    means = jnp.diff(totals[2:, edges]) / jnp.diff(lengths[edges])[None]
    means = jnp.exp(means.at[:, 0].set(0))
    blocked = {
        name: values[0] * row for (name, values), row in zip(fields.items(), means, strict=True)
    }
    depths = _totals(medium.thickness[None])[0]
    return medium.replace(thickness=jnp.diff(depths[edges[:-1]]), **blocked)


def _flatness(profile: Float[Array, "cells"]) -> Float[Array, "cells"]:
    """Small on the ramp of a blurred jump, which would otherwise take a weak interface's layer."""
    steps = jnp.diff(profile)
    ramp = jnp.pad(jnp.maximum(steps[:-1] * steps[1:], 0), 1)
    usual = jnp.mean(jnp.abs(steps)) ** 2
    return 1 / (1 + ramp / jnp.where(usual > 0, usual, 1))


def _totals(values: Float[Array, "rows n"]) -> Float[Array, "rows n+1"]:
    return jnp.pad(jnp.cumsum(values, axis=-1), ((0, 0), (1, 0)))
