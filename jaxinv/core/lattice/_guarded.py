"""The fast path, with the plain recursion for each row on which it would lose digits.

Which path a row takes depends on that row alone, and its derivative takes the same one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core._rows import by_rows, linear_by_rows
from jaxinv.core.lattice import _errors, _fast, _plain
from jaxinv.core.lattice._fast import PerRow, apply_jacobian
from jaxinv.core.lattice._transfer import Rows

# A row is redone when the fast path could be off by more than about a thousand roundings in a
# coefficient, or ten in a sample of the response.
_LARGEST_GAIN = 1e4
_LARGEST_GROWTH = 8.0


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def respond(r: Rows, free_surface: bool, transmitted: bool) -> tuple[Rows, PerRow]:
    """The reflected or transmitted wave, and 1 for each row that took the plain path."""

    def chunk(r: Rows) -> tuple[Rows, PerRow]:
        plain = functools.partial(_simulate, r, free_surface, transmitted)
        if _is_small(r):
            return plain(), jnp.ones_like(r[:, 0])
        wave, growth = _fast.respond(r, free_surface, transmitted)
        redo = ~(growth <= _LARGEST_GROWTH * r.shape[1] ** 0.5) & jnp.isfinite(r).all(1)
        return _patch(wave, redo, plain), redo.astype(r.dtype)

    wave, redone = by_rows(chunk, r, shapes=(r.shape[1:], ()), chunk=_tree_chunk(r))
    return wave, redone


@respond.defjvp
def _respond_jvp(free_surface: bool, transmitted: bool, primals: Any, tangents: Any) -> Any:
    (r,), (change,) = primals, tangents
    wave, redone = respond(r, free_surface, transmitted)

    def simulate(r: Rows) -> Rows:
        return _simulate(r, free_surface, transmitted)

    def derivative(
        transposed: bool, r: Rows, wave: Rows, redone: PerRow, vector: Rows
    ) -> tuple[Rows]:
        plain = functools.partial(apply_jacobian, simulate, r, vector, transposed)
        if _is_small(r):
            return (plain(),)
        tame = jnp.where(redone[:, None] > 0, 0, r)
        fast = _fast.vary(tame, wave, vector, free_surface, transmitted, transposed)
        return (_patch(fast, redone > 0, plain),)

    push, pull = (functools.partial(derivative, transposed) for transposed in (False, True))
    change = linear_by_rows(push, pull, (r, wave, redone), change, chunk=_tree_chunk(r))
    return (wave, redone), (change, jnp.zeros_like(redone))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def strip(response: Rows, free_surface: bool) -> tuple[Rows, Float[Array, "rows 3"]]:
    """The coefficients; and the gain of errors, the precise samples, and 1 for the plain path."""
    samples = response.shape[1]

    def chunk(response: Rows) -> tuple[Rows, Array]:
        def plain() -> tuple[Rows, Array]:
            down = _fast.downgoing(response, free_surface)
            r = _plain.strip(down.T, response.T).T
            gain, precise = _errors.rounding(r, response, None, free_surface)
            return r, jnp.stack([gain, precise, jnp.ones_like(gain)], axis=1)

        if _is_small(response):
            return plain()
        r, gain = _fast.strip(response, free_surface)
        # An FFT spreads the rounding of its largest sample over all the others.
        exposure = gain * jnp.maximum(1, jnp.abs(response).max(1))
        redo = ~(exposure < min(_LARGEST_GAIN, _errors.tolerable_gain(r.dtype) / 8))
        notes = jnp.stack([gain, jnp.full_like(gain, samples), jnp.zeros_like(gain)], axis=1)
        return _patch((r, notes), redo, plain)

    # The leaves fill their vector registers from 32 rows up.
    rows = max(1, min(32, 2**21 // samples))
    r, notes = by_rows(chunk, response, shapes=((samples,), (3,)), chunk=rows)
    return r, notes


@strip.defjvp
def _strip_jvp(free_surface: bool, primals: Any, tangents: Any) -> Any:
    (response,), (change,) = primals, tangents
    r, notes = strip(response, free_surface)

    def recursion(response: Rows) -> Rows:
        return _plain.strip(_fast.downgoing(response, free_surface).T, response.T).T

    def derivative(
        transposed: bool, response: Rows, r: Rows, redone: PerRow, vector: Rows
    ) -> tuple[Rows]:
        plain = functools.partial(apply_jacobian, recursion, response, vector, transposed)
        if _is_small(r):
            return (plain(),)
        live = (r != _plain.BROKEN) & (redone[:, None] == 0)

        def pull_back(cotangent: Rows) -> Rows:
            data, kept, weights = (jnp.where(live, x, 0) for x in (response, r, cotangent))
            return jnp.where(live, _fast.pull_back(data, kept, weights, free_surface), 0)

        if transposed:
            fast = pull_back(vector)
        else:
            fast = apply_jacobian(pull_back, jnp.zeros_like(vector), vector, transposed=True)
        return (_patch(fast, redone > 0, plain),)

    push, pull = (functools.partial(derivative, transposed) for transposed in (False, True))
    change = linear_by_rows(push, pull, (response, r, notes[:, 2]), change, chunk=_tree_chunk(r))
    return (r, notes), (change, jnp.zeros_like(notes))


def _simulate(r: Rows, free_surface: bool, transmitted: bool) -> Rows:
    return _plain.simulate(r.T, free_surface, transmitted).T


def _patch(fast: Any, redo: Array, plain: Callable[[], Any]) -> Any:
    """`fast`, with the rows to `redo` taken from `plain`, which runs only if there are any."""

    def patched() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(redo[:, None], new, old), plain(), fast)

    return jax.lax.cond(redo.any(), patched, lambda: fast)


def _is_small(rows: Rows) -> bool:
    """Whether the plain recursion takes well under a millisecond, and so saves compile time."""
    return rows.shape[1] <= 32 or rows.shape[0] * rows.shape[1] ** 2 <= 2**17


def _tree_chunk(rows: Rows) -> int:
    """Rows whose polynomial tree fits in a core's cache, and which XLA keeps on one thread."""
    return max(1, 2**12 // rows.shape[1])
