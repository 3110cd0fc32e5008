"""The search for the MAP model. Nothing here has a derivative.

Continuation, the estimation of unknown noise and the search for blunders each repeat one
minimisation with other weights. They share one loop, so the forward models are compiled once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import _covariance, _flat
from jaxinv.core._failure import select
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._model import Minimum, least_squares
from jaxinv.core.result import Status
from jaxinv.fitting import _blunders, _trust
from jaxinv.fitting._blunders import Flags, Weights
from jaxinv.fitting._end import (
    End,
    blank_end,
    data_rows,
    evaluate,
    weightings_at,
    weights_of,
    without_derivative,
    without_fixed,
)
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._terms import (
    Linearisation,
    Weighting,
    deviance,
    linearise,
    linearised_terms,
    respond,
    rounding,
    row_count,
    signal_to_noise,
    terms,
)

_ROUGH_TOLERANCE = 1e-3  # of a minimisation that only leads to the next
_FIRST_LEVEL = 0.01  # of unknown noise, as a share of the data's rms
# Blunders are sought if a datum has this share of the threshold, since they mask one another.
_SUSPICIOUS = 0.65
_SOFT_ROUNDS = 5  # with Cauchy's weights, before any datum is named
_MOST_ROUNDS = 30


class Options(NamedTuple):
    method: str
    tolerance: Any
    max_steps: Any
    preconditioner: Callable | None
    cg_steps: Any
    blunders: Any = True
    first_damping: Any = None
    suspects: tuple[Flags, ...] | None = None


def search(
    problem: Problem,
    x: Any = None,
    *,
    method: str = "dense",
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 200,
    preconditioner: Callable | None = None,
    cg_steps: ArrayLike = 200,
    blunders: ArrayLike = True,
    first_damping: Array | None = None,
    suspects: tuple[Flags, ...] | None = None,
) -> End:
    """Minimise from `x`, or from the problem's start. `max_steps` holds for each minimisation.

    `blunders`, which may be traced, says whether robust noise is to look for any. If there are
    `suspects`, it begins without them, and takes back those that the rest bear out.
    `first_damping` is that of `least_squares`; a close start wants less than the default.
    """
    problem = problem._screened()
    vector = problem._flatten(problem.start if x is None else x)
    if tolerance is None:
        tolerance = default_tolerance(vector.dtype)
    max_steps = jnp.where(problem.status == Status.OK.value, max_steps, 0)
    options = Options(
        method, tolerance, max_steps, preconditioner, cg_steps, blunders, first_damping, suspects
    )
    return without_derivative(partial(_with_restarts, problem, options), vector)


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-12 if dtype == jnp.float64 else 1e-5


def descend(
    problem: Problem,
    options: Options,
    start: Vector,
    weightings: Sequence[Weighting] | None,
    *,
    form: str = "search",
    offset: Any = 0,
) -> Minimum:
    """One minimisation of ‖rows − offset‖². Its `aux` is the `Linearisation` at the end."""

    def rows(vector: Vector) -> Vector:
        return terms(problem, vector, respond(problem, vector), weightings, form=form).flat - offset

    def with_jacobian(vector: Vector) -> tuple[Vector, Array, Linearisation]:
        local = linearise(problem, vector)
        found, jacobian = linearised_terms(problem, vector, local, weightings, form=form)
        return found.flat - offset, jacobian, local

    matrix_free = options.method == "cg"
    minimum = least_squares(
        rows if matrix_free else with_jacobian,
        start,
        method=options.method,
        bounds=problem._bounds,
        scale=None if options.preconditioner else problem._scale,
        tolerance=options.tolerance,
        max_steps=options.max_steps,
        preconditioner=on_vectors(problem, options.preconditioner),
        cg_steps=options.cg_steps,
        first_damping=options.first_damping,
    )
    return minimum._replace(aux=evaluate(problem, minimum.x, "cg")) if matrix_free else minimum


def on_vectors(problem: Problem, preconditioner: Callable | None) -> Any:
    if preconditioner is None:
        return None
    return _flat.preconditioner_on_vectors(lambda x, _: preconditioner(x), problem.start, None)


def _with_restarts(problem: Problem, options: Options, start: Vector) -> End:
    if not problem.restarts:
        return _in_rounds(problem, options, start)
    steps = np.random.default_rng(0).standard_normal((1 + problem.restarts, start.size))
    steps[0] = 0
    assert problem._scale is not None
    starts = start[None] + steps.astype(start.dtype) * problem._scale[None]

    def attempt(state: tuple[Array, End, Array]) -> tuple[Array, End, Array]:
        index, best, _ = state
        end = _in_rounds(problem, options, starts[index])
        best = select((index == 0) | (end.cost < best.cost), end, best)
        best = best._replace(steps=state[1].steps + end.steps)
        return index + 1, best, _misses(problem, best) & (options.max_steps > 0)

    first = (jnp.int32(0), blank_end(problem, start, options.method), jnp.bool_(True))
    return jax.lax.while_loop(lambda s: s[2] & (s[0] < len(starts)), attempt, first)[1]


def _misses(problem: Problem, end: End) -> Bool[Array, ""]:
    """Whether the misfit is too large, or cannot be judged because the noise is unknown."""
    missed = ~end.finite
    for data, (rows, _) in zip(problem.data, data_rows(problem, end), strict=True):
        missed |= _trust.too_large(jnp.sum(rows**2), row_count(data), 1.0)
        missed |= False if data.noise._is_estimated is None else data.noise._is_estimated
    return missed


class _Round(NamedTuple):
    number: Int[Array, ""]  # negative during the continuation, and 0 for the plain fit
    start: Vector
    plain: Vector  # the optimum in which every datum has its full weight
    weights: tuple[Weights | None, ...]
    weightings: tuple[Weighting, ...]
    end: End
    done: Bool[Array, ""]


def _in_rounds(problem: Problem, options: Options, start: Vector) -> End:
    dtype, surveys = start.dtype, problem.data
    robust = any(data.noise.robust for data in surveys)
    # The level of unknown noise moves the optimum only if it is weighed against something.
    weighed = len(surveys) > 1 or bool(problem.priors or surveys[0]._spreads)
    estimated = weighed and any(data.noise._is_estimated is not None for data in surveys)
    factors = jnp.append(problem.continuation.astype(dtype), 1)

    def advance(state: _Round) -> _Round:
        factor = factors[jnp.minimum(state.number, 0) - 1]
        soft = robust & (state.number > 0) & (state.number <= _SOFT_ROUNDS)
        rough = jnp.maximum(options.tolerance, _ROUGH_TOLERANCE)
        tolerance = jnp.where((state.number < 0) | soft, rough, options.tolerance)
        inflated = [each._replace(level=factor * each.level) for each in state.weightings]
        minimum = descend(problem, options._replace(tolerance=tolerance), state.start, inflated)
        return _next_round(problem, state, minimum, start, options.blunders, estimated)

    blank = blank_end(problem, start, options.method)
    blank = blank._replace(outliers=options.suspects or blank.outliers)
    weights = weights_of(problem, blank)
    weightings = tuple(
        each._replace(level=_first_level(data, dtype))
        for data, each in zip(
            surveys,
            weightings_at(problem, start, blank.linearisation.responses, weights),
            strict=True,
        )
    )
    index, no = jnp.int32(-problem.continuation.size), jnp.bool_(False)
    if options.suspects is not None:
        index = jnp.where(_flat.flatten(options.suspects).any(), _SOFT_ROUNDS + 1, index)
    first = _Round(index, start, start, weights, weightings, blank, no)
    if not (robust or estimated or problem.continuation.size):
        return advance(first).end
    return jax.lax.while_loop(lambda state: ~state.done, advance, first).end


def _first_level(data: Any, dtype: np.dtype) -> Float[Array, ""]:
    if data.noise._is_estimated is None:
        return jnp.ones((), dtype)
    return jnp.where(data.noise._is_estimated, _FIRST_LEVEL * signal_to_noise(data), 1).astype(
        dtype
    )


def _next_round(
    problem: Problem, state: _Round, minimum: Minimum, first: Vector, blunders: Any, estimated: bool
) -> _Round:
    vector, local, index = minimum.x, minimum.aux, state.number
    weights, weightings, end, start = state.weights, state.weightings, state.end, vector
    cost, following, settled = minimum.cost, index + 1, index >= 0
    plain = jnp.where(index <= 0, vector, state.plain)

    if any(data.noise._is_estimated is not None for data in problem.data):
        weightings = weightings_at(problem, vector, local.responses, weights)
        found = terms(problem, vector, local.responses, weightings)
        cost = jnp.sum(found._replace(data=()).flat ** 2)
        for data, rows, new, old in zip(
            problem.data, found.data, weightings, state.weightings, strict=True
        ):
            cost += deviance(data, jnp.sum((new.level * rows) ** 2))
            if estimated:
                allowed = jnp.finfo(cost.dtype).eps ** 0.6 * new.level + 10 * rounding(data)
                settled &= (jnp.abs(new.level - old.level) < allowed) | ~minimum.converged

    if any(data.noise.robust for data in problem.data):
        scoring = partial(_scores, problem, vector, local, weights, weightings)
        one = jnp.ones((), vector.dtype)
        blameless = [None if w is None else _blunders.Scores(0 * w, one) for w in weights]
        scores = (
            scoring() if blunders is True else jax.lax.cond(blunders, scoring, lambda: blameless)
        )
        present = [each for each in scores if each is not None]
        suspicious = jnp.stack(
            [
                (s.distance > _SUSPICIOUS * _blunders.threshold(s.distance.size)).any()
                for s in present
            ]
        ).any()
        following = jnp.where((index == 0) & ~suspicious, _SOFT_ROUNDS + 1, following)
        soft = following <= _SOFT_ROUNDS
        named = tuple(
            s.outliers if s else flags for s, flags in zip(scores, end.outliers, strict=True)
        )
        same = (_flat.flatten(named) == _flat.flatten(end.outliers)).all()
        settled &= ~soft & same & ((index == 0) | (index > _SOFT_ROUNDS))
        cost += sum(each.cost for each in present)
        # Blunders may have led the plain fit astray. If there are none, it is the answer.
        start = jnp.where((index == 0) & soft, first, vector)
        start = jnp.where((index == _SOFT_ROUNDS) & ~_flat.flatten(named).any(), plain, start)
        update = (index >= 0) & (index < _MOST_ROUNDS)
        new_weights = tuple(s and jnp.where(soft, s.soft_weights, s.hard_weights) for s in scores)
        weights = select(update, new_weights, weights)
        end = end._replace(outliers=select(update & ~soft, named, end.outliers))
        weightings = weightings_at(problem, vector, local.responses, weights)

    end = end._replace(
        x=problem._unflatten(vector),
        cost=jnp.where(minimum.finite, cost, jnp.inf),
        steps=end.steps + minimum.steps,
        converged=minimum.converged & (settled | (not estimated)),
        finite=minimum.finite,
        linearisation=local,
    )
    done = settled | (index >= _MOST_ROUNDS) | ~minimum.finite | (problem.status != Status.OK.value)
    return _Round(following, start, plain, weights, weightings, end, done)


def _scores(
    problem: Problem,
    vector: Vector,
    local: Linearisation,
    weights: Sequence[Weights | None],
    weightings: Sequence[Weighting],
) -> list[_blunders.Scores | None]:
    if local.jacobians is None:
        found = terms(problem, vector, local.responses, weightings)
        influence = jnp.zeros((found.flat.size, 0), vector.dtype)
    else:
        found, jacobian = linearised_terms(problem, vector, local, weightings, form="covariance")
        jacobian = without_fixed(problem, jacobian)
        influence = jacobian @ _covariance.root(jacobian)[0]
    parts = jnp.split(influence, np.cumsum([rows.size for rows in found.data]))
    return [
        None if w is None else _blunders.score(data.noise, data.observed, w, rows, part)
        for data, w, rows, part in zip(problem.data, weights, found.data, parts, strict=False)
    ]
