"""Gauss-Newton steps over a growing time window, without a stored Jacobian.

A sample depends only on the medium above it. So once the top is fitted, its multiples are known,
and what is left just below is nearly linear in the next reflectors. Very clean data make the cost's
valleys narrow, so they are first fitted as if noisier, and then ever more closely (continuation).
Weak multiples need neither, and a quasi-Newton search is tried first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.normal import _objective, _preconditioners
from jaxinv.acoustic.normal._arguments import Options
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost
from jaxinv.core import _cg, _flat, _implicit, _lbfgs
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._model import minimise

# Tolerances, as the share of the cost that one more step would gain.
LOOSE = 1e-6  # leaves an error far below `std`
_INTERMEDIATE, _IN_A_WINDOW = 1e-4, 1e-2

# The schedule, tuned on blocky media and on real logs under a free surface.
_WINDOW_ENERGY = 0.1  # the Σr² of the reflectors that each window adds
_LEAST_GROWTH = 16  # samples
_MOST_WINDOWS = 48
_STEPS_IN_A_WINDOW = 4
_FIRST_SIGNAL_TO_NOISE = 70.0
_NOISE_RATIO = 5.0  # from one stage of the continuation to the next
_MOST_NOISE_FACTOR = 1e12
_MOST_HALVINGS = 3  # of the blocky penalty
_CG_TOLERANCE = 0.1
_CG_STEPS, _CG_STEPS_IN_A_WINDOW = 100, 20
_NEARLY_UNDAMPED = 1e-6

# Multiples are weak below this Σr² times the ratio of signal to noise. The cost then has one
# valley, whose shape the primaries give. Tuned on field traces and on random logs.
_WEAK = 4.0
_WEAK_STEPS = 40


class Search(NamedTuple):
    unknown: Periodic
    window: Int[Array, ""]  # the samples fitted so far
    noise_factor: Float[Array, ""]  # by which the noise was overstated
    jump_factor: Periodic  # on the blocky penalty of each jump
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    tried: Float[Array, ""]  # the least tolerance tried on the true cost
    reached: Float[Array, ""]  # and the least that was met


def tight(dtype: Any) -> float:
    """The tolerance that an implicit derivative needs: the cost is then flat to rounding."""
    return 1e-14 if dtype == jnp.float64 else 1e-9


@jax.custom_jvp
def for_derivatives(tolerance: Float[Array, ""], cost: PostStackCost) -> Float[Array, ""]:
    """`tolerance`, made `tight` if anything in `cost` is being differentiated."""
    return tolerance


@for_derivatives.defjvp
def _tightened(primals: Any, _: Any) -> tuple[Array, Array]:
    tolerance = primals[0]
    return jnp.minimum(tolerance, tight(tolerance.dtype)), jnp.zeros_like(tolerance)


def search(
    cost: PostStackCost, options: Options, tolerance: Float[Array, ""], max_steps: Int[Array, ""]
) -> Search:
    """Minimise the cost, starting from the prior. The answer has no derivative."""
    cost, tolerance = jax.lax.stop_gradient((cost, tolerance))
    shape, dtype = cost.data.observed.shape, cost.data.observed.dtype
    nearly_linear = not (options.multiples or options.blocky)
    # A stage that is sure to be followed by a tighter one need not be tight itself.
    first_goal = tolerance if nearly_linear else jnp.maximum(tolerance, LOOSE)

    def advance(state: Search) -> Search:
        refining = state.reached < jnp.inf
        window = _next_window(state, cost, options)
        whole = window >= options.samples
        factor = state.noise_factor / jnp.where(state.window >= options.samples, _NOISE_RATIO, 1)
        last, factor = whole & (factor <= 1), jnp.maximum(factor, 1)
        jump_factor = _eased(state.unknown, cost, options)
        jump_factor = jnp.where(refining, state.jump_factor, jump_factor)
        inside = jnp.arange(options.period)[None] < window
        data = cost.data._replace(
            inverse_std=jnp.where(inside, cost.data.inverse_std / factor, 0),
            jump_std=cost.data.jump_std * factor,
        )
        stage = cost._replace(data=data).with_jump_weights(jump_factor)
        spectral = None if options.blocky else _preconditioners.spectral_inverse(stage, options)
        inner = _Inner(spectral, jnp.where(whole, _CG_STEPS, _CG_STEPS_IN_A_WINDOW))
        goal = jnp.select(
            [refining, last, whole], [tolerance, first_goal, _INTERMEDIATE], _IN_A_WINDOW
        )
        steps = jnp.where(whole, max_steps, _STEPS_IN_A_WINDOW)
        damping = jnp.where(refining, state.damping, jnp.maximum(state.damping, 1))
        end = minimise(
            lambda x: _objective.value(x.reshape(shape), stage, options),
            lambda x, damping: _propose(x.reshape(shape), damping, stage, options, inner),
            state.unknown.ravel(),
            damping=_NEARLY_UNDAMPED if nearly_linear else damping,
            tolerance=goal,
            max_steps=steps,
        )
        return Search(
            unknown=end.x.reshape(shape),
            window=window,
            noise_factor=factor,
            jump_factor=jump_factor,
            damping=end.damping,
            steps=state.steps + end.steps,
            tried=jnp.where(last, goal, jnp.inf),
            reached=jnp.where(last & end.converged, goal, state.reached),
        )

    def going(state: Search) -> Array:
        unfinished = (state.reached == state.tried) & (state.tried > tolerance)
        return unfinished | (state.tried == jnp.inf)

    signal = jnp.sqrt(jnp.mean((cost.data.observed * cost.data.inverse_std) ** 2))
    factor = jnp.clip(signal / _FIRST_SIGNAL_TO_NOISE, 1, _MOST_NOISE_FACTOR)
    one, never = jnp.ones((), dtype), jnp.full((), jnp.inf, dtype)
    zero, flat = jnp.int32(0), jnp.zeros(shape, dtype)
    start = Search(flat, zero, one, flat + 1, one, zero, never, never)
    if nearly_linear:
        return advance(start)
    start = start._replace(noise_factor=factor)
    if not options.blocky:
        energy = cost.regulariser.contrast**2 * options.samples
        weak = energy * jnp.maximum(signal, 1) < _WEAK
        steps = jnp.where(weak, jnp.minimum(max_steps, _WEAK_STEPS), -1)
        start = _quasi_newton(start, cost, options, tolerance, steps)
    return jax.lax.while_loop(going, advance, start)


def _quasi_newton(
    start: Search, cost: PostStackCost, options: Options, tolerance: Array, max_steps: Array
) -> Search:
    """The finished search, if L-BFGS on the whole trace converges; or else `start`."""
    shape, inverse = start.unknown.shape, _preconditioners.spectral_inverse(cost, options)

    def cost_and_gradient(x: Vector) -> tuple[Array, Vector]:
        value, gradient = _objective.value_and_gradient(x.reshape(shape), cost, options)
        return value, gradient.ravel()

    end = _lbfgs.minimise(
        cost_and_gradient,
        start.unknown.ravel(),
        preconditioner=lambda vector: inverse(vector.reshape(shape)).ravel(),
        tolerance=tolerance,
        max_steps=max_steps,
    )
    met = jnp.where(end.converged, tolerance, jnp.inf)
    unknown = jnp.where(end.converged, end.x.reshape(shape), start.unknown)
    return start._replace(unknown=unknown, steps=end.steps, tried=met, reached=met)


def differentiable(
    optimum: Periodic, ok: Bool[Array, ""], cost: PostStackCost, options: Options
) -> Periodic:
    """`optimum`, with the derivative that follows from the cost's gradient being zero there."""
    fixed = jax.lax.stop_gradient(cost)
    if options.blocky:
        inverse = _preconditioners.tridiagonal_inverse(optimum, fixed, options)
    else:
        inverse = _preconditioners.spectral_inverse(fixed, options)
    shape, flat = optimum.shape, optimum.ravel()
    return _implicit.minimum(
        _flat.hoist(lambda x: _objective.value(x.reshape(shape), cost, options), flat),
        flat,
        ok=ok,
        preconditioner=_flat.preconditioner_on_vectors(lambda *_: inverse, optimum, None),
    ).reshape(shape)


def _eased(unknown: Periodic, cost: PostStackCost, options: Options) -> Periodic:
    """Echoes from under strong reflectors are faint, and the full penalty would outweigh them.

    Rounded to a power of two, the factor is locally constant and needs no derivative.
    """
    if not (options.blocky and options.multiples):
        return jnp.ones_like(unknown)
    amplitude = jnp.maximum(_objective.transmission(unknown, cost, options), 2.0**-_MOST_HALVINGS)
    return jnp.exp2(jnp.round(jnp.log2(amplitude)))


def _next_window(state: Search, cost: PostStackCost, options: Options) -> Int[Array, ""]:
    """Go on until the reflectors that are not yet explained could make multiples of their own."""
    if not options.multiples:
        return jnp.int32(options.samples)
    unexplained = _objective.residual(state.unknown, cost, options) * cost.data.jump_std / 2
    r = unexplained / _objective.transmission(state.unknown, cost, options)
    ahead = jnp.arange(options.period)[None] >= state.window
    weak = jnp.cumsum(jnp.where(ahead, r**2, 0), axis=-1).max(axis=0) < _WINDOW_ENERGY
    growth = max(_LEAST_GROWTH, options.samples // _MOST_WINDOWS)
    return jnp.maximum(weak.sum(dtype=jnp.int32), state.window + growth)


class _Inner(NamedTuple):
    """How to solve for a step."""

    preconditioner: _preconditioners.Solve | None  # if it does not depend on the unknown
    cg_steps: Int[Array, ""]


def _propose(
    unknown: Periodic,
    damping: Float[Array, ""],
    cost: PostStackCost,
    options: Options,
    inner: _Inner,
) -> tuple[Vector, Float[Array, ""]]:
    """A Gauss-Newton step, damped by stiffening the penalty, and the fall in cost it predicts."""
    residual, push = jax.linearize(lambda x: _objective.residual(x, cost, options), unknown)
    pull = jax.linear_transpose(push, unknown)
    gradient = pull(residual)[0] + _objective.penalty_gradient(unknown, cost, options)
    of_jumps = _objective.jump_curvature(unknown, cost, damping)
    inverse = inner.preconditioner or _preconditioners.tridiagonal_inverse(
        unknown, cost, options, damping
    )

    def hessian(vector: Vector) -> Vector:
        step = vector.reshape(unknown.shape)
        penalty = _objective.penalty_curvature(step, of_jumps, cost, options, damping)
        return (pull(push(step))[0] + penalty).ravel()

    step = _cg.solve(
        hessian,
        -gradient.ravel(),
        tolerance=_CG_TOLERANCE,
        max_steps=inner.cg_steps,
        preconditioner=lambda vector: inverse(vector.reshape(unknown.shape)).ravel(),
    ).x
    return step, -0.5 * gradient.ravel() @ step
