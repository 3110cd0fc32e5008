"""Two approximations to the posterior: a Gaussian, and draws by randomised optimisation."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._arguments import identity, pack
from jaxinv.core._failure import first_failure, report
from jaxinv.core._flat import Vector
from jaxinv.core._layered import Record
from jaxinv.core.result import Result, Status
from jaxinv.fitting._end import End, weightings_at, weights_of
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._search import Options, descend, search
from jaxinv.fitting._solve import attach, checked_options, conclude, summarised
from jaxinv.fitting._summary import propagate
from jaxinv.fitting._terms import respond, terms, total_rows
from jaxinv.fitting._trust import rms

_DRAWS_AT_ONCE = 64  # each batch waits for its slowest draw, and holds a Jacobian for each


@dataclasses.dataclass(frozen=True)
class Laplace(Record):
    """A normal distribution of x, as `laplace` returns it.

    Attributes:
        problem: Whose posterior it approximates.
        x: The mean.
        root: The covariance is root · rootᵀ, in the order of the leaves of x.
        determined: False for an unknown that nothing limits. `root` leaves those directions out.
    """

    problem: Problem
    x: Any
    root: Float[Array, "n n"]
    determined: Bool[Array, " n"]

    def __post_init__(self) -> None:
        pass

    def std(self, function: Callable[[Any], Any] | None = None) -> Any:
        """The standard deviation of the model, or to first order of `function(model)`."""
        vector, of = self.problem._flatten(self.x), function or identity
        return propagate(
            lambda v: of(self.problem._unpack(v).model), vector, self.root, self.determined
        )

    def draw(self, key: PRNGKeyArray, count: int) -> Any:
        """Models stacked on a first axis. A draw beyond a bound is put on it."""
        shape = (_checks.count("count", count), len(self.root))
        if (known := _checks.concrete(self.determined)) is not None and not known.all():
            raise ValueError("Nothing limits some unknowns, so they cannot be drawn. Add a prior.")
        steps = jax.random.normal(key, shape, self.root.dtype) @ self.root.T
        vectors = self.problem._flatten(self.x)[None] + jnp.where(
            self.determined[None], steps, jnp.nan
        )
        if (bounds := self.problem._bounds) is not None:
            vectors = jnp.clip(vectors, bounds[0][None], bounds[1][None])
        return jax.vmap(lambda vector: pack(self.problem._unpack(vector).model))(vectors)()


def laplace(problem: Problem, x: Any) -> Laplace:
    """The Laplace approximation about `x`, which should be `solve(problem).stats["x"]`.

    Its covariance is the one behind the `std` of `solve`: (JᵀJ)⁻¹, widened by the misfit. It is
    exact for a linear model with Gaussian noise and priors.
    """
    checked_options(problem, "dense", None, 0, None, 1)
    x = problem._unflatten(problem._flatten(x))
    return Laplace(problem, x, *_laplace(problem._refreshed(), x))


@_sharding.jit
def _laplace(problem: Problem, x: Any) -> tuple[Array, Array]:
    end, problem = End.at(problem, x), problem._screened()
    summary, _ = summarised(problem, problem._flatten(x), end, lambda *_: None)
    assert summary.root is not None
    return summary.root, summary.determined & (problem.status == Status.OK.value)


def sample(
    problem: Problem,
    key: PRNGKeyArray,
    count: int,
    *,
    method: str = "dense",
    tolerance: ArrayLike = 1e-4,
    max_steps: ArrayLike = 200,
    preconditioner: Callable[[Any], Callable[[Any], Any]] | None = None,
    cg_steps: ArrayLike = 200,
) -> Result[Any]:
    """Approximate draws from the posterior, by randomised maximum likelihood (RML).

    From the MAP model, each draw minimises ‖rows − ε‖², with ε normal and as wide as the misfit
    calls for. That is exact for a linear model with Gaussian noise and priors, and unlike `laplace`
    it follows a curved valley. Otherwise the draws are not weighted as the density is: they stay
    in one basin, and pile up on bounds. For exact draws, give `problem.log_density` to a sampler.

    Args:
        problem: What to sample. Every unknown must be limited by the data or by a prior.
        key: A JAX random key.
        count: How many draws.
        method: As for `solve`: "dense", "normal" or "cg".
        tolerance: Of each draw, as a fraction of the norm of its rows.
        max_steps: The most trial models for each.
        preconditioner: For "cg", as for `solve`.
        cg_steps: For "cg": the most inner iterations in one step.

    Returns:
        The models, stacked on a first axis, with a status for each and no `std`. A failure of the
        MAP search is every draw's. `stats` has the `x`, `chi` and `steps` of each.
    """
    options = checked_options(problem, method, tolerance, max_steps, preconditioner, cg_steps)
    count = _checks.count("count", count)
    return report(_sample(problem._refreshed(), key, options, count, method)())


@_sharding.jit(static_argnames=["count", "method"])
def _sample(
    problem: Problem, key: PRNGKeyArray, options: dict[str, Any], count: int, method: str
) -> Partial:
    preconditioner = options["preconditioner"]
    end = search(problem, method=method, **options)
    mode = conclude(problem, end, method=method, preconditioner=preconditioner)
    problem, centre = problem._screened(), problem._flatten(mode.stats["x"])
    responses = respond(problem, centre)
    weightings = weightings_at(problem, centre, responses, weights_of(problem, end))
    like = jax.eval_shape(lambda: terms(problem, centre, responses, weightings))
    random = sum(rows.size for rows in jax.tree.leaves(like._replace(normalisers=())))
    total = sum(rows.size for rows in jax.tree.leaves(like))

    def draw(key: PRNGKeyArray) -> tuple[Any, ...]:
        offset = mode.stats["widening"] * jax.random.normal(key, (random,), centre.dtype)
        offset = jnp.pad(offset, (0, total - random))

        def rows(vector: Vector) -> Vector:
            found = terms(problem, vector, respond(problem, vector), weightings, form="density")
            return found.flat - offset

        settings = Options(method, **options)
        run = partial(
            descend, problem, settings, weightings=weightings, form="density", offset=offset
        )
        minimum = jax.lax.stop_gradient(_flat.hoist(run, centre))(jax.lax.stop_gradient(centre))
        vector = attach(problem, rows, minimum.x, mode.ok & minimum.finite, method, preconditioner)
        found = terms(problem._with(priors=()), vector, respond(problem, vector), weightings)
        rows_counted = total_rows(problem).astype(vector.dtype)
        chi = rms(jnp.sum(_flat.flatten(found.data) ** 2), rows_counted)
        status = first_failure((~minimum.converged, Status.NOT_CONVERGED))
        status = jnp.where(mode.ok, status, mode.status)
        model = problem._unpack(vector).model
        valid = jax.tree.map(
            lambda leaf: jnp.isfinite(leaf) & (status == Status.OK.value), _flat.split(model)[0]
        )
        stats = {"x": problem._unflatten(vector), "chi": chi, "steps": minimum.steps}
        return pack(model), status, valid, stats

    # Equal batches, so that the search is compiled for one size.
    batches = -(-count // _DRAWS_AT_ONCE)
    size = -(-count // batches)
    drawn = jax.lax.map(jax.vmap(draw), jax.random.split(key, (batches, size)))
    model, status, valid, stats = jax.tree.map(
        lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:count], drawn
    )
    return pack(Result(model(), status, valid, None, stats))
