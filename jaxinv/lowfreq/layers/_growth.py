"""The global search: layers are added one at a time, and doubtful fits are tried again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.lowfreq.layers._projection import Fit, refine, thicknesses
from jaxinv.lowfreq.layers._scaled import Scaled

_SIGNIFICANT_FALL = 14.0  # in χ², for a layer's two unknowns; noise gives it once in 1,000
_RETRIES = 8
_DOUBTFUL_EXCESS = 4  # standard deviations of χ², beyond which a fit is tried again
_LEAST_SPARE = 5  # data to a layer; fewer cannot show whether a residual is smooth
_REACH = 3  # over the least wavenumber: the depth from which exp(−6) of a response returns
_GOLDEN = 0.382  # steps of this fraction spread evenly over an interval


class _State(NamedTuple):
    fits: Fit  # along a leading axis, the best so far with 0, 1, 2, … layers
    chosen: Int[Array, ""]
    source: Int[Array, ""]  # the next round starts from the fit with this many layers
    target: Int[Array, ""]  # and looks for one with this many; 0 ends the search
    pruned: Int[Array, ""]  # the last count from which a layer was taken away
    retries: Int[Array, ""]


def grow(
    scaled: Scaled, room: int, layers: Array, noise: Array, starts: int, max_steps: Array
) -> Fit:
    """The best fit with `layers` layers or, if that is 0, with as many as the data support."""
    dtype, zero = scaled.data.dtype, jnp.int32(0)
    rounding = scaled.data.size * (4 * float(jnp.finfo(dtype).eps)) ** 2
    index = jnp.zeros((len(scaled.data), room), dtype)
    blank = Fit(zero, jnp.ones(room - 1, dtype), index, jnp.array(np.inf, dtype), zero, zero > 0)
    fits = jax.tree.map(lambda leaf: jnp.stack([leaf] * (room + 1)), blank)

    def is_doubtful(fit: Fit) -> Array:
        spare = scaled.spare(fit.layers)
        too_large = fit.cost > noise**2 * (spare + _DOUBTFUL_EXCESS * jnp.sqrt(2 * spare))
        unlike_noise = fit.smooth | jnp.where(
            noise > 0, too_large, spare < _LEAST_SPARE * fit.layers
        )
        return (fit.layers > 1) & (
            (unlike_noise & (fit.cost > rounding)) | (fit.steps >= max_steps)
        )

    def next_round(state: _State) -> _State:
        points = _starts(
            scaled, _row(state.fits, state.source), state.target, state.retries, starts
        )
        found = refine(scaled, points, state.target, max_steps)
        # The prior is left out of these costs, so a fit that went on to converge may be no lower.
        old = _row(state.fits, state.target)
        better = ~(found.cost >= old.cost) | (
            (old.steps >= max_steps) & (state.source == state.target)
        )
        row = jax.tree.map(lambda new, kept: jnp.where(better, new, kept), found, old)
        fits = jax.tree.map(lambda table, leaf: table.at[state.target].set(leaf), state.fits, row)

        supported = _supported(scaled, jnp.maximum(fits.cost, rounding), noise)
        chosen = jnp.where(layers > 0, jnp.minimum(layers, room), supported).astype(jnp.int32)
        fit, tried = _row(fits, chosen), fits.layers.max()
        # A thin bed brings two interfaces, and the first may gain nothing without the second.
        # A smooth misfit above the noise is worth every layer that there is room for.
        unexplained = fit.smooth & (fit.cost > scaled.data.size * noise**2)
        beyond = jnp.where((layers == 0) & (fit.cost > rounding), 2 + room * unexplained, 0)
        add = tried < jnp.minimum(chosen + beyond, room)
        # If a round missed its minimum, the next makes up for it with a layer too many.
        prune = ~add & (layers == 0) & (chosen > 2) & (chosen != state.pruned)
        retry = ~add & ~prune & is_doubtful(fit)
        again = state.retries < _RETRIES
        target = jnp.select([add, prune & again, retry & again], [tried + 1, chosen - 1, chosen], 0)
        source, pruned = jnp.where(add, tried, chosen), jnp.where(prune, chosen, state.pruned)
        return _State(fits, chosen, source, target, pruned, state.retries + ~add)

    first = _State(fits, zero, zero, zero + 1, zero, zero)
    end = jax.lax.while_loop(lambda state: state.target > 0, next_round, first)
    return _row(end.fits, end.chosen)


def _row(fits: Fit, layers: Array) -> Fit:
    return jax.tree.map(lambda table: table[layers], fits)


def _supported(scaled: Scaled, costs: Float[Array, "counts"], noise: Array) -> Int[Array, ""]:
    """The fewest layers on which no richer fit improves by more than noise would."""
    counts = jnp.arange(len(costs))
    simple, rich, spare = costs[:, None], costs[None], scaled.spare(counts)[None]
    # A χ² test against the stated noise, or an F test if there is none.
    gain = jnp.where(
        noise > 0,
        (simple - rich) / jnp.maximum(noise**2, rich / spare),
        spare * jnp.log(simple / rich),
    )
    added = counts[None] - counts[:, None]
    beaten = ((added > 0) & (gain > _SIGNIFICANT_FALL * added)).any(axis=1)
    return jnp.argmin(beaten[1:]) + 1


def _starts(
    scaled: Scaled, source: Fit, layers: Array, retries: Array, starts: int
) -> Float[Array, "starts room-1"]:
    """Interfaces for `layers` layers: those of `source` with one added, moved or taken away."""
    room, dtype = len(source.interfaces) + 1, source.interfaces.dtype
    number, slot = jnp.arange(starts), jnp.arange(room - 1)[None]
    table = np.random.default_rng(0).uniform(0.02, 0.98, (_RETRIES + 1, starts, room + 1))
    draws = jnp.asarray(table, dtype)[retries]

    # Resolution falls with depth, so depths are spread on a logarithmic scale, and only as far
    # down as the smallest wavenumber sees.
    rate = scaled.depth_rate
    least = jnp.min(scaled.wavenumber, where=scaled.wavenumber > 0, initial=rate)
    bottom = jnp.log1p(rate * jnp.minimum(1, _REACH / least))
    edges = jnp.log1p(
        rate * jnp.cumsum(jnp.pad(thicknesses(source.interfaces, source.layers), (1, 0)))
    )

    turn, layer = jnp.divmod(number, jnp.maximum(source.layers, 1))
    adding = layers > source.layers
    fraction = jnp.where(adding, ((0.5 + _GOLDEN * turn) % 1).astype(dtype), draws[:, -1])
    low, high = edges[layer], edges[layer + 1]
    split = low + fraction * (jnp.where(low < bottom, jnp.minimum(high, bottom), high) - low)

    # The last interface in use takes the slot of the one that goes, and the split takes the next.
    count = jnp.maximum(source.layers - 1, 1)
    gone = jnp.where(layers < source.layers, number % count, (draws[:, -2] * count).astype(int))
    points = jnp.where(~adding & (slot == gone[:, None]), edges[count], edges[None, 1:-1])
    points = jnp.where((layers >= source.layers) & (slot == layers - 2), split[:, None], points)

    # A retry also continues from the fit itself, and spreads half of its starts afresh.
    retry = layers == source.layers
    points = jnp.where(retry & (number[:, None] % 2 == 1), bottom * jnp.sqrt(draws[:, :-2]), points)
    points = jnp.where(retry & (number[:, None] == 0), edges[None, 1:-1], points)
    return jnp.expm1(points) / rate
