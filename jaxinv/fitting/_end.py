"""Where a search ended, and the weights and rows of the data there."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import _flat
from jaxinv.core._flat import Vector
from jaxinv.fitting import _blunders
from jaxinv.fitting._blunders import Flags, Weights
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._terms import (
    Linearisation,
    Weighting,
    level,
    linearise,
    respond,
    terms,
)


class End(NamedTuple):
    """Where a search ended."""

    x: Any
    cost: Float[Array, ""]  # twice the negative log-density, for comparing searches
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    finite: Bool[Array, ""]  # false if the start could not be evaluated
    outliers: tuple[Flags, ...]
    linearisation: Linearisation

    @classmethod
    def at(
        cls,
        problem: Problem,
        x: Any,
        *,
        converged: ArrayLike = True,
        steps: ArrayLike = 0,
        method: str = "dense",
        blank: bool = False,
    ) -> "End":
        """For an optimum found in another way. A `blank` one only has the right shapes."""
        problem, vector = problem._screened(), problem._flatten(x)
        if blank:
            return blank_end(problem, vector, method)

        def evaluated(vector: Vector) -> End:
            local = evaluate(problem, vector, method)
            found = terms(problem, vector, local.responses)
            outliers = tuple(
                _blunders.at_a_point(data.noise, data.observed, rows / level(data, rows)).outliers
                if data.noise.robust
                else jnp.zeros(data.observed.shape, bool)
                for data, rows in zip(problem.data, found.data, strict=True)
            )
            cost = jnp.sum(found.flat**2)
            done = jnp.asarray(steps, jnp.int32), jnp.asarray(converged), jnp.isfinite(cost)
            return End(problem._unflatten(vector), cost, *done, outliers, local)

        return without_derivative(evaluated, vector)


def without_derivative(function: Callable[[Vector], End], vector: Vector) -> End:
    hoisted, vector = jax.lax.stop_gradient((_flat.hoist(function, vector), vector))
    return hoisted(vector)


def evaluate(problem: Problem, vector: Vector, method: str) -> Linearisation:
    if method == "cg":
        return Linearisation(respond(problem, vector), None)
    return linearise(problem, vector)


def blank_end(problem: Problem, vector: Vector, method: str) -> End:
    sizes = [_flat.flatten(data.observed).size for data in problem.data]
    responses = tuple(jnp.zeros(size, vector.dtype) for size in sizes)
    jacobians = tuple(jnp.zeros((size, vector.size), vector.dtype) for size in sizes)
    no = jnp.bool_(False)
    return End(
        x=problem._unflatten(vector),
        cost=jnp.full((), jnp.inf, vector.dtype),
        steps=jnp.int32(0),
        converged=no,
        finite=no,
        outliers=tuple(jnp.zeros(data.observed.shape, bool) for data in problem.data),
        linearisation=Linearisation(responses, None if method == "cg" else jacobians),
    )


def weightings_at(
    problem: Problem, vector: Vector, responses: Any, weights: Sequence[Weights | None]
) -> tuple[Weighting, ...]:
    """For these weights of the data, with unknown noise at its most likely level."""
    mixed = [
        Weighting(1.0, None if w is None else _blunders.mixing(data.noise, data.observed, w))
        for data, w in zip(problem.data, weights, strict=True)
    ]
    if all(data.noise._is_estimated is None for data in problem.data):
        return tuple(Weighting(jnp.ones((), vector.dtype), each.mixed) for each in mixed)
    found = terms(problem._with(priors=()), vector, responses, mixed)
    return tuple(
        Weighting(level(data, rows), each.mixed)
        for data, rows, each in zip(problem.data, found.data, mixed, strict=True)
    )


def weights_of(problem: Problem, end: End) -> tuple[Weights | None, ...]:
    return tuple(
        _blunders.weights_of(flags, end.cost.dtype) if data.noise.robust else None
        for data, flags in zip(problem.data, end.outliers, strict=True)
    )


def final_weightings(problem: Problem, end: End) -> tuple[Weighting, ...]:
    """Without the blunders that the search named, and with the noise that it found."""
    responses, weights = end.linearisation.responses, weights_of(problem, end)
    return weightings_at(problem, problem._flatten(end.x), responses, weights)


def data_rows(problem: Problem, end: End) -> list[tuple[Array, Float[Array, ""]]]:
    """Each survey's rows, without blunders, and the factor on its noise that they are scaled by."""
    vector, responses = problem._flatten(end.x), end.linearisation.responses
    weightings = final_weightings(problem, end)
    found = terms(problem._with(priors=()), vector, responses, weightings)
    return [(rows, each.level) for rows, each in zip(found.data, weightings, strict=True)]


def without_fixed(problem: Problem, jacobian: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    """With zero columns for the unknowns that equal bounds fix."""
    bounds = problem._bounds
    return jacobian if bounds is None else jnp.where((bounds[0] == bounds[1])[None], 0, jacobian)
