"""The MAP model, with its derivative, its `std` and its status."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks, _flat, _implicit, _sharding
from jaxinv.core._arguments import pack
from jaxinv.core._failure import first_failure, report
from jaxinv.core._flat import Vector
from jaxinv.core.result import Result, Status
from jaxinv.fitting._end import End, final_weightings
from jaxinv.fitting._priors import Prior, ScaledByMisfit, as_prior
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._search import on_vectors, search
from jaxinv.fitting._summary import Summary, propagate, summarise
from jaxinv.fitting._terms import Linearisation, Weighting, linearise, respond, rounding, terms
from jaxinv.fitting._trust import rms


def solve(
    problem: Problem,
    *,
    starts: Any = None,
    method: str = "dense",
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 200,
    preconditioner: Callable[[Any], Callable[[Any], Any]] | None = None,
    cg_steps: ArrayLike = 200,
) -> Result[Any]:
    """The maximum a posteriori (MAP) model, by Levenberg-Marquardt. The minimum is local.

    `std` is the Laplace approximation, from (JᵀJ)⁻¹ with the priors' rows in J. It is widened by
    about max(chi, 1), and by more where the residual is correlated or a prior is contradicted.
    It ignores bounds, unless they are equal. A misfit that the noise cannot explain is a
    `POOR_FIT`, and nothing of a failed fit is `valid`.

    `value`, `std` and `stats` are differentiated implicitly, with respect to every number in the
    problem and whatever its functions close over.

    Args:
        problem: What to solve.
        starts: Several x, stacked on a first axis, to search from in place of `problem.start`.
            The one that ends with the least cost wins.
        method: How to find a step. "dense" uses QR and SVD. "normal" uses JᵀJ and Cholesky, which
            is quicker if the priors keep it well conditioned. "cg" uses conjugate gradients and
            never forms J, for thousands of unknowns; it gives no `std`.
        tolerance: Stop when a step would change the rows by less than this fraction of their
            norm. By default 1e-12, or 1e-5 in float32.
        max_steps: The most trial models in each minimisation. Continuation, blunders and unknown
            noise each take several.
        preconditioner: For "cg": `preconditioner(x)` returns a linear function of pytrees like x
            that approximates (JᵀJ)⁻¹.
        cg_steps: For "cg": the most inner iterations in one step.

    Returns:
        The model, with `std` and `valid` shaped as it. `stats` has `x`; `chi`, the rms of the
        data's rows without blunders; `cost`, the sum of all squared rows; `widening`, the typical
        factor on `std`; `steps`; and, unless the method is "cg", `condition`. It also has these
        of a lone survey, or tuples of them for several: `predicted`; `outliers`, flags shaped as
        the data; `noise`, the factor on its `std` that the residual calls for, which for
        `Gaussian()` is the noise itself; and `nuisance`, a dict of values.
    """
    options = checked_options(problem, method, tolerance, max_steps, preconditioner, cg_steps)
    if starts is not None:
        starts = _flat.model_unknowns("starts", starts)[0]
        if len({leaf.shape[:1] or None for leaf in jax.tree.leaves(starts)} - {None, (0,)}) != 1:
            raise ValueError("starts must have the same first axis on every leaf.")
    return report(_solve(problem._refreshed(), starts, options, method)())


def checked_options(
    problem: Any, method: str, tolerance: Any, max_steps: Any, preconditioner: Any, cg_steps: Any
) -> dict[str, Any]:
    """The keywords of `search`, but for the method."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}.")
    _checks.one_of("method", method, ("dense", "normal", "cg"))
    if preconditioner is not None and method != "cg":
        raise ValueError("preconditioner needs method='cg'.")
    if tolerance is not None:
        dtype = _flat.real_dtype(problem.start)
        tolerance = _checks.as_real("tolerance", tolerance, dtype, ndim=0)
        _checks.non_negative("tolerance", tolerance)
    return {
        "tolerance": tolerance,
        "max_steps": _flat.as_limit("max_steps", max_steps),
        "preconditioner": preconditioner and _flat.as_argument("preconditioner", preconditioner),
        "cg_steps": _flat.as_limit("cg_steps", cg_steps, least=1),
    }


@_sharding.jit(static_argnames="method")
def _solve(problem: Problem, starts: Any, options: dict[str, Any], method: str) -> Partial:
    def run(start: Any) -> End:
        return search(problem, start, method=method, **options)

    end = run(None) if starts is None else best(jax.vmap(run)(starts))
    return pack(conclude(problem, end, method=method, preconditioner=options["preconditioner"]))


def best(ends: End) -> End:
    """Of stacked searches, that of least cost. Among equals, one that converged."""
    handicap = jnp.finfo(ends.cost.dtype).eps ** 0.5 * jnp.abs(ends.cost)
    index = jnp.argmin(jnp.where(ends.converged, ends.cost, ends.cost + handicap))
    return jax.tree.map(lambda leaf: leaf[index], ends)


def conclude(
    problem: Problem,
    end: End,
    *,
    method: str = "dense",
    preconditioner: Callable | None = None,
    report: Callable[[Any], Any] = lambda model: model,
    plausible: Problem | Sequence[Prior] | Callable[[Any], Any] | None = None,
) -> Result[Any]:
    """The result of a search, for `report(model)`.

    `plausible` is for a penalty that is stronger than anything believed of the model. The residual
    and `std` are then those under these priors, one linear step away, and that step counts as bias.
    It may also be a whole problem, with the same unknowns and forward models. If it depends on the
    optimum, give it as a function of x, so that the derivative of `std` includes that.
    """
    problem = problem._screened()
    usable = (problem.status == Status.OK.value) & end.finite
    vector = problem._flatten(end.x)
    weightings = final_weightings(problem, end)
    vector = attach(
        problem,
        partial(_stationary_rows, problem, weightings),
        vector,
        usable,
        method,
        preconditioner,
    )

    def model(vector: Vector) -> Any:
        return report(problem._unpack(vector).model)

    believed = problem
    if callable(plausible):
        plausible = plausible(problem._unflatten(vector))
    if isinstance(plausible, Problem):
        believed = plausible._screened()
    elif plausible is not None:
        believed = problem._with(priors=tuple(map(as_prior, plausible)))

    def spread(summary: Summary, vector: Vector) -> Any:
        if summary.root is None:
            return None
        return propagate(model, vector, summary.root, summary.determined, summary.step)

    summary, std = summarised(believed, vector, end, spread, stepped=plausible is not None)
    held = jnp.zeros(vector.shape, bool)
    if (bounds := problem._bounds) is not None:
        held = (vector <= bounds[0]) | (vector >= bounds[1])
    status = first_failure(
        (~end.finite, Status.NON_FINITE),
        (~end.converged, Status.NOT_CONVERGED),
        (summary.poor, Status.POOR_FIT),
        (~(summary.determined | held).all(), Status.UNDETERMINED),
    )
    status = jnp.where(problem.status == Status.OK.value, status, problem.status)
    value = model(vector)
    known = jax.tree.map(jnp.isfinite, _flat.split(value)[0] if std is None else std)
    valid = jax.tree.map(lambda flags: flags & (status == Status.OK.value), known)
    stats = {
        name: entry[0] if isinstance(entry, tuple) and len(entry) == 1 else entry
        for name, entry in summary.stats.items()
    }
    stats |= {"x": problem._unflatten(vector), "steps": end.steps}
    return Result(value, status, valid, std, stats)


def attach(
    problem: Problem,
    rows: Callable[[Vector], Vector],
    vector: Vector,
    usable: Array,
    method: str,
    preconditioner: Callable | None,
) -> Vector:
    """`vector`, which minimises ‖rows‖², with its implicit derivative."""
    return _implicit.least_squares(
        _flat.hoist(rows, vector),
        vector,
        ok=usable,
        bounds=problem._bounds,
        method="cg" if method == "cg" else "dense",
        preconditioner=on_vectors(problem, preconditioner),
    )


def _stationary_rows(problem: Problem, weightings: Sequence[Weighting], vector: Vector) -> Vector:
    """Rows whose squares add up to the cost near the optimum, where unknown noise follows x."""
    levels = jax.lax.stop_gradient([each.level for each in weightings])
    held = [each._replace(level=value) for each, value in zip(weightings, levels, strict=True)]
    found = terms(problem, vector, respond(problem, vector), held)
    if len(problem.data) == 1 and not problem.priors and not problem.data[0]._spreads:
        return found.flat  # the level is weighed against nothing
    scaled = [i for i, prior in enumerate(problem.priors) if isinstance(prior, ScaledByMisfit)]
    data, priors = list(found.data), list(found.priors)
    for index, survey in enumerate(problem.data):
        if survey.noise._is_estimated is None:
            continue
        # Rows that are divided by the level have squares C·u, with u = 1 at the optimum. With the
        # level following x they cost C·(1 + ln u). A prior scaled by their misfit is among them.
        tied = scaled if len(data) == 1 else []
        energy = jnp.sum(_flat.flatten([data[index], [priors[i] for i in tied]]) ** 2)
        # Rounding errors are not stationary, so a level that they set is held.
        least = rounding(survey) / jnp.finfo(vector.dtype).eps ** 0.25
        energy = jnp.where((levels[index] > least) & survey.noise._is_estimated, energy, 1)
        ratio = energy / jax.lax.stop_gradient(energy)
        factor = jnp.sqrt((1 + jnp.log(ratio)) / ratio).astype(vector.dtype)
        data[index] *= factor
        for i in tied:
            priors[i] *= factor
    return found._replace(data=tuple(data), priors=tuple(priors)).flat


def summarised(
    problem: Problem,
    vector: Vector,
    end: End,
    derive: Callable[[Summary, Vector], Any],
    *,
    stepped: bool = False,
) -> tuple[Summary, Any]:
    """The summary, and what `derive` makes of it, from the Jacobian that the search ended with.

    Only a derivative of them evaluates the forward models again.
    """

    def given(pair: tuple[Vector, Linearisation]) -> tuple[Summary, Any]:
        summary = summarise(problem, *pair, end.outliers, stepped=stepped)
        return summary, derive(summary, pair[0])

    def evaluate(vector: Vector) -> Linearisation:
        if end.linearisation.jacobians is None:
            return Linearisation(respond(problem, vector), None)
        return linearise(problem, vector)

    pair = (vector, end.linearisation)
    functions = _flat.hoist(given, pair), _flat.hoist(evaluate, vector)
    frozen, pair = jax.lax.stop_gradient((functions[0], pair))
    numbers, restore = _flat.split(frozen(pair))
    usable = (problem.status == Status.OK.value) & end.finite
    return restore(_implicit.with_derivative(numbers, _afresh, (*functions, vector), ok=usable))


def _afresh(arguments: tuple[Callable, Callable, Vector]) -> Any:
    given, evaluate, vector = arguments
    return _flat.split(given((vector, evaluate(vector))))[0]


def misfit(problem: Problem, result: Result[Any], unit: Array | None = None) -> Array:
    """The rms error of a lone survey's prediction, blunders and all, in its own units or `unit`."""
    errors = result.stats["predicted"] - problem._screened().data[0].observed
    errors = _flat.flatten(errors if unit is None else errors / jnp.where(unit > 0, unit, 1))
    return rms(errors @ errors, jnp.asarray(errors.size, errors.dtype))


def narrow(
    result: Result[Any], valid: Any, *failures: tuple[ArrayLike, Status], **stats: Any
) -> Result[Any]:
    """`result` with a fit's own `valid`, failures and stats. A failure clears `valid`."""
    status = jnp.where(result.ok, first_failure(*failures), result.status)
    valid = jax.tree.map(lambda flags: flags & (status == Status.OK.value), valid)
    return dataclasses.replace(result, status=status, valid=valid, stats=result.stats | stats)
