"""The choice of α: walk down a grid in log α, then refine by Newton's method in a bracket."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxinv.core import _flat, _implicit
from jaxinv.core._failure import first_failure
from jaxinv.core.result import Status
from jaxinv.core.tikhonov._family import Family, squared_norm

RULES = ("gcv", "lcurve", "discrepancy")

_SPACING = 0.05  # in log α, of the differences that give a score's slope
_REFINEMENTS = 12


class _Walk(NamedTuple):
    place: Array  # log α, to be tried next
    best: Array
    score: Array  # at `best`
    going: Array


def choose(
    family: Family, data: Array, rule: str, target: Array | None
) -> tuple[Array, Int[Array, ""]]:
    """The α of `rule`, differentiable, and a status. `target` is the expected ‖noise‖²."""
    lowest, highest = map(jnp.log, jax.lax.stop_gradient(family.span()))
    stride = (highest - lowest) / (family.grid - 1)
    score = _flat.hoist(partial(_score, family, data, rule, target), highest)
    frozen = jax.lax.stop_gradient(score)

    def descend(walk: _Walk) -> _Walk:
        value, converged = frozen(walk.place)
        better = converged & (value < walk.score)
        best = jnp.where(better, walk.place, walk.best)
        going = (walk.place > lowest + stride / 2) & (converged | jnp.isinf(walk.score))
        if rule == "discrepancy":
            going &= ~(better & (value <= 0))
        else:
            # Scores are flat in the upper part of the span, and only a corner is worth keeping.
            since = jnp.minimum(best, lowest + 2 * (highest - lowest) / 3) - walk.place
            found = walk.score < (0 if rule == "lcurve" else jnp.inf)
            going &= ~found | (since < family.patience * jnp.log(10.0))
        return _Walk(walk.place - stride, best, jnp.where(better, value, walk.score), going)

    first = _Walk(highest, highest, jnp.full_like(highest, jnp.inf), jnp.bool_(True))
    walk = jax.lax.while_loop(lambda walk: walk.going, descend, first)
    below = walk.best if rule == "discrepancy" else jnp.maximum(walk.best - stride, lowest)
    place, interior = _refine(
        frozen, rule, walk.best, below, jnp.minimum(walk.best + stride, highest)
    )

    condition = jax.tree_util.Partial(lambda moving, at: _condition(moving, rule, at)[0], score)
    alpha = jnp.exp(_implicit.root(condition, place, ok=interior))
    cut_short = (walk.best - walk.place < 2.5 * stride) & (walk.place > lowest - stride / 2)
    if rule == "discrepancy":
        missed = walk.score > 0
        return alpha, first_failure(
            (missed & cut_short, Status.NOT_CONVERGED), (missed, Status.POOR_FIT)
        )
    no_corner = (walk.score >= 0) if rule == "lcurve" else False
    return alpha, first_failure((cut_short, Status.NOT_CONVERGED), (no_corner, Status.UNDETERMINED))


def _score(
    family: Family, data: Array, rule: str, target: Array | None, place: Array
) -> tuple[Array, Array]:
    """What the rule minimises, or for the discrepancy brings to zero; and whether it is sound."""
    alpha = jnp.exp(place)
    solution = family.solve(alpha, data, None)
    misfit = squared_norm(solution.residual) + jnp.finfo(alpha.dtype).tiny
    if rule == "discrepancy":
        assert target is not None
        return jnp.log(misfit / target), solution.converged
    if rule == "gcv":
        return jnp.log(misfit) - 2 * jnp.log(family.spare(alpha)), solution.converged
    # The curve is (log misfit, log size). Since d misfit = −α·d size, one slope gives its bend.
    rough = family.roughen(solution.x)
    size, force = squared_norm(rough), alpha * family.roughen_adjoint(rough)
    drift = family.solve(alpha, jnp.zeros_like(data), force).x  # dx / d log α
    slope = 2 * jnp.vdot(rough, family.roughen(drift)).real / size
    ratio = alpha * size / misfit
    return ratio * (1 + slope * (1 + ratio)) / (slope * (1 + ratio**2) ** 1.5), solution.converged


def _condition(score: jax.tree_util.Partial, rule: str, place: Array) -> tuple[Array, Array]:
    """A quantity that rises through zero at the chosen α, and roughly its slope."""
    offsets = jnp.array([-_SPACING, 0, _SPACING], place.dtype)
    before, here, after = jax.vmap(score)(place + offsets)[0]
    slope = (after - before) / (2 * _SPACING)
    if rule == "discrepancy":
        return here, slope
    return slope, (after - 2 * here + before) / _SPACING**2


def _refine(
    score: jax.tree_util.Partial, rule: str, place: Array, below: Array, above: Array
) -> tuple[Array, Array]:
    """The zero of `_condition`, and whether there is one: the best α may be an end of the grid."""
    eps = float(jnp.finfo(place.dtype).eps)

    def newton(state: Any) -> Any:
        place, below, above, move, steps = state
        value, slope = _condition(score, rule, place)
        below, above = jnp.where(value < 0, place, below), jnp.where(value < 0, above, place)
        wanted = place - value / slope
        inside = (slope > 10 * eps / _SPACING**2) & (wanted >= below) & (wanted <= above)
        # Keep the least move: once at the zero, rounding can throw a later one out of the bracket.
        move = jnp.where(inside, jnp.minimum(move, jnp.abs(wanted - place)), move)
        return jnp.where(inside, wanted, (below + above) / 2), below, above, move, steps + 1

    place, _, _, move, _ = jax.lax.while_loop(
        lambda state: (state[3] > eps**0.6) & (state[4] < _REFINEMENTS),
        newton,
        (place, below, above, jnp.full_like(place, jnp.inf), jnp.int32(0)),
    )
    return place, move < _SPACING
