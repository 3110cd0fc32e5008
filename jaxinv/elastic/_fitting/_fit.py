"""Least-squares fitting of a layered solid to any of its responses."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxinv.core import _checks, _implicit, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.elastic._fitting import _objective
from jaxinv.elastic._fitting._block import block
from jaxinv.elastic._fitting._objective import Plan, Problem, Unknowns
from jaxinv.elastic._medium import Medium, checked_medium, is_physical, materials
from jaxinv.elastic._modelling._forward import checked_positive, checked_wavelet
from jaxinv.elastic._responses import checked_data

# A misfit this many times the noise is reported.
_POOR_FIT = 3.0
# A value is valid if the data have narrowed its prior to this fraction.
_RESOLVED = 0.5


def fit(
    traces: ArrayLike,
    slowness: ArrayLike,
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike,
    layers: int | None = None,
    responses: Sequence[str] | None = None,
    free_surface: bool = False,
    fit_thickness: bool = True,
    prior_std: ArrayLike = 0.3,
    max_steps: ArrayLike = 100,
) -> Result[Medium]:
    """Fit a medium to the traces by Marquardt's method, with the exact forward model. It minimises

        ‖(forward(medium) − traces) / noise‖² + ‖ln(medium / start) / prior_std‖².

    The top material stays that of `start`, as the data give only ratios to it, and a liquid stays
    liquid. The minimum is local, so start from what `invert` returns. `value` is differentiated
    implicitly.

    Args:
        traces: As `forward` returns them, `[slowness, 2, 2, time]`, or `[slowness, time]` for PP.
        slowness: The horizontal slowness of each. Waves may be evanescent.
        start: The first guess, which is also the mean of the prior.
        dt: The sample interval.
        wavelet: Of odd length, with time zero at its centre. None means an impulse response, and
            fits the width of a Gaussian low-pass along with the medium.
        noise: The standard deviation of the errors, which are independent: one number, or an array
            shaped as the leading axes of `traces`. For exact data, give a small one such as 1e-5.
        layers: First reduces a finely sampled `start` to this many layers, counting the half-space,
            with interfaces where its impedances change fastest.
        responses: Any of "pp", "ps", "sp" and "ss", each named for the wave sent down and then the
            one recorded. By default all that `traces` and the top layer allow.
        free_surface: Whether the data hold the multiples of a free surface.
        fit_thickness: Whether the interfaces may move.
        prior_std: How far each logarithm is expected to be from the start.
        max_steps: The most trial media.

    Returns:
        The medium and its `std`. A layer is `valid` if the data have at least halved the prior's
        uncertainty of its vp, vs and density. `stats` has `misfit`, the rms of the residual in
        units of the noise; `steps`; `condition`; and without a wavelet the fitted `width`, in
        samples. A misfit above 3 gives `POOR_FIT`.
    """
    data = _checks.as_series("traces", traces)
    start = checked_medium("start", start, data.dtype)
    if not len(start.thickness):
        raise ValueError("start needs at least two layers, as the top one is known.")
    if layers is not None and _checks.count("layers", layers, least=2) > len(start.vp):
        raise ValueError(f"layers is {layers}, but start has only {len(start.vp)}.")
    selected, slowness, names = checked_data(data, slowness, responses, start.vs)
    noise = _checks.as_real("noise", noise, data.dtype)
    _checks.positive("noise", noise)
    noise = noise.reshape(noise.shape + (1,) * (data.ndim - noise.ndim))
    noise, *_ = checked_data(
        _checks.broadcast("noise", noise, data.shape), slowness, names, start.vs
    )
    problem = Problem(
        selected,
        slowness,
        start,
        checked_positive("dt", dt, data.dtype),
        checked_wavelet(wavelet, data.dtype),
        noise,
        checked_positive("prior_std", prior_std, data.dtype),
    )
    _checks.non_negative("max_steps", max_steps)
    plan = Plan(names, bool(free_surface), bool(fit_thickness), layers)
    return report(_fit(plan, problem, max_steps))


@partial(jax.jit, static_argnums=0)
def _fit(plan: Plan, problem: Problem, max_steps: Array) -> Result[Medium]:
    finite, physical = jnp.isfinite(problem.traces).all(), _is_physical(problem)
    start = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 1), problem.start)
    start = start if plan.layers is None else block(start, plan.layers)
    # A stand-in that takes no steps keeps a bad element from stalling or spoiling a batch.
    problem = problem._replace(start=start)
    harmless = jax.tree.map(jnp.ones_like, problem)._replace(
        slowness=jnp.zeros_like(problem.slowness)
    )
    problem = jax.tree.map(partial(jnp.where, finite & physical), problem, harmless)

    dtype = problem.dt.dtype
    logs = jnp.zeros((len(start.thickness), 3 + plan.fit_thickness), dtype)
    found = marquardt.solve(
        partial(_objective.residual_for_search, plan),
        Unknowns(logs, blur=jnp.zeros(int(problem.wavelet is None), dtype)),
        jax.lax.stop_gradient(problem),
        noise=1.0,
        scale=0.1,
        tolerance=1e-9 if dtype == jnp.float64 else None,
        max_steps=jnp.where(finite & physical, max_steps, 0),
    )
    converged = found.ok & finite & physical
    optimum = _implicit.attach(
        partial(_objective.residual, plan), found.value, problem, ok=converged
    )
    medium = _objective.to_medium(optimum, start)

    prior_cost = sum(jnp.sum(part**2) for part in _objective.prior_residual(found.value, problem))
    misfit = jnp.sqrt(jnp.maximum(found.stats["cost"] - prior_cost, 0) / problem.traces.size)
    possible = is_physical(materials(medium))
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (converged & (misfit > _POOR_FIT), Status.POOR_FIT),
        (converged & ~possible.all(), Status.INFEASIBLE),
        otherwise=found.status,
    )
    assert found.std is not None
    relative = _objective.spread(found.std.logs)
    widest = jnp.stack([relative.vp, relative.vs * (medium.vs > 0), relative.density]).max(axis=0)
    valid = (widest < _RESOLVED * problem.prior_std) & possible & finite & physical
    stats = {"misfit": misfit, "steps": found.stats["steps"], "condition": found.stats["condition"]}
    if problem.wavelet is None:
        stats["width"] = jnp.sqrt(jnp.maximum(found.value.variance, 0))
    std, stats = jax.lax.stop_gradient((jax.tree.map(jnp.multiply, medium, relative), stats))
    return Result(medium, status, valid, std, stats)


def _is_physical(problem: Problem) -> Bool[Array, ""]:
    numbers = jax.tree.leaves(problem._replace(traces=jnp.zeros(())))
    return (
        jnp.stack([jnp.isfinite(leaf).all() for leaf in numbers]).all()
        & is_physical(materials(problem.start)).all()
        & (problem.start.thickness >= 0).all()
        & (jnp.minimum(problem.noise.min(), jnp.minimum(problem.dt, problem.prior_std)) > 0)
    )
