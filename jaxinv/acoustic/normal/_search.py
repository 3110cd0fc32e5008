"""Gauss-Newton steps over a growing time window, without a stored Jacobian.

A sample depends only on the medium above it. So once the top is fitted, its multiples are known,
and what is left just below is nearly linear in the next reflectors. Very clean data make
the cost's valleys narrow, so they are first fitted as if noisier, and then ever more closely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.normal import _approximate, _objective
from jaxinv.acoustic.normal._problem import Options, Problem, Ring
from jaxinv.core import _cg, _flat, _implicit
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._model import minimise

_WINDOW_ENERGY = 0.1  # the Σr² of the reflectors that each window adds
_LEAST_GROWTH = 16  # samples
_MOST_WINDOWS = 48
_STEPS_A_WINDOW = 4
_FIRST_SIGNAL_TO_NOISE = 70.0
_TIGHTENING = 5.0
_MOST_SLACK = 1e12
_MOST_HALVINGS = 3  # of the blocky penalty
_CG_TOLERANCE = 0.1
_CG_STEPS = 100
_CG_STEPS_IN_A_WINDOW = 20


class Search(NamedTuple):
    unknown: Ring
    window: Int[Array, ""]  # the samples fitted so far
    slack: Float[Array, ""]  # the factor by which the noise is overstated
    relief: Ring  # the factor on the blocky penalty of each jump
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def search(
    problem: Problem, options: Options, tolerance: Float[Array, ""], max_steps: Int[Array, ""]
) -> Search:
    """Minimise the cost, starting from the prior. The answer has no derivative."""
    problem, tolerance = jax.lax.stop_gradient((problem, tolerance))
    shape, dtype = problem.data.shape, problem.data.dtype
    nearly_linear = not (options.multiples or options.blocky)

    def advance(state: Search) -> Search:
        window = _next_window(state, problem, options)
        whole = window >= options.samples
        slack = jnp.where(state.window >= options.samples, state.slack / _TIGHTENING, state.slack)
        last = whole & (slack <= 1)
        slack = jnp.maximum(slack, 1)
        inside = jnp.arange(options.ring)[None] < window
        relief = _relief(state.unknown, problem, options)
        part = problem._replace(
            weights=jnp.where(inside, problem.weights / slack, 0),
            resolution=problem.resolution * slack,
            jump_weights=problem.jump_weights * relief,
        )
        spectral = None if options.blocky else _approximate.spectral_inverse(part, options)
        cg_steps = jnp.where(whole, _CG_STEPS, _CG_STEPS_IN_A_WINDOW)
        end = minimise(
            lambda x: _objective.cost(x.reshape(shape), part, options),
            lambda x, damping: _propose(
                x.reshape(shape), damping, cg_steps, part, options, spectral
            ),
            state.unknown.ravel(),
            damping=1e-6 if nearly_linear else jnp.maximum(state.damping, 1),
            tolerance=jnp.where(last, tolerance, jnp.where(whole, 1e-4, 1e-2)),
            max_steps=jnp.where(whole, max_steps, _STEPS_A_WINDOW),
        )
        steps = state.steps + end.steps
        unknown = end.x.reshape(shape)
        return Search(unknown, window, slack, relief, end.damping, steps, end.converged)

    one, zero = jnp.ones((), dtype), jnp.int32(0)
    start = Search(
        jnp.zeros(shape, dtype), zero, one, jnp.ones(shape, dtype), one, zero, jnp.bool_(False)
    )
    if nearly_linear:
        return advance(start)
    loudness = jnp.sqrt(jnp.mean((problem.data * problem.weights) ** 2))
    return jax.lax.while_loop(
        lambda state: (state.window < options.samples) | (state.slack > 1),
        advance,
        start._replace(slack=jnp.clip(loudness / _FIRST_SIGNAL_TO_NOISE, 1, _MOST_SLACK)),
    )


def differentiable(optimum: Ring, ok: Bool[Array, ""], problem: Problem, options: Options) -> Ring:
    """`optimum`, with the derivative that follows from the cost's gradient being zero there."""
    fixed = jax.lax.stop_gradient(problem)
    if options.blocky:
        inverse = _approximate.tridiagonal_inverse(optimum, fixed, options)
    else:
        inverse = _approximate.spectral_inverse(fixed, options)
    shape, flat = optimum.shape, optimum.ravel()
    return _implicit.minimum(
        _flat.hoist(lambda x: _objective.cost(x.reshape(shape), problem, options), flat),
        flat,
        ok=ok,
        preconditioner=_flat.preconditioner_on_vectors(lambda *_: inverse, optimum, None),
    ).reshape(shape)


def _relief(unknown: Ring, problem: Problem, options: Options) -> Ring:
    """Echoes from under strong reflectors are faint, and the full penalty would outweigh them.

    Rounded to a power of two, the factor is locally constant and needs no derivative.
    """
    if not (options.blocky and options.multiples):
        return jnp.ones_like(unknown)
    heard = jnp.maximum(_approximate.transmission(unknown, problem, options), 2.0**-_MOST_HALVINGS)
    return jnp.exp2(jnp.round(jnp.log2(heard)))


def _next_window(state: Search, problem: Problem, options: Options) -> Int[Array, ""]:
    """Go on until the reflectors that are not yet explained could make multiples of their own."""
    if not options.multiples:
        return jnp.int32(options.samples)
    unexplained = _objective.residual(state.unknown, problem, options) * problem.resolution / 2
    r = unexplained / _approximate.transmission(state.unknown, problem, options)
    ahead = jnp.arange(options.ring)[None] >= state.window
    weak = jnp.cumsum(jnp.where(ahead, r**2, 0), axis=-1).max(axis=0) < _WINDOW_ENERGY
    growth = max(_LEAST_GROWTH, options.samples // _MOST_WINDOWS)
    return jnp.maximum(weak.sum(dtype=jnp.int32), state.window + growth)


def _propose(
    unknown: Ring,
    damping: Float[Array, ""],
    cg_steps: Int[Array, ""],
    problem: Problem,
    options: Options,
    spectral: _approximate.Solve | None,
) -> tuple[Vector, Float[Array, ""]]:
    """A Gauss-Newton step, damped by stiffening the penalty, and the fall in cost it predicts."""
    residual, push = jax.linearize(lambda x: _objective.residual(x, problem, options), unknown)
    pull = jax.linear_transpose(push, unknown)
    gradient = pull(residual)[0] + _objective.penalty_gradient(unknown, problem, options)
    links = _objective.jump_curvature(unknown, problem, damping)
    inverse = spectral or _approximate.tridiagonal_inverse(unknown, problem, options, damping)

    def hessian(vector: Vector) -> Vector:
        step = vector.reshape(unknown.shape)
        held = _objective.penalty_curvature(step, links, problem, options, damping)
        return (pull(push(step))[0] + held).ravel()

    step = _cg.solve(
        hessian,
        -gradient.ravel(),
        tolerance=_CG_TOLERANCE,
        max_steps=cg_steps,
        preconditioner=lambda vector: inverse(vector.reshape(unknown.shape)).ravel(),
    ).x
    return step, -0.5 * gradient.ravel() @ step
