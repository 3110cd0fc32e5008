"""The least-squares fit of layers to φ(λ)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxinv.core import _checks, _flat, _implicit, _sharding, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.layers import _count, _growth, _projection
from jaxinv.lowfreq.layers._medium import Medium, checked_data, checked_depth, checked_medium
from jaxinv.lowfreq.layers._projection import LEAST_INDEX, Problem
from jaxinv.lowfreq.layers._summary import Solution, summarise


def fit(
    data: ArrayLike,
    wavenumber: ArrayLike,
    *,
    depth: ArrayLike,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    offset: bool = False,
    select: str = "misfit",
    max_layers: int = 10,
    start: Medium | None = None,
    method: str = "projection",
    starts: int | None = None,
    max_steps: ArrayLike | None = None,
) -> Result[Medium]:
    """The layers, with positive thicknesses and indices, whose response is nearest to the data.

    It needs no starting model. The indices are solved for linearly, and Marquardt's method moves
    the depths alone, from many starts, as layers are added one at a time. A weak prior on the
    ratios of thicknesses keeps undetermined layers from collapsing; it vanishes with the misfit.

    The value is differentiable in `data`, `wavenumber`, `depth` and `noise`, at a fixed count.

    Args:
        data: φ at each wavenumber. Complex data give complex indices.
        wavenumber: Horizontal wavenumbers, in any order.
        depth: The depth of the bottom of the last layer.
        layers: How many there are. None finds the number, by `select`. Under `jit` or `vmap` the
            arrays then have `max_layers` entries, and those past `stats["layers"]` have zero
            thickness, repeat the last index and are not `valid`. Otherwise they are cut to length.
        noise: The standard deviation of the data's errors (of each part, if complex): one number,
            or one for each datum. None or 0 estimates it from the misfit.
        offset: Whether the data also hold an unknown constant, which is fitted too.
        select: "misfit" adds a layer if it lowers the misfit by more than noise would, about 999
            times in 1,000. "rank" uses the Hankel test of `count`.
        max_layers: The most that `layers=None` may choose. Few data lower it.
        start: Look only for the minimum nearest to this medium, stretched to end at `depth`.
        method: "projection", or "penalty" for the formulation of Li (1987), which moves indices and
            depths together from `start` and keeps them in order by exterior penalties.
        starts: How many starts to try in each round. By default two for each layer, up to 16.
        max_steps: The most steps from each start. By default 100, or 5,000 for "penalty".

    Returns:
        The medium and its linearised `std`. A layer is `valid` if its index and thickness are known
        to 10%; the `std` of other layers is a rough guide only. `stats` holds `layers`, `misfit`
        (the rms error), `noise` (as stated or estimated), `offset`, `steps` and `condition`.
        The status is POOR_FIT if the misfit is over three times the stated noise, and UNDETERMINED
        (in float32, PRECISION_LOST) if the data are exact and a layer is still not valid.
    """
    data, wavenumber = checked_data(data, wavenumber)
    depth = checked_depth(depth, wavenumber.dtype)
    noise = _count.checked_noise(0.0 if noise is None else noise, wavenumber)
    _checks.one_of("method", method, ("projection", "penalty"))
    _checks.one_of("select", select, ("misfit", "rank"))
    if start is not None:
        start = checked_medium("start", start, wavenumber.dtype)
        _checks.positive("start.thickness", start.thickness)
        if layers not in (None, len(start.index)):
            raise ValueError(f"layers is {layers}, but start has {len(start.index)}.")
        layers = len(start.index)
    elif method == "penalty":
        raise ValueError("method='penalty' needs a start.")

    most = (len(data) + 1 - offset) // 2
    if layers is None:
        # Leave three spare data, with which to judge the last layer.
        room = max(min(_checks.count("max_layers", max_layers), (len(data) - 2 - offset) // 2), 1)
    else:
        room = _checks.count("layers", layers)
    if room > most:
        raise ValueError(f"layers is {room}, but {len(data)} data determine at most {most}.")
    starts = min(2 * room, 16) if starts is None else _checks.count("starts", starts)
    if max_steps is None:
        max_steps = 5000 if method == "penalty" else 100
    run = _count.longest_run(wavenumber) if layers is None and select == "rank" else None
    limit = _flat.as_limit("max_steps", max_steps, least=1)
    result = _fit(
        data,
        wavenumber,
        depth,
        noise,
        bool(offset),
        start,
        layers or 0,
        run,
        limit,
        room,
        starts,
        method,
    )
    return report(result if layers is not None else _trimmed(result))


def _trimmed(result: Result[Medium]) -> Result[Medium]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        return result
    layers = int(result.stats["layers"])
    padded = {"value": result.value, "std": result.std, "valid": result.valid}
    return dataclasses.replace(result, **jax.tree.map(lambda leaf: leaf[:layers], padded))


@functools.partial(_sharding.jit, static_argnames=("room", "starts", "method"))
def _fit(
    data: Inexact[Array, "wavenumbers"],
    wavenumber: Float[Array, "wavenumbers"],
    depth: Float[Array, ""],
    noise: Float[Array, "wavenumbers"],
    offset: Array,
    start: Medium | None,
    layers: Array,
    run: Array | None,
    max_steps: Array,
    room: int,
    starts: int,
    method: str,
) -> Result[Medium]:
    finite = jnp.isfinite(data).all()
    given = jnp.concatenate([wavenumber, depth[None], noise])
    physical = (jnp.isfinite(given) & (given >= 0)).all() & (depth > 0)
    if start is not None:
        physical &= (start.thickness > 0).all() & (start.index.real > 0).all()
        start = jax.tree.map(
            lambda leaf: jnp.where(physical, leaf, 1), jax.lax.stop_gradient(start)
        )
    status = first_failure((~finite, Status.NON_FINITE), (~physical, Status.NOT_PHYSICAL))
    data, wavenumber, depth, noise = (
        jnp.where(finite & physical, value, 1) for value in (data, wavenumber, depth, noise)
    )

    size = jax.lax.stop_gradient(jnp.abs(data).max())
    size = jnp.where(size > 0, size, 1)
    level = jnp.maximum(noise / size, jnp.finfo(size.dtype).eps)
    order = jnp.argsort(wavenumber)
    weights = level.min() / level[order]
    problem = Problem(_parts(data[order], data) / size, wavenumber[order] * depth, weights, offset)
    stated = jax.lax.stop_gradient(jnp.where(noise.max() > 0, level.min(), 0))

    if start is not None and method == "penalty":
        solution = _by_penalties(
            problem, start.thickness, _parts(start.index, data) / size, max_steps
        )
    else:
        if run is not None:
            rank = _count.rank_test(data[run], noise[run])
            layers, status = rank.value, jnp.where(status == 0, rank.status, status)
        solution = _by_projection(problem, start, layers, stated, max_steps, room, starts)
    return summarise(problem, solution, stated, status, depth, size)


def _parts(values: Array, data: Array) -> Float[Array, "parts n"]:
    return jnp.stack([values.real, values.imag][: 1 + jnp.iscomplexobj(data)])


def _interfaces(thickness: Float[Array, "layers"]) -> Float[Array, "layers-1"]:
    return jnp.cumsum(thickness / thickness.sum())[:-1]


def _by_projection(
    problem: Problem,
    start: Medium | None,
    layers: Array,
    noise: Array,
    max_steps: Array,
    room: int,
    starts: int,
) -> Solution:
    frozen = jax.lax.stop_gradient(problem)
    if start is None:
        found = _growth.grow(frozen, room, layers, noise, starts, max_steps)
    else:
        found = _projection.refine(
            frozen, _interfaces(start.thickness)[None], jnp.int32(room), max_steps
        )
    lower = jnp.full_like(found.indices, -jnp.inf).at[0].set(LEAST_INDEX)
    interfaces, index = _implicit.attach(
        _projection.residual,
        (found.interfaces, found.indices),
        (problem, found.layers),
        bounds=((None, lower), None),
    )
    status = first_failure((found.steps >= max_steps, Status.NOT_CONVERGED))
    thickness = _projection.thicknesses(interfaces, found.layers)
    return Solution(thickness, index, found.layers, found.steps, status)


def _by_penalties(problem: Problem, thickness: Array, index: Array, max_steps: Array) -> Solution:
    def between(interfaces: Array) -> Array:
        return jnp.diff(interfaces, prepend=0, append=1)

    found = marquardt.solve(
        lambda x, _: problem.whiten(problem.error(between(x[0]), x[1])),
        (_interfaces(thickness), index),
        constraints=lambda x, _: (between(x[0]), x[1][0] - LEAST_INDEX),
        max_steps=max_steps,
    )
    interfaces, index = found.value
    # The constraints hold only to the solver's tolerance.
    thickness, index = jnp.maximum(between(interfaces), 0), index.at[0].max(LEAST_INDEX)
    status = jnp.where(found.status == Status.UNDETERMINED.value, 0, found.status)
    return Solution(thickness, index, jnp.int32(len(thickness)), found.stats["steps"], status)
