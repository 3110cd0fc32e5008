"""Full-waveform fitting, from the stripped answer."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _linalg, _sharding, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lateral import _arguments, _basis, density, oblique, speed
from jaxinv.lateral._basis import along
from jaxinv.lateral._medium import Medium, checked_medium
from jaxinv.lateral.waves import _forward
from jaxinv.lateral.waves._scheme import Grid

_FIELDS = {"density": ("density",), "speed": ("speed",), "both": ("speed", "density")}
_POOR_MISFIT = 3.0  # in standard deviations
_HEADROOM = 1.2  # by which the speed may rise before the time step is too long
_CG_STEPS = 20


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
) -> Result[Medium]:
    """Polish a medium until `forward` explains the traces.

    It minimises ‖(forward(m) − traces) / noise‖² + ‖ln(m / start)‖², the second norm being that of
    a smooth random field. Gauss-Newton steps are preconditioned by the Born approximation. The
    minimum is local, and each step costs up to a hundred simulations. `value` is differentiated
    implicitly, which needs a small `tolerance`.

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

    Returns:
        A `Medium`. `valid` has its shape and is false where no echo returns within the record.
        `stats` has `misfit` (rms, over `noise`; above 3 is a `POOR_FIT`) and `steps`.
    """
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
    weights = _arguments.as_positive(
        dtype, noise=noise, prior_std=prior_std, prior_width=prior_width
    )
    periodic = bool(_arguments.as_periodic(periodic))
    _checks.non_negative("tolerance", tolerance)
    if start is None:
        _require_strippable(cells, slowness, wavelet, unknown, dz)
        start = _stripped(traces, grid, slowness, unknown, periodic)
    start = checked_medium("start", start, dtype)
    if start.speed.shape[:-1] != cells[:-1]:
        raise ValueError(f"start has shape {start.speed.shape}, but traces {traces.shape}.")
    _arguments.as_slowness(slowness, start.speed)
    headroom = 1.0 if unknown == "density" else _HEADROOM
    substeps = _forward.checked_substeps(substeps, start.speed, grid, slowness, headroom)
    numbers = (grid, slowness, wavelet, weights, tolerance, max_steps)
    return report(_fit(traces, start, *numbers, _FIELDS[unknown], substeps, periodic))


def _require_strippable(
    cells: tuple[int, ...], slowness: Array, wavelet: Array, unknown: str, dz: ArrayLike | None
) -> None:
    taps = _checks.concrete(wavelet)
    if taps is not None and abs(taps.sum() - 1) > 0.01:
        raise ValueError(
            f"start is needed unless wavelet sums to 1, but it sums to {taps.sum():g}."
        )
    if unknown == "both":
        if slowness.size < 2:
            raise ValueError("slowness needs two values or more to strip both speed and density.")
        return
    if slowness.ndim or _checks.concrete(slowness):
        raise ValueError(f"start is needed to fit {unknown} alone at a slowness other than 0.")
    if unknown == "speed" and len(cells) == 3:
        raise ValueError("start is needed to fit speed in three dimensions.")
    if unknown == "density" and dz is not None:
        raise ValueError("dz needs a start, as stripping for density sets its own.")


@functools.partial(_sharding.jit, static_argnames=["unknown", "periodic"])
def _stripped(traces: Array, grid: Grid, slowness: Array, unknown: str, periodic: bool) -> Medium:
    """The stripped medium, with its last valid cells continued downwards."""
    steps, dt, top_speed, top_density = grid
    if unknown == "density":
        found = density.invert(
            traces,
            dx=steps[:-1],
            dt=dt,
            speed=top_speed,
            top_density=top_density,
            periodic=periodic,
        )
        medium, valid = Medium(top_speed, found.value), found.valid
    elif unknown == "speed":
        found = speed.invert(
            traces, dx=steps[0], dz=steps[1], dt=dt, top_speed=top_speed, periodic=periodic
        )
        medium, valid = Medium(found.value, top_density), found.valid
    else:
        tops: dict[str, Any] = {"top_speed": top_speed, "top_density": top_density}
        both = oblique.invert(
            traces, slowness, dx=steps[0], dz=steps[1], dt=dt, periodic=periodic, **tops
        )
        medium, valid = both.value, both.valid
    depths = valid.reshape(-1, valid.shape[-1])[0]
    index = jnp.minimum(jnp.arange(len(depths)), jnp.maximum(depths.sum() - 1, 0))
    return jax.tree.map(lambda field: jnp.broadcast_to(field, valid.shape)[..., index], medium)


@functools.partial(_sharding.jit, static_argnames=["fields", "substeps", "periodic"])
def _fit(
    traces: Array,
    start: Medium,
    grid: Grid,
    slowness: Array,
    wavelet: Array,
    weights: list[Array],
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    fields: tuple[str, ...],
    substeps: int,
    periodic: bool,
) -> Result[Medium]:
    (start, grid, (noise, *prior)), physical = _arguments.made_positive((start, grid, weights))
    shape, samples = start.speed.shape, traces.shape[-1]
    expand = _parametrise(shape, grid, slowness, wavelet, fields, noise, *prior)

    def medium_and_penalty(unknowns: Array) -> tuple[Medium, Array]:
        changes, penalty = expand(unknowns)
        moved = {name: getattr(start, name) * jnp.exp(changes[i]) for i, name in enumerate(fields)}
        return start.replace(**moved), penalty

    def residual(unknowns: Array, _: None) -> tuple[Array, Array]:
        medium, penalty = medium_and_penalty(unknowns)
        predicted = _forward.respond(medium, grid, slowness, wavelet, samples, substeps, periodic)
        return (predicted - traces) / noise, penalty

    found = marquardt.solve(
        residual,
        jnp.zeros((len(fields), *shape), traces.dtype),
        method="cg",
        scale=traces.size**0.5,
        cg_steps=_CG_STEPS,
        tolerance=tolerance,
        max_steps=max_steps,
    )
    medium, penalty = medium_and_penalty(found.value)
    squares = jnp.maximum(found.stats["cost"] - jnp.sum(penalty**2), 0)
    misfit = jnp.sqrt(jax.lax.stop_gradient(squares) / traces.size)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (found.ok & (misfit > _POOR_MISFIT), Status.POOR_FIT),
        otherwise=found.status,
    )
    vertical = jnp.sqrt(medium.speed**-2 - jnp.min(slowness**2))
    echo = (2 * jnp.cumsum(vertical, axis=-1) - vertical) * grid.steps[-1]
    valid = (echo < samples * grid.dt) & (status == Status.OK.value)
    return Result(medium, status, valid, None, {"misfit": misfit, "steps": found.stats["steps"]})


def _parametrise(
    shape: tuple[int, ...],
    grid: Grid,
    slowness: Array,
    wavelet: Array,
    fields: tuple[str, ...],
    noise: Array,
    prior_std: Array,
    prior_width: Array,
) -> Callable[[Array], tuple[Array, Array]]:
    """Maps unknowns to the changes of the logarithms, and to the prior's residual.

    The unknowns are Fourier coefficients, scaled so that the Hessian is near the identity: an echo
    is about half the derivative of ln ρ + ln c / cos²θ, unless the change is steeper than 45°.
    """
    dtype = wavelet.dtype
    # In depth, sines that vanish at the surface: a jump there would be an echo of its own.
    centres = np.arange(shape[-1]) + 0.5
    sines = np.sin(np.outer(centres, centres) * np.pi / shape[-1]) * np.sqrt(2 / shape[-1])
    bases = [*(_basis.cosine_matrix(points).T for points in shape[:-1]), sines]
    orders = [*(np.arange(points) / points for points in shape[:-1]), centres / shape[-1]]
    phases = (np.pi * np.stack(np.meshgrid(*orders, indexing="ij"))).astype(dtype)
    power = (1 + prior_width**2 * np.sum(phases**2, axis=0)) ** -2.5
    variance = prior_std**2 * power / power.mean()

    per_sample = grid.top_speed * grid.dt / 2 / grid.steps
    sideways = jnp.tensordot(per_sample[:-1] ** 2, phases[:-1] ** 2, 1)
    frequency = per_sample[-1] * phases[-1]
    delays = jnp.tensordot(frequency, np.arange(len(wavelet), dtype=dtype), 0)
    passed = jnp.abs(jnp.exp(1j * delays) @ wavelet) ** 2 * (frequency < np.pi)
    seen = frequency**2 + sideways / 10
    curvature = passed * seen / (4 * per_sample[-1] * noise**2)
    secant = 1 / (1 - (jnp.atleast_1d(slowness) * grid.top_speed) ** 2)
    mixing = jnp.stack([secant if name == "speed" else jnp.ones_like(secant) for name in fields])
    strengths, rotation = _linalg.eigh(jax.lax.stop_gradient(mixing @ mixing.T))
    hessian = jnp.tensordot(jnp.abs(strengths), curvature, 0) + 1 / variance[None]
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(hessian))

    def expand(unknowns: Array) -> tuple[Array, Array]:
        changes = along(rotation, scale * unknowns, 0)
        for axis, basis in enumerate(bases, 1):
            changes = along(basis, changes, axis)
        return changes, scale * unknowns * jax.lax.rsqrt(variance)[None]

    return expand
