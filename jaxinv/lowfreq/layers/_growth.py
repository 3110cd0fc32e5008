"""The global search: layers are added one at a time, and doubtful fits are tried again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.lowfreq.layers._projection import Fit, Problem, refine, thicknesses

_EVIDENCE = 14.0  # the fall in χ² that earns a layer; noise gives it about once in 1,000
_RETRIES = 8


class _State(NamedTuple):
    fits: Fit  # along a leading axis, the best so far with 0, 1, 2, … layers
    chosen: Int[Array, ""]
    source: Int[Array, ""]  # the next round starts from the fit with this many layers
    target: Int[Array, ""]  # and looks for one with this many; 0 ends the search
    pruned: Int[Array, ""]  # the last count from which a layer was taken away
    retries: Int[Array, ""]


def grow(
    problem: Problem, room: int, layers: Array, noise: Array, starts: int, max_steps: Array
) -> Fit:
    """The best fit with `layers` layers or, if that is 0, with as many as the misfit earns."""
    dtype, zero = problem.data.dtype, jnp.int32(0)
    rounding = problem.data.size * (4 * float(jnp.finfo(dtype).eps)) ** 2
    index = jnp.zeros((len(problem.data), room), dtype)
    blank = Fit(zero, jnp.ones(room - 1, dtype), index, jnp.array(np.inf, dtype), zero, zero > 0)
    fits = jax.tree.map(lambda leaf: jnp.stack([leaf] * (room + 1)), blank)

    def is_doubtful(fit: Fit) -> Array:
        spare = problem.spare(fit.layers)
        too_large = fit.cost > noise**2 * (spare + 4 * jnp.sqrt(2 * spare))
        # Few data cannot show whether a residual is smooth.
        unlike_noise = fit.smooth | jnp.where(noise > 0, too_large, spare < 5 * fit.layers)
        return (fit.layers > 1) & (
            (unlike_noise & (fit.cost > rounding)) | (fit.steps >= max_steps)
        )

    def next_round(state: _State) -> _State:
        points = _starts(
            problem, _row(state.fits, state.source), state.target, state.retries, starts
        )
        found = refine(problem, points, state.target, max_steps)
        # The prior is left out of these costs, so a fit that went on to converge may be no lower.
        old = _row(state.fits, state.target)
        better = ~(found.cost >= old.cost) | (
            (old.steps >= max_steps) & (state.source == state.target)
        )
        row = jax.tree.map(lambda new, kept: jnp.where(better, new, kept), found, old)
        fits = jax.tree.map(lambda table, leaf: table.at[state.target].set(leaf), state.fits, row)

        earned = _earned(problem, jnp.maximum(fits.cost, rounding), noise)
        chosen = jnp.where(layers > 0, jnp.minimum(layers, room), earned).astype(jnp.int32)
        fit, tried = _row(fits, chosen), fits.layers.max()
        # A thin bed brings two interfaces, and the first may gain nothing without the second.
        # A smooth misfit above the noise is worth every layer that there is room for.
        unexplained = fit.smooth & (fit.cost > problem.data.size * noise**2)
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


def _earned(problem: Problem, costs: Float[Array, "counts"], noise: Array) -> Int[Array, ""]:
    """The fewest layers on which no richer fit improves by more than noise would."""
    counts = jnp.arange(len(costs))
    simple, rich, spare = costs[:, None], costs[None], problem.spare(counts)[None]
    # A χ² test against the stated noise, or an F test if there is none.
    gain = jnp.where(
        noise > 0,
        (simple - rich) / jnp.maximum(noise**2, rich / spare),
        spare * jnp.log(simple / rich),
    )
    added = counts[None] - counts[:, None]
    beaten = ((added > 0) & (gain > _EVIDENCE * added)).any(axis=1)
    return jnp.argmin(beaten[1:]) + 1


def _starts(
    problem: Problem, source: Fit, layers: Array, retries: Array, starts: int
) -> Float[Array, "starts room-1"]:
    """Interfaces for `layers` layers: those of `source` with one added, moved or taken away."""
    room, dtype = len(source.interfaces) + 1, source.interfaces.dtype
    number, slot = jnp.arange(starts), jnp.arange(room - 1)[None]
    table = np.random.default_rng(0).uniform(0.02, 0.98, (_RETRIES + 1, starts, room + 1))
    draws = jnp.asarray(table, dtype)[retries]

    # Resolution falls with depth, so depths are spread on a logarithmic scale, and only as far
    # down as the smallest wavenumber sees.
    rate = 2 * problem.wavenumber[-1] + 1
    least = jnp.min(problem.wavenumber, where=problem.wavenumber > 0, initial=rate)
    bottom = jnp.log1p(rate * jnp.minimum(1, 3 / least))
    edges = jnp.log1p(
        rate * jnp.cumsum(jnp.pad(thicknesses(source.interfaces, source.layers), (1, 0)))
    )

    turn, layer = jnp.divmod(number, jnp.maximum(source.layers, 1))
    adding = layers > source.layers
    fraction = jnp.where(adding, ((0.5 + 0.382 * turn) % 1).astype(dtype), draws[:, -1])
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
