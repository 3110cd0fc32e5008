"""The fast path, with the plain recursion for each row on which it would lose digits.

Which path a row takes depends on that row alone, and its derivative takes the same one. Each row
function here defines what the CPU kernel of the same name computes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.core._failure import until_first_false
from jaxinv.core._rows import by_rows, linear_by_rows
from jaxinv.core.lattice import _errors, _fast, _plain
from jaxinv.core.lattice._fast import PerRow, apply_jacobian
from jaxinv.core.lattice._kernel import with_kernel
from jaxinv.core.lattice._transfer import Rows

# A row is redone when the fast path could be off by more than about a thousand roundings in a
# coefficient, or ten in a sample of the response.
_LARGEST_GAIN = 1e4
_LARGEST_GROWTH = 8.0


class Summary(NamedTuple):
    """How stripping went in each row. The counts are of leading samples, as floats."""

    gain: PerRow  # about the largest factor by which an error in the data grows
    known: PerRow  # are finite in the data
    alive: PerRow  # are also above a breakdown
    precise: PerRow  # keep half their digits
    hard: PerRow  # 1 if the row took the plain path


def leading(count: PerRow, samples: int) -> Bool[Array, "rows n"]:
    return jnp.arange(samples, dtype=count.dtype)[None] < count[:, None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def respond(r: Rows, free_surface: bool, transmitted: bool) -> tuple[Rows, PerRow]:
    """The reflected or transmitted wave, and 1 for each row that took the plain path."""
    largest = _LARGEST_GROWTH * r.shape[1] ** 0.5

    def finite_chunk(r: Rows) -> tuple[Rows, Array]:
        plain = functools.partial(_simulate, r, free_surface, transmitted)
        if _is_small(r):
            return plain(), jnp.ones_like(r[:, 0], bool)
        wave, growth = _fast.respond(r, free_surface, transmitted)
        hard = ~(growth <= largest)
        return _patch(wave, hard, plain), hard

    def chunk(r: Rows) -> tuple[Rows, PerRow]:
        known = _unspoiled(r, transmitted)
        wave, hard = finite_chunk(jnp.where(known, r, 0))
        return jnp.where(known, wave, jnp.nan), hard.astype(r.dtype)

    function = with_kernel(chunk, "forward", free_surface, hard_above=largest)
    shapes = (r.shape[1:], ())
    wave, hard = by_rows(chunk if transmitted else function, r, shapes=shapes, chunk=_tree_chunk(r))
    return wave, hard


@respond.defjvp
def _respond_jvp(free_surface: bool, transmitted: bool, primals: Any, tangents: Any) -> Any:
    (r,), (change,) = primals, tangents
    wave, hard = respond(r, free_surface, transmitted)

    def simulate(r: Rows) -> Rows:
        return _simulate(r, free_surface, transmitted)

    def derivative(transposed: bool, r: Rows, wave: Rows, hard: PerRow, vector: Rows) -> list[Rows]:
        known = _unspoiled(r, transmitted)
        r, wave, vector = (jnp.where(known, x, 0) for x in (r, wave, vector))
        plain = functools.partial(apply_jacobian, simulate, r, vector, transposed)
        if _is_small(r):
            return [jnp.where(known, plain(), 0)]
        tame = jnp.where(hard[:, None] > 0, 0, r)
        fast = _fast.vary(tame, wave, vector, free_surface, transmitted, transposed)
        return [jnp.where(known, _patch(fast, hard > 0, plain), 0)]

    push, pull = _both_ways(derivative, None if transmitted else "forward", free_surface)
    change = linear_by_rows(push, pull, (r, wave, hard), change, chunk=_tree_chunk(r))
    return (wave, hard), (change, jnp.zeros_like(hard))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def strip(response: Rows, free_surface: bool) -> tuple[Rows, Float[Array, "rows 5"]]:
    """The coefficients, which are 0 where they are not alive, and the fields of a `Summary`."""
    samples, tolerable = response.shape[1], _errors.tolerable_gain(response.dtype)
    largest = min(_LARGEST_GAIN, tolerable / 8)

    def chunk(response: Rows) -> tuple[Rows, Array]:
        known = until_first_false(jnp.isfinite(response))
        up = jnp.where(known, response, 0)
        plain = functools.partial(strip_plainly, up, known, free_surface)
        if _is_small(up):
            return plain()
        r, gain = _fast.strip(up, free_surface)
        # An FFT spreads the rounding of its largest sample over all the others.
        hard = ~(gain * jnp.maximum(1, jnp.abs(up).max(1)) < largest)
        return _patch(_summarised(r, known, gain, jnp.full_like(gain, samples), 0), hard, plain)

    function = with_kernel(
        chunk, "strip", free_surface, hard_above=largest, tolerable_gain=tolerable
    )
    # The leaves fill their vector registers from 32 rows up.
    rows = max(1, min(32, 2**21 // samples))
    shapes = ((samples,), (len(Summary._fields),))
    r, summary = by_rows(function, response, shapes=shapes, chunk=rows)
    return r, summary


def strip_plainly(
    up: Rows,
    known: Bool[Array, "rows n"],
    free_surface: bool,
    probe: Rows | None = None,
    threshold: PerRow | None = None,
) -> tuple[Rows, Float[Array, "rows 5"]]:
    """`strip` by the plain recursion, of waves that are 0 where they are not `known`."""
    r = _plain.strip(_fast.downgoing(up, free_surface, probe).T, up.T, threshold).T
    return _summarised(r, known, *_errors.rounding(r, up, probe, free_surface), 1)


@strip.defjvp
def _strip_jvp(free_surface: bool, primals: Any, tangents: Any) -> Any:
    (response,), (change,) = primals, tangents
    r, summary = strip(response, free_surface)

    def recursion(response: Rows) -> Rows:
        return _plain.strip(_fast.downgoing(response, free_surface).T, response.T).T

    def derivative(transposed: bool, up: Rows, r: Rows, fields: Array, vector: Rows) -> list[Rows]:
        summary = Summary(*fields.T)
        alive = leading(summary.alive, r.shape[1])
        up, vector = jnp.where(alive, up, 0), jnp.where(alive, vector, 0)
        plain = functools.partial(apply_jacobian, recursion, up, vector, transposed)
        if _is_small(r):
            return [jnp.where(alive, plain(), 0)]
        # Zeros below a breakdown are data of no medium, and the fast path's quotient may grow.
        hard = (summary.hard > 0) | ~alive[:, -1]
        live = ~hard[:, None]

        def pull_back(cotangent: Rows) -> Rows:
            data, kept, weights = (jnp.where(live, x, 0) for x in (up, r, cotangent))
            return jnp.where(live, _fast.pull_back(data, kept, weights, free_surface), 0)

        if transposed:
            fast = pull_back(vector)
        else:
            fast = apply_jacobian(pull_back, jnp.zeros_like(vector), vector, transposed=True)
        return [jnp.where(alive, _patch(fast, hard, plain), 0)]

    push, pull = _both_ways(derivative, "strip", free_surface)
    change = linear_by_rows(push, pull, (response, r, summary), change, chunk=_tree_chunk(r))
    return (r, summary), (change, jnp.zeros_like(summary))


def _summarised(
    r: Rows, known: Bool[Array, "rows n"], gain: PerRow, precise: PerRow, hard: int
) -> tuple[Rows, Float[Array, "rows 5"]]:
    alive = known & (r != _plain.BROKEN)
    counts = (flags.sum(1, dtype=r.dtype) for flags in (known, alive))
    summary = jnp.stack([gain, *counts, precise, jnp.full_like(gain, hard)], axis=1)
    return jnp.where(alive, r, 0), jax.lax.stop_gradient(summary)


def _unspoiled(r: Rows, transmitted: bool) -> Bool[Array, "rows #n"]:
    """The samples that no NaN in r can reach."""
    finite = jnp.isfinite(r)
    return finite.all(1, keepdims=True) if transmitted else until_first_false(finite)


def _both_ways(derivative: Any, kernel: str | None, free_surface: bool) -> list[Any]:
    push, pull = (functools.partial(derivative, transposed) for transposed in (False, True))
    if kernel is None:
        return [push, pull]
    return [
        with_kernel(push, f"{kernel}_jvp", free_surface),
        with_kernel(pull, f"{kernel}_vjp", free_surface),
    ]


def _simulate(r: Rows, free_surface: bool, transmitted: bool) -> Rows:
    return _plain.simulate(r.T, free_surface, transmitted).T


def _patch(fast: Any, hard: Array, plain: Callable[[], Any]) -> Any:
    """`fast`, with the `hard` rows taken from `plain`, which runs only if there are any."""

    def patched() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(hard[:, None], new, old), plain(), fast)

    return jax.lax.cond(hard.any(), patched, lambda: fast)


def _is_small(rows: Rows) -> bool:
    """Whether the plain recursion takes well under a millisecond, and so saves compile time."""
    return rows.shape[1] <= 32 or rows.shape[0] * rows.shape[1] ** 2 <= 2**17


def _tree_chunk(rows: Rows) -> int:
    """Rows whose polynomial tree fits in a core's cache, and which XLA keeps on one thread."""
    return max(1, 2**12 // rows.shape[1])
