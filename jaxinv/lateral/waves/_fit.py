"""Full-waveform inversion, from the stripped answer."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core import _checks, _deferred, _flat, _sharding
from jaxinv.core._doubts import checked_doubts
from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.fitting._solve import misfit, narrow
from jaxinv.lateral import _arguments
from jaxinv.lateral._medium import Medium, checked_medium
from jaxinv.lateral.waves import _forward, _start, _std
from jaxinv.lateral.waves._posterior import Inputs, Plan, posterior

_FIELDS = {"density": ("density",), "speed": ("speed",), "both": ("speed", "density")}
_HEADROOM = 1.2  # by which the speed may rise before the time step is too long
_CG_STEPS = 20  # in each Gauss-Newton step; each costs two simulations


def fit(
    traces: Float[ArrayLike, "... time"],
    start: Medium | None = None,
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    wavelet: Float[ArrayLike, "taps"],
    noise: ArrayLike,
    unknown: str = "density",
    slowness: ArrayLike = 0.0,
    dz: ArrayLike | None = None,
    prior_std: ArrayLike = 0.02,
    prior_width: ArrayLike = 4.0,
    periodic: bool = False,
    substeps: int | None = None,
    tolerance: ArrayLike = 0.02,
    max_steps: ArrayLike = 20,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Medium]:
    """Full-waveform inversion (FWI): refine a medium until `forward` explains the traces.

    It minimises ‖(forward(m) − traces) / noise‖² + ‖ln(m / start)‖², the second norm being that of
    a smooth random field, plus thin beds if the traces' finest detail stands above the noise.
    Gauss-Newton steps are preconditioned by the Born approximation. The minimum is local, and each
    step costs up to a hundred simulations. The result is differentiated implicitly, which needs a
    small `tolerance`.

    Args:
        traces: As `forward` returns them.
        start: The first guess and the centre of the prior. By default the traces are stripped by
            `density.invert`, `speed.invert` or `oblique.invert`, which needs a low-pass `wavelet`;
            a property that is not `unknown` then keeps its value at the top.
        dx: The spacing of the traces: one number, or one for each lateral axis.
        dt: The sample interval.
        top_speed: The speed above z = 0.
        top_density: The density above z = 0.
        wavelet: The incident pressure at z = 0.
        noise: The standard deviation of the data's errors, and of the grid's own.
        unknown: "density", "speed" or "both".
        slowness: As for `forward`.
        dz: The height of a cell of `start`; by default top_speed·dt/2.
        prior_std: How far the logarithm of each unknown may be from `start`.
        prior_width: The distance over which that difference is correlated, in cells.
        periodic: Whether the sides wrap round.
        substeps: Time steps per sample. The default lets the speed rise by a fifth.
        tolerance: Stop when a step would change the residual by less than this part of its norm.
        max_steps: The most Gauss-Newton steps.
        wavelet_std: The relative error of the source's strength, which is then fitted too.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of the top value of each `unknown`, likewise.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        robust: Whether to look for blunders, and give them almost no weight.

    Returns:
        A `Medium` and its `std`, which is the Laplace approximation with the Born Jacobian of the
        laterally averaged medium. It also counts the grid's own error, and the declared
        ones in full. `valid` is one array of cells, and is false where no echo returns within the
        record. `stats` has those of `fitting.solve`, and `misfit` (rms, over `noise`).
    """
    inputs, plan = _checked(
        (traces, slowness, wavelet, noise),
        (dx, dz, dt, top_speed, top_density),
        (start, prior_std, prior_width),
        (unknown, periodic, substeps, robust),
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    _checks.non_negative("tolerance", tolerance)
    return report(_fit(inputs, tolerance, _flat.as_limit("max_steps", max_steps), plan))


def problem(
    traces: Float[ArrayLike, "... time"],
    start: Medium | None = None,
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    top_speed: ArrayLike,
    top_density: ArrayLike,
    wavelet: Float[ArrayLike, "taps"],
    noise: ArrayLike,
    unknown: str = "density",
    slowness: ArrayLike = 0.0,
    dz: ArrayLike | None = None,
    prior_std: ArrayLike = 0.02,
    prior_width: ArrayLike = 4.0,
    periodic: bool = False,
    substeps: int | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, from the same arguments. Solve it with `method="cg"`.

    x is `[unknown, *cells]`: the cosine and sine coefficients of ln(m / start), scaled so that the
    Hessian is near the identity.
    """
    inputs, plan = _checked(
        (traces, slowness, wavelet, noise),
        (dx, dz, dt, top_speed, top_density),
        (start, prior_std, prior_width),
        (unknown, periodic, substeps, robust),
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    return posterior(inputs, plan)


def _checked(
    measured: tuple[Any, ...],
    units: tuple[Any, ...],
    prior: tuple[Any, ...],
    options: tuple[Any, ...],
    **doubts: Any,
) -> tuple[Inputs, Plan]:
    (traces, slowness, wavelet, noise), (dx, dz, dt, top_speed, top_density) = measured, units
    (start, prior_std, prior_width), (unknown, periodic, substeps, robust) = prior, options
    _checks.one_of("unknown", unknown, _FIELDS)
    slowness = _checks.as_real("slowness", slowness)
    layouts = ["slowness, x, time"] if slowness.ndim else ["x, time", "x, y, time"]
    traces = _arguments.as_traces(traces, *layouts)
    dtype, cells = traces.dtype, traces.shape[min(slowness.ndim, 1) :]
    top_speed, dt = _arguments.as_positive(dtype, top_speed=top_speed, dt=dt)
    with _sharding.eagerly():
        height = top_speed * dt / 2 if dz is None else dz
    grid = _forward.checked_grid(len(cells), dtype, dx, height, dt, top_speed, top_density)
    slowness = _forward.checked_slowness(slowness, len(cells), top_speed)
    if slowness.ndim and len(slowness) != len(traces):
        raise ValueError(f"slowness has {len(slowness)} values, but traces has {len(traces)}.")
    wavelet = _checks.as_wavelet(_checks.as_real("wavelet", wavelet, ndim=1), dtype)
    noise, prior_std, prior_width = _arguments.as_positive(
        dtype, noise=noise, prior_std=prior_std, prior_width=prior_width
    )
    periodic = bool(_arguments.as_periodic(periodic))
    declared = checked_doubts(dtype, **doubts)
    if start is None:
        _start.require_strippable(cells, slowness, wavelet, unknown, dz)
        cleaned = _start.despiked(traces, noise) if robust else traces
        start = _start.stripped(cleaned, grid, slowness, unknown, periodic)
    start = checked_medium("start", start, dtype)
    if start.speed.shape[:-1] != cells[:-1]:
        raise ValueError(f"start has shape {start.speed.shape}, but traces {traces.shape}.")
    _arguments.as_slowness(slowness, start.speed)
    headroom = 1.0 if unknown == "density" else _HEADROOM
    substeps = _forward.checked_substeps(substeps, start.speed, grid, slowness, headroom)
    inputs = Inputs(traces, start, grid, slowness, wavelet, noise, prior_std, prior_width, declared)
    return inputs, Plan(_FIELDS[unknown], traces.shape[-1], substeps, periodic, bool(robust))


@functools.partial(_sharding.jit, static_argnames="plan")
def _fit(inputs: Inputs, tolerance: ArrayLike, max_steps: Array, plan: Plan) -> Result[Medium]:
    fwi = posterior(inputs, plan)
    result = fitting.solve(
        fwi, method="cg", tolerance=tolerance, max_steps=max_steps, cg_steps=_CG_STEPS
    )
    medium, inputs = result.value, inputs.screened()[0]

    spread = functools.partial(_std.of_medium, plan)
    arguments = (inputs, medium, result.stats["widening"])
    std = _deferred.evaluate(spread, arguments, ok=result.ok)

    vertical = jnp.sqrt(medium.speed**-2 - jnp.min(inputs.slowness**2))
    echo = (2 * jnp.cumsum(vertical, axis=-1) - vertical) * inputs.grid.steps[-1]
    reached = echo < plan.samples * inputs.grid.dt
    result = dataclasses.replace(result, std=std)
    return narrow(result, reached, misfit=misfit(fwi, result, inputs.noise))
