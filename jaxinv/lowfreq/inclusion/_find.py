"""The least-squares fit of boxes or balls to f(x, y)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv import fitting
from jaxinv.core import _checks, _compile, _flat
from jaxinv.core._doubts import checked_doubts
from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.lowfreq.inclusion._bodies import Ball, Box, checked_body, checked_region
from jaxinv.lowfreq.inclusion._forward import ORDER
from jaxinv.lowfreq.inclusion._kernel import checked_data
from jaxinv.lowfreq.inclusion._locate import locate
from jaxinv.lowfreq.inclusion._model import Unknowns, pick
from jaxinv.lowfreq.inclusion._posterior import Quadrature, noise_level, posterior
from jaxinv.lowfreq.inclusion._refine import refine
from jaxinv.lowfreq.inclusion._result import concluded, without_lone_axis
from jaxinv.lowfreq.inclusion._scaled import Inputs, Plan, Scaled, Units, scale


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
    wavelet_std: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Any]:
    """The uniform bodies inside `region` whose response has the least relative error.

    It needs no start. A scan for point scatterers places each body, and Levenberg-Marquardt fits
    centres and sizes. A weak prior favours equal sides where noise hides the shape; it vanishes
    with the misfit. The result is differentiable in the data, the positions and a known contrast.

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
        max_steps: The most steps in each minimisation of the final fit.
        wavelet_std: The relative error of the sources' common strength, which is then fitted too.
        robust: Whether to look for blunders, and give them almost no weight.

    Returns:
        A `Box` or a `Ball`, with `std` and `valid` of the same form. A face, radius or contrast is
        valid if it is known to 10% of the side or of itself. Noise clears these before it hides
        the centre and the strength (contrast × volume), so `stats` has `centre_std`, `volume_std`,
        `strength` and `strength_std`, with `misfit` (the relative rms error) and those of
        `fitting.solve`. If `valid.contrast` is false, the size means nothing but the strength does.
        The status is INFEASIBLE if the data pull a body out of the region, POOR_FIT if the noise
        cannot explain the misfit, and UNDETERMINED (in float32, PRECISION_LOST) if the data are
        exact and something is still not valid.
    """
    inputs, plan = _checked(
        (data, sources, receivers),
        region,
        noise,
        (shape, bodies, contrast, start),
        order,
        wavelet_std,
        robust,
    )
    return report(_find(inputs, _flat.as_limit("max_steps", max_steps, least=1), plan))


def problem(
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
    wavelet_std: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `find` maximises, from the same arguments and with the same start.

    x holds each body's centre, the logarithms of its sides or diameter, and its strength if the
    contrast is unknown. Lengths are over the region's longest side. The priors are that on the
    shape, and a penalty outside the region.
    """
    inputs, plan = _checked(
        (data, sources, receivers),
        region,
        noise,
        (shape, bodies, contrast, start),
        order,
        wavelet_std,
        robust,
    )
    return _problem(inputs, plan)


def _checked(
    measured: tuple[Any, Any, Any],
    region: Any,
    noise: Any,
    sought: tuple[Any, ...],
    order: int,
    wavelet_std: Any,
    robust: bool,
) -> tuple[Inputs, Plan]:
    shape, bodies, contrast, start = sought
    data, survey = checked_data(*measured)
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
    wavelet_std = checked_doubts(data.dtype, wavelet_std=wavelet_std).wavelet_std
    inputs = Inputs(data, survey, region, noise, contrast, start, wavelet_std)
    return inputs, Plan(bodies, sizes, known, order, bool(robust))


@functools.partial(_compile.jit, static_argnames="plan")
def _find(inputs: Inputs, max_steps: Array, plan: Plan) -> Result[Any]:
    scaled, units, inputs = scale(inputs, plan)
    start = _start(scaled, units, inputs, plan)
    end, level = refine(jax.lax.stop_gradient(scaled), start, plan, max_steps)
    fine = posterior(scaled, Quadrature(scaled.survey, plan.order), start, level, plan.robust)
    return concluded(fine, end, scaled, units, inputs.region)


@functools.partial(_compile.jit, static_argnames="plan")
def _problem(inputs: Inputs, plan: Plan) -> fitting.Problem:
    scaled, units, inputs = scale(inputs, plan)
    start = _start(scaled, units, inputs, plan)
    fixed = jax.lax.stop_gradient(scaled)
    level = noise_level(fixed, Quadrature(fixed.survey, plan.order)(start))
    # Relative errors have no unit, so the user's own data and positions can stand in it.
    forward = Quadrature(inputs.survey, plan.order)
    found = posterior(scaled._replace(data=inputs.data), forward, start, level, plan.robust)
    return found.replace(parameters=found.parameters.replace(to_model=Partial(_bodies, units)))


def _start(scaled: Scaled, units: Units, inputs: Inputs, plan: Plan) -> Unknowns:
    scaled, units, start = jax.lax.stop_gradient((scaled, units, inputs.start))
    if start is None:
        return locate(scaled, plan.bodies, plan.sizes, plan.known_contrast)
    return units.unknowns(start, plan.known_contrast)


def _bodies(units: Units, x: Unknowns) -> Box | Ball:
    return without_lone_axis(units.outward(pick(x, jnp.argsort(x.centre[:, 0]))))
