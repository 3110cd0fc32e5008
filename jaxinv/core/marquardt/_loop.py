"""The Levenberg-Marquardt loop.

Each pass evaluates the trial point, accepts or rejects it, and proposes the next. The first trial
is the start, so the residual and its Jacobian appear once in the program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.core import _flat
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt import _lanes, _penalty
from jaxinv.core.marquardt._damping import ACCEPT_ABOVE, GROW_ABOVE, LiDamping, TrustRegion
from jaxinv.core.marquardt._methods import Dense, MatrixFree, OwnModel, Request
from jaxinv.core.marquardt._problem import (
    Point,
    Problem,
    Step,
    blocked,
    is_finite,
    nonzero,
    select,
)

Inputs = tuple[Problem, Vector]

# The next three are tuned on NIST's problems, from their own starts and from perturbed ones.
_CORRECTION_RADIUS = 0.1  # of the length of the step that is corrected
_CORRECTION_RECOVERS = 0.5  # of the fall in cost that the step missed, or it is not tried
_EVAPORATED = 1e-2  # of its norm, if no more is left of a column of J after one step

# Of √tolerance·‖r‖: far above what ends the search, yet with no effect on the cost at that level.
_PERTURBATION = 0.1
# Generous counts of the rounding errors in a sum of squares, and in each of its terms.
_ROUNDINGS_OF_SUM, _ROUNDINGS_OF_TERM = 1000, 30


class State(NamedTuple):
    point: Point  # the best so far
    step: Step
    penalty: Any
    column_scale: Vector  # the largest norm that each column of J has had
    limit: Array  # the radius or the damping
    steps: Array  # trial points after the start
    restart: Array  # the trial need not lower the cost, and the limit starts anew
    correcting: Array  # the trial corrects the last one, whose length and prediction `step` keeps
    gained: Array  # the gain ratio of that one, if it was accepted
    finite: Array  # false if the start could not be evaluated
    done: Array
    converged: Array


def search(problem: Problem, start: Vector) -> State:
    """Iterate from `start`. No input may carry a derivative."""
    if problem.bounds is not None:
        start = jnp.clip(start, *problem.bounds)
    return _lanes.run(_lanes.Loop(_begin, _advance, _going), (problem, start))


def _begin(inputs: Inputs) -> State:
    problem, start = inputs
    zero, no = jnp.zeros((), start.dtype), jnp.bool_(False)
    shapes = jax.eval_shape(_evaluate, problem, start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = blank._replace(x=jnp.where(jnp.isfinite(start), start, 0))
    return State(
        point=blank,
        step=Step(start, zero, zero, zero),
        penalty=_penalty.initial(blank, problem.fixed_penalty),
        column_scale=jnp.zeros_like(start),
        limit=zero,
        steps=jnp.int32(-1),
        restart=~no,
        correcting=no,
        gained=zero,
        finite=no,
        done=no,
        converged=no,
    )


def _going(inputs: Inputs, state: State) -> Array:
    return ~state.done & (state.steps < inputs[0].max_steps)


@jax.jit
def _evaluate(problem: Problem, x: Vector) -> Point:
    point = problem.method.evaluate(x)
    if problem.constraints is None:
        return point
    slack, normals = _flat.with_jacobian(problem.constraints, x)
    return point._replace(slack=slack, normals=normals)


@jax.jit  # traced once, however many times `vmap` asks for the loop
def _advance(inputs: Inputs, state: State) -> State:
    problem, start = inputs
    eps = float(jnp.finfo(start.dtype).eps)
    trial = _evaluate(problem, state.step.trial)
    finite = is_finite(trial)
    gain = jnp.where(finite, _gain_ratio(problem, state, trial), -1)
    level = trial.cost <= state.point.cost * (1 + jnp.sqrt(jnp.maximum(problem.tolerance, eps)))
    accepted = finite & (~state.finite | (state.restart & level) | (gain > ACCEPT_ABOVE))
    point = select(accepted, trial, state.point)
    gain = jnp.where(state.gained > 0, state.gained + jnp.maximum(gain, 0), gain)

    # Remembering a column's norm keeps an unknown that loses its effect from running away.
    memory = jnp.where(point.columns > 0, point.columns / eps**0.5, jnp.inf)
    column_scale = jnp.clip(state.column_scale, point.columns, memory)
    scaling = nonzero(column_scale) if problem.scale is None else 1 / problem.scale
    penalty = state.penalty
    augmented = penalty is not None and problem.fixed_penalty is None
    if augmented:
        penalty = _penalty.reweigh(point, penalty, column_scale, state.restart)
    merit = _penalty.penalised(point, penalty)
    limit = jnp.where(
        state.restart,
        problem.rule.first(merit, scaling),
        problem.rule.next(state.limit, state.step.length, gain),
    )

    perturbation = _perturbation(problem, state, merit)
    request = Request(
        merit, penalty and _penalty.rows(point, penalty), scaling, limit, perturbation
    )
    correcting = jnp.bool_(False)
    if _corrects(problem):
        radius = _CORRECTION_RADIUS * state.step.length
        correcting = finite & (gain < GROW_ABOVE) & ~state.restart & ~state.correcting
        correcting &= _can_be_corrected(problem, state, trial, scaling, radius)
        origin, radius = select(correcting, (trial, radius), (merit, limit))
        request = request._replace(point=origin, limit=radius)
    step = problem.method.propose(problem, request)
    if _corrects(problem):
        corrected = state.step._replace(trial=step.trial), state.limit
        step, limit = select(correcting, corrected, (step, limit))

    # Moving x by one rounding error changes the residual by about this much.
    rounding = eps * jnp.linalg.norm(merit.columns * (jnp.abs(point.x) + eps * jnp.abs(start)))
    negligible = problem.tolerance * jnp.sqrt(merit.cost) + 2 * rounding
    settled = step.change <= negligible
    if isinstance(problem.rule, LiDamping):
        # A small step may only mean that the damping has yet to come down.
        settled &= ~accepted | (step.change == 0)
    last = state.steps + 1 >= problem.max_steps
    close = last & (step.change**2 <= problem.tolerance * merit.cost)
    free = ~blocked(merit, problem.bounds)
    stationary = _is_stationary(problem, merit, free, column_scale)
    if not isinstance(problem.method, OwnModel):
        # An unknown near zero can take steps that are large to it, yet lost in the residual.
        same = (trial.cost == state.point.cost) & (trial.gradient == state.point.gradient).all()
        settled |= same & stationary & ~state.restart
    settled &= ~correcting
    converged = (settled | close) & stationary
    if problem.gradient_tolerance is not None:
        converged = jnp.linalg.norm(merit.gradient * free) <= problem.gradient_tolerance
        settled = converged | (step.trial == point.x).all()

    # From a stationary start the step is the perturbation alone, and may well go uphill.
    restart = (perturbation > 0) & (step.predicted <= 4 * perturbation**2)
    if augmented:
        gap = _penalty.gap(point, penalty)
        exact = gap <= _penalty.EXACT * negligible
        new_multipliers = ~exact & (settled | (step.change <= _penalty.INEXACT_ROUND * gap))
        settled = (settled & exact) | (new_multipliers & (penalty.rounds >= _penalty.MAX_ROUNDS))
        converged &= exact
        new_multipliers &= ~settled
        penalty = select(new_multipliers, _penalty.next_round(point, penalty), penalty)
        step = step._replace(trial=jnp.where(new_multipliers, point.x, step.trial))
        restart |= new_multipliers

    started = state.finite | finite
    return State(
        point=point,
        step=step,
        penalty=penalty,
        column_scale=column_scale,
        limit=limit,
        steps=state.steps + 1,
        restart=restart,
        correcting=correcting,
        gained=jnp.where(correcting & accepted, gain, 0),
        finite=started,
        done=settled | ~started,
        converged=converged & started,
    )


def _gain_ratio(problem: Problem, state: State, trial: Point) -> Array:
    """The fall in cost over the predicted fall; negative for a step that should not be taken."""
    old, new = (_penalty.penalised(point, state.penalty) for point in (state.point, trial))
    fall, predicted = old.cost - new.cost, state.step.predicted
    # Costs can only locate a minimum to half the digits. Once their difference is lost in
    # rounding, integrate the gradient along the step instead.
    integral = -jnp.sum((old.gradient + new.gradient) * (new.x - old.x))
    if isinstance(problem.method, OwnModel):
        integral = predicted
    lost = jnp.maximum(jnp.abs(fall), predicted) <= _cost_rounding(old)
    gain = jnp.where(predicted > 0, jnp.where(lost, integral, fall) / predicted, -1)
    if _corrects(problem) and problem.scale is None:
        gain = jnp.where(_evaporates(old, new), jnp.minimum(gain, 0), gain)
    return gain


def _cost_rounding(point: Point) -> Array:
    size = jnp.sqrt(point.cost) * jnp.linalg.norm(point.columns * point.x)
    eps = jnp.finfo(size.dtype).eps
    return eps * (_ROUNDINGS_OF_SUM * point.cost + _ROUNDINGS_OF_TERM * size)


def _evaporates(old: Point, new: Point) -> Array:
    """Whether an unknown leaps onto a plateau, as a decay rate can, with no way back from there."""
    left = _EVAPORATED * jnp.sqrt(jnp.minimum(new.cost / old.cost, 1))
    return ((new.columns < left * old.columns) & (jnp.abs(new.x) > 2 * jnp.abs(old.x))).any()


def _corrects(problem: Problem) -> bool:
    """Whether a poor step gets a second-order correction before it is judged.

    A long step along a curved valley ends up its side. A short one from there returns to the floor,
    and if the two together are good the radius can grow. Unlike geodesic acceleration, this needs
    no second derivative.
    """
    plain = isinstance(problem.method, Dense) and problem.constraints is None
    return plain and isinstance(problem.rule, TrustRegion)


def _can_be_corrected(
    problem: Problem, state: State, trial: Point, scaling: Vector, radius: Array
) -> Array:
    """Whether steepest descent from `trial`, within `radius`, would make up enough of the loss."""
    gradient = jnp.where(blocked(trial, problem.bounds), 0, trial.gradient / scaling)
    squared = jnp.sum(gradient**2)
    curvature = jnp.sum(jnp.sum(trial.matrix[:, :-1] * (gradient / scaling)[None], axis=1) ** 2)
    stride = jnp.minimum(squared / curvature, radius / jnp.sqrt(squared))
    missed = trial.cost - state.point.cost + state.step.predicted
    measurable = state.step.predicted > _cost_rounding(state.point)
    return measurable & (
        stride * (2 * squared - stride * curvature) > _CORRECTION_RECOVERS * missed
    )


def _perturbation(problem: Problem, state: State, point: Point) -> Array:
    """How much to perturb the residual for the first step, so that a saddle cannot hold the search.

    Only a symmetric start leads to a saddle, and once off the symmetry the steps lead away.
    """
    if isinstance(problem.method, OwnModel) or isinstance(problem.rule, LiDamping):
        return jnp.zeros_like(point.cost)
    tolerance = jnp.maximum(problem.tolerance, jnp.finfo(point.cost.dtype).eps)
    return jnp.where(state.steps < 0, _PERTURBATION * jnp.sqrt(tolerance * point.cost), 0)


def _is_stationary(problem: Problem, point: Point, free: Array, column_scale: Vector) -> Array:
    """Whether steps died out at a minimum, and not at an edge of NaN or on a wrong Jacobian."""
    eps = float(jnp.finfo(point.x.dtype).eps)
    if isinstance(problem.method, MatrixFree):
        norms = jnp.linalg.norm(column_scale) / column_scale.size**0.5
    else:
        norms = jnp.maximum(column_scale, point.columns)
    slope = jnp.max(jnp.abs(jnp.where(free, point.gradient, 0)) / nonzero(norms))
    # An unknown near zero says nothing of the size of the terms that cancel in the residual.
    size = jnp.linalg.norm(point.columns * jnp.maximum(jnp.abs(point.x), 1))
    loose = jnp.maximum(jnp.sqrt(problem.tolerance), eps**0.25)
    return slope <= loose * jnp.sqrt(point.cost) + eps**0.7 * size
