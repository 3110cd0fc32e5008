"""The Marquardt loop, in Moré's trust-region form.

Each pass evaluates the trial point, accepts or rejects it, and proposes the next. The first trial
is the start, so the residual and its Jacobian appear once in the program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.core._flat import Vector
from jaxinv.core.marquardt import _lanes, _penalty, _step
from jaxinv.core.marquardt._problem import (
    Options,
    Point,
    Problem,
    evaluate,
    is_finite,
    nonzero,
    select,
)

Inputs = tuple[Problem, Options, Vector]


class State(NamedTuple):
    point: Point  # the best so far
    step: _step.Step
    penalty: Any
    stiffness: Vector  # the largest norm that each column of J has had
    radius: Array
    steps: Array  # trial points after the start
    afresh: Array  # the trial is the start of a round, with nothing to be compared to
    finite: Array  # false if the start could not be evaluated
    done: Array
    converged: Array


def search(problem: Problem, options: Options, start: Vector) -> State:
    """Iterate from `start`. No input may carry a derivative."""
    if options.bounds is not None:
        start = jnp.clip(start, *options.bounds)
    return _lanes.run(_lanes.Loop(_begin, _advance, _going), (problem, options, start))


def _begin(inputs: Inputs) -> State:
    problem, options, start = inputs
    zero, no = jnp.zeros((), start.dtype), jnp.bool_(False)
    blank = _blank_point(problem, options, start)
    return State(
        point=blank,
        step=_step.Step(start, zero, zero, zero),
        penalty=_penalty.initial(blank, options.penalty),
        stiffness=jnp.zeros_like(start),
        radius=zero,
        steps=jnp.int32(-1),
        afresh=~no,
        finite=no,
        done=no,
        converged=no,
    )


def _going(inputs: Inputs, state: State) -> Array:
    return ~state.done & (state.steps < inputs[1].max_steps)


def _blank_point(problem: Problem, options: Options, start: Vector) -> Point:
    zeros, unknowns = jnp.zeros_like(start), start.size
    factor = slack = normals = None
    if options.method == "dense":
        rows = jax.eval_shape(problem.residual, start).size
        factor = jnp.zeros((min(rows, unknowns + 1), unknowns + 1), start.dtype)
    if problem.constraints is not None:
        slack = jnp.zeros_like(jax.eval_shape(problem.constraints, start))
        normals = jnp.zeros((slack.size, unknowns), start.dtype)
    x = jnp.where(jnp.isfinite(start), start, 0)
    return Point(x, zeros[0], zeros, zeros, factor, slack, normals)


@jax.jit  # traced once, however many times `vmap` asks for the loop
def _advance(inputs: Inputs, state: State) -> State:
    problem, options, start = inputs
    eps = float(jnp.finfo(start.dtype).eps)
    trial = evaluate(problem, state.step.trial, options.method)
    finite = is_finite(trial)
    ratio = jnp.where(finite, _gain_ratio(options, state, trial), -1)
    accepted = finite & (state.afresh | (ratio > 1e-4))
    point = select(accepted, trial, state.point)

    # Remembering a column's norm keeps an unknown that loses its effect from running away.
    memory = jnp.where(point.columns > 0, point.columns / eps**0.5, jnp.inf)
    stiffness = jnp.clip(state.stiffness, point.columns, memory)
    scaling = _scaling(options, stiffness)
    penalty = state.penalty
    shifted = penalty is not None and options.penalty is None
    if shifted:
        penalty = _penalty.reweigh(point, penalty, stiffness, state.afresh)
    merit = _penalty.penalised(point, penalty)
    radius = jnp.where(
        state.afresh,
        _first_radius(options, merit, scaling),
        _next_radius(options, state, ratio),
    )
    walls = penalty and _penalty.walls(point, penalty)
    step = _step.propose(problem, options, merit, walls, scaling, radius)

    # Moving x by one rounding error changes the residual by about this much.
    rounding = eps * jnp.linalg.norm(merit.columns * (jnp.abs(point.x) + eps * jnp.abs(start)))
    negligible = options.tolerance * jnp.sqrt(merit.cost) + 2 * rounding
    settled = step.change <= negligible
    if options.schedule == "li":
        # A small step may only mean that the damping has yet to come down.
        settled &= ~accepted | (step.change == 0)
    free = ~_step.blocked(merit, options)
    close = (state.steps + 1 >= options.max_steps) & (
        step.predicted <= options.tolerance * merit.cost
    )
    stationary = _is_stationary(merit, free, stiffness, options)
    if options.method != "model":
        # An unknown near zero can take steps that are large to it, yet lost in the residual.
        unfelt = (trial.cost == state.point.cost) & (trial.gradient == state.point.gradient).all()
        settled |= unfelt & stationary & ~state.afresh
    converged = (settled | close) & stationary
    if options.gradient_tolerance is not None:
        converged = jnp.linalg.norm(merit.gradient * free) <= options.gradient_tolerance
        settled = converged | (step.trial == point.x).all()

    afresh = jnp.bool_(False)
    if shifted:
        gap = _penalty.gap(point, penalty)
        exact = gap <= 10 * negligible
        afresh = ~exact & (settled | (step.change <= 0.1 * gap))
        settled = (settled & exact) | (afresh & (penalty.rounds >= _penalty.MAX_ROUNDS))
        converged &= exact
        afresh &= ~settled
        penalty = select(afresh, _penalty.next_round(point, penalty), penalty)
        step = step._replace(trial=jnp.where(afresh, point.x, step.trial))

    started = state.finite | finite
    return State(
        point=point,
        step=step,
        penalty=penalty,
        stiffness=stiffness,
        radius=radius,
        steps=state.steps + 1,
        afresh=afresh,
        finite=started,
        done=settled | ~started,
        converged=converged & started,
    )


def _gain_ratio(options: Options, state: State, trial: Point) -> Array:
    """The fall in cost over the predicted fall; negative for a step that should not be taken."""
    old, new = (_penalty.penalised(point, state.penalty) for point in (state.point, trial))
    fall, predicted = old.cost - new.cost, state.step.predicted
    # Costs can only locate a minimum to half the digits. Once their difference is lost in
    # rounding, integrate the gradient along the step instead.
    size = jnp.sqrt(old.cost) * jnp.linalg.norm(old.columns * old.x)
    rounding = jnp.finfo(fall.dtype).eps * (1000 * old.cost + 30 * size)
    integral = -jnp.sum((old.gradient + new.gradient) * (new.x - old.x))
    if options.method == "model":
        integral = predicted
    fall = jnp.where(jnp.maximum(jnp.abs(fall), predicted) <= rounding, integral, fall)
    return jnp.where(predicted > 0, fall / predicted, -1)


def _scaling(options: Options, stiffness: Vector) -> Vector:
    if options.scale is not None:
        return 1 / options.scale
    if options.method == "cg" or options.schedule == "li":
        return jnp.ones_like(stiffness)
    return nonzero(stiffness)


def _first_radius(options: Options, point: Point, scaling: Vector) -> Array | float:
    if options.schedule == "li":
        return options.damping_factor / options.damping
    if options.method == "model":
        return 1 / options.damping
    if options.scale is not None:
        return point.x.size**0.5
    if options.method == "cg":
        return jnp.inf
    felt = jnp.where(point.columns > 0, scaling * point.x, 0)
    # A bolder first step more often leaves the start's basin.
    return 0.2 * nonzero(jnp.maximum(jnp.linalg.norm(felt), jnp.sqrt(point.cost)))


def _next_radius(options: Options, state: State, ratio: Array) -> Array:
    radius, length = state.radius, state.step.length
    if options.schedule == "li":
        grown = jnp.minimum(radius * options.damping_factor, jnp.finfo(radius.dtype).max)
        return jnp.where(ratio > 1e-4, grown, radius / options.damping_factor)
    if options.method == "model":
        # Nielsen's rule.
        factor = jnp.clip(1 - (2 * ratio - 1) ** 3, 1 / options.damping_factor, 2)
        grown = jnp.minimum(radius / factor, jnp.finfo(radius.dtype).max ** 0.5)
        return jnp.where(ratio > 1e-4, grown, radius / options.damping_factor)
    shrunk = jnp.where(ratio > -1, 0.5, 0.25).astype(radius.dtype) * jnp.minimum(radius, length)
    kept = jnp.where(ratio > 0.75, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(ratio > 0.25, kept, shrunk)


def _is_stationary(point: Point, free: Array, stiffness: Vector, options: Options) -> Array:
    """Whether steps died out at a minimum, and not at a wall of NaN or on a wrong Jacobian."""
    eps = float(jnp.finfo(point.x.dtype).eps)
    if options.method == "cg":
        norms = jnp.linalg.norm(stiffness) / stiffness.size**0.5
    else:
        norms = jnp.maximum(stiffness, point.columns)
    slope = jnp.max(jnp.abs(jnp.where(free, point.gradient, 0)) / nonzero(norms))
    # An unknown near zero says nothing of the size of the terms that cancel in the residual.
    size = jnp.linalg.norm(point.columns * jnp.maximum(jnp.abs(point.x), 1))
    loose = jnp.maximum(jnp.sqrt(options.tolerance), eps**0.25)
    return slope <= loose * jnp.sqrt(point.cost) + eps**0.7 * size
