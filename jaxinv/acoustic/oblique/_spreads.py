"""The spreads of the priors, chosen by the evidence of the linearised problem (MacKay 1992).

Without a background, noise gets into what the data barely determine. Without beds, the layers
mimic them. The choice is from fixed ladders, and has no derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.acoustic.oblique._problem import BACKGROUND, Inputs, Spreads, background_precision
from jaxinv.core import _flat
from jaxinv.fitting._end import End
from jaxinv.fitting._evidence import WEAK_EVIDENCE, integrated
from jaxinv.fitting._terms import linearised_terms

WIDEST, _NO_BEDS = 1.0, 1e-6
_LADDERS = Spreads(
    prior_std=(0.04, 0.08, 0.16, 0.32, WIDEST), bed_std=(_NO_BEDS, 0.01, 0.02, 0.04, 0.08)
)
# The search begins with beds, since layers that have come to mimic them hide the evidence for them.
_USUAL = Spreads(prior_std=0.08, bed_std=0.04)
# What beds in a blocky medium need, in −2 ln(evidence).
_STRONG_EVIDENCE = 8.0


def first_spreads(inputs: Inputs) -> Spreads:
    """Those stated, or else what the search begins with."""
    spreads = Spreads(*(u if s is None else s for s, u in zip(inputs.stated, _USUAL, strict=True)))
    if inputs.options.beds == 1:
        spreads = spreads._replace(bed_std=0.0)
    return Spreads(*(jnp.asarray(each, inputs.traces.dtype) for each in spreads))


def is_open(inputs: Inputs) -> Spreads:
    """Whether each is left to the data."""
    prior_std, bed_std = (each is None for each in inputs.stated)
    return Spreads(prior_std, bed_std and inputs.options.beds > 1)


def rechosen(
    inputs: Inputs, problem: fitting.Problem, end: End, old: Spreads
) -> tuple[End, Spreads]:
    """The best spreads at the `end` of a search of `problem`, and that end in their units."""
    dtype, x = inputs.traces.dtype, problem._flatten(end.x)
    found, jacobian = linearised_terms(problem, x, end.linearisation, form="covariance")
    # The beds are unknowns in units of their spread. With the residual taken where they are zero,
    # another spread only scales their columns in the data's rows.
    bedded = _flat.flatten(
        jax.tree.map_with_path(
            lambda path, leaf: np.full(leaf.shape, "beds" in jax.tree_util.keystr(path)), end.x
        )
    )
    system = jnp.column_stack([jacobian, found.flat - jacobian @ (bedded * x)])
    sizes = np.cumsum([rows.size for rows in jax.tree.leaves(found)])
    data = system[: sizes[0]] * ~end.outliers[0].reshape(-1, 1)
    background = system[sizes[BACKGROUND] : sizes[BACKGROUND + 1]]
    others = jnp.concatenate(
        [system[sizes[0] : sizes[BACKGROUND]], system[sizes[BACKGROUND + 1] :]]
    )
    of_data, of_background, of_others = (part.T @ part for part in (data, background, others))
    # Understated noise would otherwise count as evidence for wide priors.
    of_data /= jnp.maximum(jnp.mean(found.data[0] ** 2 * ~end.outliers[0]), 1)

    def deviance(rung: Spreads) -> Float[Array, ""]:
        new, before = (background_precision(inputs.typical_step, s.prior_std) for s in (rung, old))
        prior = of_others + new / before * of_background
        ratio = rung.bed_std / old.bed_std if inputs.options.beds > 1 else 1
        scale = jnp.where(jnp.append(bedded, False), ratio, 1).astype(dtype)
        return integrated(prior + jnp.outer(scale, scale) * of_data) - integrated(prior)

    ladders = (
        jnp.asarray(ladder, dtype) if free else current[None]
        for ladder, free, current in zip(_LADDERS, is_open(inputs), old, strict=True)
    )
    rungs = Spreads(*(grid.ravel() for grid in jnp.meshgrid(*ladders, indexing="ij")))
    costs = jax.lax.map(deviance, rungs)
    if not inputs.options.smooth:
        costs += _STRONG_EVIDENCE * (rungs.bed_std > 2 * _NO_BEDS)
    costs = jnp.where(jnp.isfinite(costs), costs, jnp.inf)
    width = rungs.prior_std * (_LADDERS.bed_std[1] + rungs.bed_std)
    best = jnp.argmax(jnp.where(costs <= costs.min() + WEAK_EVIDENCE, width, 0))
    new = Spreads(rungs.prior_std[best], rungs.bed_std[best])
    if inputs.options.beds > 1:
        # The beds keep their size, or shrink with their spread.
        x = jnp.where(bedded, x * jnp.minimum(old.bed_std / new.bed_std, 1), x)
    return end._replace(x=problem._unflatten(x)), new
