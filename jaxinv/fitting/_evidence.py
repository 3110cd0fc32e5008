"""The choice among Gaussian priors by their evidence (empirical Bayes; MacKay 1992)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.core import _flat, _linalg
from jaxinv.fitting._end import End, final_weightings
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._terms import linearised_terms, row_count

# In −2 ln(evidence), on the scale of Kass and Raftery (1995). The widest prior within this of the
# best is taken.
WEAK_EVIDENCE = 2.0


def log_evidence(
    problem: Problem, end: End, precision: Callable[[Any], Float[Array, "n n"]], candidates: Any
) -> Float[Array, " candidates"]:
    """ln p(data | prior), up to a constant, for the problem linearised where a search ended.

    Each prior is normal about x = 0, with the inverse covariance `precision(candidate)` on the
    flattened x, nuisance unknowns included. It replaces all the problem's priors. `candidates` are
    stacked on a first axis. There is no derivative, and −∞ stands for what rounding has spoiled.
    """
    problem, x = problem._screened(), problem._flatten(end.x)
    weightings = final_weightings(problem, end)
    found, jacobian = linearised_terms(problem._with(priors=()), x, end.linearisation, weightings)
    rows = _flat.flatten(found.data)
    # Understated noise would otherwise count as evidence for a wide prior.
    variance = jnp.maximum(rows @ rows / sum(map(row_count, problem.data)), 1)
    jacobian = jacobian[: rows.size]
    normal, slope = jacobian.T @ jacobian / variance, rows @ jacobian / variance

    def of(candidate: Any) -> Array:
        prior = precision(candidate)
        factor, pull = _linalg.cholesky(normal + prior), prior @ x
        gain = _linalg.solve_triangular(factor, slope + pull, lower=True)
        narrowing = jnp.log(jnp.diag(factor) / jnp.diag(_linalg.cholesky(prior))).sum()
        return (gain @ gain - x @ pull) / 2 - narrowing

    evidence = jax.lax.stop_gradient(jax.lax.map(of, candidates))
    return jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf)


def weakest_weight(
    problem: Problem, end: End, index: int, weights: Float[Array, " candidates"]
) -> Int[Array, ""]:
    """Which of these factors on the rows of prior `index` is the least that the evidence allows."""
    x = problem._flatten(end.x)
    weightings = final_weightings(problem, end)
    found, jacobian = linearised_terms(problem, x, end.linearisation, weightings)
    sizes = np.cumsum([rows.size for rows in jax.tree.leaves(found)])
    grams = [part.T @ part for part in jnp.split(jnp.column_stack([jacobian, found.flat]), sizes)]
    surveys, rows = len(problem.data), _flat.flatten(found.data)
    of_data = sum(grams[:surveys]) / jnp.maximum(jnp.mean(rows**2), 1)
    weighed = grams.pop(surveys + index)

    def deviance(weight: Array) -> Array:
        prior = sum(grams[surveys:]) + weight**2 * weighed
        return integrated(prior + of_data) - integrated(prior)

    costs = jax.lax.map(deviance, weights)
    costs = jnp.where(jnp.isfinite(costs), costs, jnp.inf)
    return (
        jnp.where(costs <= costs.min() + WEAK_EVIDENCE, weights, jnp.inf).argmin().astype(jnp.int32)
    )


def integrated(gram: Float[Array, "n+1 n+1"]) -> Float[Array, ""]:
    """−2 ln ∫ exp(−½‖Jx + r‖²) dx, up to a constant, from the Gram matrix of [J r]."""
    # The last pivot is the least sum of squares, which may be zero.
    pivots = jnp.diagonal(_linalg.cholesky(gram.at[-1, -1].add(1)))
    return pivots[-1] ** 2 + 2 * jnp.log(pivots[:-1]).sum()
