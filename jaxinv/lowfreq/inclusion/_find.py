"""The least-squares fit of boxes or balls to f(x, y)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _flat, _implicit, _sharding, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.inclusion import _model
from jaxinv.lowfreq.inclusion._bodies import Ball, Box, checked_body, checked_region
from jaxinv.lowfreq.inclusion._forward import ORDER
from jaxinv.lowfreq.inclusion._kernel import Survey, checked_data
from jaxinv.lowfreq.inclusion._locate import locate
from jaxinv.lowfreq.inclusion._model import Problem, Unknowns
from jaxinv.lowfreq.inclusion._summary import Units, summarise

_STEP_ORDER = 6
_PASSES = 12


def find(
    data: ArrayLike,
    sources: ArrayLike,
    receivers: ArrayLike,
    region: Box,
    *,
    noise: ArrayLike | None = None,
    shape: str = "box",
    bodies: int = 1,
    contrast: ArrayLike | str | None = None,
    start: Box | Ball | None = None,
    order: int = ORDER,
    max_steps: ArrayLike = 200,
) -> Result[Any]:
    """The uniform bodies inside `region` whose response has the least relative error.

    It needs no start. A scan for point scatterers places each body, and Marquardt's method fits
    centres and sizes. A weak prior favours equal sides where noise hides the shape; it vanishes
    with the misfit. The value is differentiable in the data, the positions and a known contrast.

    Args:
        data: f for each pair.
        sources: The surface position (x, y) of the source of each pair, as `[pairs, 2]`. Close over
            the positions under `jit`: traced ones cannot be factored, and are slower.
        receivers: That of its receiver.
        region: A box that holds the bodies.
        noise: The relative standard deviation of the data's errors: one number, or one for each
            pair. None or 0 estimates it from the misfit.
        shape: "box" or "ball". Compare `stats["misfit"]` to choose between them.
        bodies: How many there are. More than one gives each field a leading axis, in order of x.
        contrast: The value of v in every body; None means 1. "unknown" fits one for each body.
        start: Skip the scan and begin here, for instance at the result of `search`. It sets `shape`
            and `bodies`.
        order: As for `forward`.
        max_steps: The most steps of the final fit.

    Returns:
        A `Box` or a `Ball`, with `std` and `valid` of the same form. A face, radius or contrast is
        valid if it is known to 10% of the side or of itself. Noise clears these before it hides
        the centre and the strength (contrast × volume), so `stats` has `centre_std`, `volume_std`,
        `strength` and `strength_std`, with `misfit` (the relative rms error), `steps` and
        `condition`. If `valid.contrast` is false, the size means nothing but the strength does.
        The status is INFEASIBLE if the data pull a body out of the region, POOR_FIT if the misfit
        is over three times the stated noise, and UNDETERMINED (in float32, PRECISION_LOST) if the
        data are exact and something is still not valid.
    """
    data, survey = checked_data(data, sources, receivers)
    region = checked_region(region, data.dtype)
    noise = _checks.as_real("noise", 0.0 if noise is None else noise, data.dtype)
    _checks.non_negative("noise", noise)
    noise = _checks.broadcast("noise", noise, data.shape)
    _checks.one_of("shape", shape, ("box", "ball"))
    bodies, order = _checks.count("bodies", bodies), _checks.count("order", order)
    known = not isinstance(contrast, str)
    if not known:
        _checks.one_of("contrast", contrast, ("unknown",))
        contrast = None
    elif contrast is not None:
        contrast = _checks.as_real("contrast", contrast, data.dtype, ndim=0)
        _checks.finite("contrast", contrast)
        _checks.require("contrast", contrast, lambda value: value != 0, "other than zero")
    if start is not None:
        if not isinstance(start, Box | Ball):
            raise ValueError(f"start must be a Box or a Ball, not {type(start).__name__}.")
        start = checked_body("start", start, data.dtype)
        _checks.positive("start.volume", start.volume)
        shape, bodies = "box" if isinstance(start, Box) else "ball", start.volume.size
    sizes = 3 if shape == "box" else 1
    if len(data) < (unknowns := bodies * (3 + sizes + (not known))):
        raise ValueError(f"data has {len(data)} values, too few for {unknowns} unknowns.")
    limit = _flat.as_limit("max_steps", max_steps, least=1)
    return report(
        _find(data, survey, region, noise, contrast, start, limit, bodies, sizes, known, order)
    )


@functools.partial(_sharding.jit, static_argnames=("bodies", "sizes", "known", "order"))
def _find(
    data: Float[Array, "pairs"],
    survey: Survey,
    region: Box,
    noise: Float[Array, "pairs"],
    contrast: Float[Array, ""] | None,
    start: Box | Ball | None,
    max_steps: Array,
    bodies: int,
    sizes: int,
    known: bool,
    order: int,
) -> Result[Any]:
    factor = jnp.ones((), data.dtype) if contrast is None else contrast
    given = jax.tree.leaves((data, survey.sensors, region, noise, factor, start))
    finite = jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in given])).all()
    physical = (
        (region.sides > 0).all() & (region.lower[2] >= 0) & (noise >= 0).all() & (factor != 0)
    )
    if start is not None:
        physical &= (start.volume > 0).all()
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (~physical, Status.NOT_PHYSICAL),
        ((data == 0).all(), Status.UNDETERMINED),
    )

    def safe(value: Array, harmless: ArrayLike = 1) -> Array:
        return jnp.where(status == 0, value, harmless)

    region = Box(safe(region.lower), safe(region.upper, 2))
    fixed = jax.lax.stop_gradient(region)
    units = Units(fixed.centre.at[2].set(0), fixed.sides.max(), safe(factor))
    if not known:
        units = units._replace(
            contrast=jax.lax.stop_gradient(jnp.abs(safe(data)).max()) / units.length
        )
    positions = (units.inward(safe(end)) for end in (survey.sources, survey.receivers))
    level = jnp.maximum(safe(noise), jnp.finfo(data.dtype).eps)
    problem = Problem(
        safe(data) / (units.length * units.contrast),
        level.min() / level,
        Survey(next(positions), next(positions), survey.pairs),
        Box(units.inward(region.lower), units.inward(region.upper)),
    )

    frozen = jax.lax.stop_gradient(problem)
    if start is None:
        x = locate(frozen, bodies, sizes, known)
    else:
        x = jax.tree.map(safe, _as_unknowns(*jax.lax.stop_gradient((start, units)), known))
    x, correction, steps, converged = _polish(frozen, x, order, max_steps)
    x = _implicit.attach(_residual, x, (problem, correction), ok=status == 0)

    status = jnp.where(status == 0, first_failure((~converged, Status.NOT_CONVERGED)), status)
    stated = jax.lax.stop_gradient(jnp.where(noise.max() > 0, level.min(), 0))
    error = functools.partial(_error, frozen, correction)
    result = summarise(x, error, frozen, region, units, stated, status, contrast is not None)
    result.stats["steps"] = steps
    return result


def _as_unknowns(start: Box | Ball, units: Units, known: bool) -> Unknowns:
    centre = start.centre.reshape(-1, 3)
    size = start.sides if isinstance(start, Box) else 2 * start.radius
    log_size = jnp.log(size / units.length).reshape(len(centre), -1)
    strength = start.volume if start.contrast is None else start.volume * start.contrast
    strength = strength.reshape(-1) / (units.length**3 * units.contrast)
    return Unknowns(units.inward(centre), log_size, None if known else strength)


def _error(problem: Problem, correction: Array, x: Unknowns) -> Float[Array, "pairs"]:
    return problem.relative(_model.predict(x, problem.survey, _STEP_ORDER) + correction)


def _residual(x: Unknowns, args: tuple[Problem, Array]) -> Array:
    problem, correction = args
    return _model.residual(_error(problem, correction, x), x, problem.region, stiffness=10.0)


def _polish(
    problem: Problem, start: Unknowns, order: int, max_steps: Array
) -> tuple[Unknowns, Array, Array, Array]:
    """The minimum, the correction to the coarse rule there, the steps, and whether it converged.

    Steps use a coarse quadrature, plus its error as measured by the fine one before each pass. So
    the minimum is the fine rule's, at a twentieth of the cost.
    """
    eps = float(jnp.finfo(problem.data.dtype).eps)

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, previous, steps, passes, _ = state
        fine, coarse = (_model.predict(x, problem.survey, n) for n in (order, _STEP_ORDER))
        change = jnp.linalg.norm(problem.relative(fine) - problem.relative(coarse + previous))
        enough = 1e-4 * jnp.linalg.norm(problem.relative(fine)) + 8 * eps * len(fine) ** 0.5
        found = marquardt.solve(
            _residual,
            x,
            (problem, fine - coarse),
            scale=x.scale,
            tolerance=eps**0.5,
            max_steps=jnp.maximum(max_steps - steps, 0),
        )
        settled = (passes > 0) & (change <= enough)
        return found.value, fine - coarse, steps + found.stats["steps"], passes + 1, settled

    first = (start, jnp.zeros_like(problem.data), jnp.int32(0), jnp.int32(0), jnp.bool_(False))
    x, correction, steps, _, settled = jax.lax.while_loop(
        lambda state: ~state[4] & (state[3] < _PASSES) & (state[2] < max_steps), one_pass, first
    )
    return x, correction, steps, settled & (steps < max_steps)
