"""The choice among Gaussian priors by their evidence (empirical Bayes; MacKay 1992)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core import _flat, _linalg
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._search import End, weightings_at, weights_of
from jaxinv.fitting._terms import linearised_terms, row_count


def log_evidence(
    problem: Problem, end: End, precision: Callable[[Any], Float[Array, "n n"]], candidates: Any
) -> Float[Array, " candidates"]:
    """ln p(data | prior), up to a constant, for the problem linearised where a search ended.

    Each prior is normal about x = 0, with the inverse covariance `precision(candidate)` on the
    flattened x, nuisance unknowns included. It replaces all the problem's priors. `candidates` are
    stacked on a first axis. There is no derivative, and −∞ stands for what rounding has spoiled.
    """
    problem, x = problem._screened(), problem._flatten(end.x)
    weightings = weightings_at(problem, x, end.linearisation.responses, weights_of(problem, end))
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
