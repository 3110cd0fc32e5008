"""Variable projection (Golub and Pereyra 1973): the depths move, and the indices follow linearly.

Arrays have room for the most layers allowed and a traced count says how many are in use, so one
program serves them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import _linalg, marquardt
from jaxinv.lowfreq._prior import with_prior
from jaxinv.lowfreq.layers._medium import basis
from jaxinv.lowfreq.layers._scaled import Scaled

LEAST_INDEX = 1e-9
_PRIOR_WIDTH = 3.0  # of the logarithms of the thicknesses about their mean
_FIRST_STEP = 0.2  # of the depth of each interface
_UNCONVERGED = 1.001  # the handicap on the cost of a search that ran out of steps


class Fit(NamedTuple):
    layers: Int[Array, ""]
    interfaces: Float[Array, "room-1"]  # in any order, so that they can pass each other
    indices: Float[Array, "parts room"]
    cost: Float[Array, ""]  # the sum of squares, without the prior
    steps: Int[Array, ""]
    smooth: Bool[Array, ""]  # whether the residual looks unlike noise


def in_use(interfaces: Array, layers: Int[Array, ""]) -> Bool[Array, "room"]:
    return jnp.arange(len(interfaces) + 1) < layers


def thicknesses(interfaces: Array, layers: Int[Array, ""]) -> Float[Array, "room"]:
    """They sum to 1, with zeros for the layers not in use."""
    depths = jnp.sort(jnp.where(in_use(interfaces, layers)[1:], interfaces, 1))
    return jnp.diff(depths, prepend=0, append=1)


def refine(
    scaled: Scaled, starts: Float[Array, "starts room-1"], layers: Array, max_steps: Array
) -> Fit:
    """The best of the minima that lie nearest to the starts."""
    tolerance = float(jnp.finfo(starts.dtype).eps) ** 0.5

    def projected(x: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        # The solver judges rounding by the size of its unknowns' terms. The largest, the indices,
        # are hidden from it, so an idle unknown stands in for them.
        interfaces, idle = x
        return _projected(scaled, interfaces, layers), (idle - 1) * scaled.data.size**0.5

    def descend(start: Array) -> tuple[Array, Array, Array]:
        x, scale = (start, jnp.ones((), start.dtype)), (_FIRST_STEP * start, 1.0)
        found = marquardt.solve(projected, x, scale=scale, tolerance=tolerance, max_steps=max_steps)
        return found.value[0], found.stats["cost"], found.stats["steps"]

    interfaces, costs, steps = jax.vmap(descend)(starts)
    # Among starts that reached the same minimum, prefer one that converged there.
    best = jnp.argmin(jnp.where(steps < max_steps, costs, costs * _UNCONVERGED))
    columns, target = _system(scaled, interfaces[best], layers)
    index, _ = _project(columns, target, in_use(interfaces[best], layers))
    error = jnp.matmul(index, columns, precision="highest") - target
    return Fit(layers, interfaces[best], index, jnp.sum(error**2), steps[best], is_smooth(error))


def is_smooth(error: Float[Array, "parts wavenumbers"]) -> Bool[Array, ""]:
    """The Durbin-Watson test: for white noise the ratio is 2 ± 2/√n."""
    ratio = jnp.sum(jnp.diff(error) ** 2) / jnp.sum(error**2)
    return ratio < 1


def thickness_prior(interfaces: Array, layers: Array) -> Float[Array, "room"]:
    """Rows in std. NaN if an interface leaves the stack, which makes a solver reject the step."""
    used = in_use(interfaces, layers)
    logs = jnp.log(jnp.where(used, thicknesses(interfaces, layers), 1))
    return jnp.where(used, logs - jnp.mean(logs, where=used), 0) / _PRIOR_WIDTH


def _system(scaled: Scaled, interfaces: Array, layers: Array) -> tuple[Array, Array]:
    """The whitened response of each layer, and the whitened data."""
    columns = basis(thicknesses(interfaces, layers), scaled.wavenumber).T
    return scaled.whiten(columns), scaled.whiten(scaled.data)


def _projected(scaled: Scaled, interfaces: Array, layers: Array) -> Array:
    """The residual at the best indices, with Kaufman's Jacobian, whose gradient is exact."""
    columns, target = _system(scaled, interfaces, layers)
    index, span = _project(jax.lax.stop_gradient(columns), target, in_use(interfaces, layers))
    error = jnp.sum(index[:, :, None] * columns[None], axis=1) - target
    along = jnp.sum(span * error[:, :, None], axis=1, keepdims=True)
    return with_prior(error - jnp.sum(span * along, axis=2), thickness_prior(interfaces, layers))


def _project(
    columns: Float[Array, "room wavenumbers"], target: Array, used: Bool[Array, "room"]
) -> tuple[Float[Array, "parts room"], Float[Array, "parts wavenumbers room"]]:
    """The best indices with positive real parts, and a basis for the columns that are left free."""
    room, eps = len(used), jnp.finfo(columns.dtype).eps

    def solve(wanted: Array, least: Array) -> tuple[Array, Array]:
        def fix_most_negative(state: tuple[Array, ...]) -> tuple[Array, ...]:
            free = state[0]
            ridge = jnp.diag(jnp.where(free, eps, 1))
            q, r = _linalg.qr(jnp.concatenate([columns.T * free[None], ridge]))
            span = q[:-room]
            index = _linalg.solve_triangular(r, jnp.sum(span * wanted[:, None], axis=0))
            index = jnp.where(free, index, 0)
            again = index.min() < least
            return free & ~(again & (jnp.arange(room) == index.argmin())), index, span, again

        first: tuple[Array, ...] = (
            used,
            jnp.zeros(room, eps.dtype),
            jnp.zeros_like(columns.T),
            jnp.bool_(True),
        )
        _, index, span, _ = jax.lax.while_loop(lambda state: state[3], fix_most_negative, first)
        return index, span

    parts = len(target)
    floor, least = (jnp.array(pair[:parts], eps.dtype) for pair in ([LEAST_INDEX, 0], [0, -np.inf]))
    index, span = jax.vmap(solve)(target - jnp.outer(floor, columns.sum(axis=0)), least)
    return index + floor[:, None], span
