"""Least squares on the exact response."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.harmonic import _sommerfeld
from jaxinv.acoustic.harmonic._forward import model_near
from jaxinv.acoustic.harmonic._survey import Data, Survey, checked_data
from jaxinv.acoustic.oblique._arguments import all_positive, positive_number
from jaxinv.core import _checks, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status

_POOR_MISFIT = 3.0  # in units of the noise
_TRUSTED_SPREAD = 0.25  # the largest relative standard deviation of a valid layer


def fit(
    data: ArrayLike,
    frequency: ArrayLike,
    start: Medium,
    *,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    free_surface: bool = False,
    noise: ArrayLike | None = None,
    typical_step: ArrayLike | None = None,
    fit_thickness: bool = False,
    nodes: int | None = None,
    max_steps: ArrayLike = 100,
) -> Result[Medium]:
    """The speed and density of every layer but the first, by Marquardt's method.

    It minimises Σ |forward − data|² / noise² + Σ ((Δ ln c)² + (Δ ln ρ)²) / typical_step², where Δ
    is the change across an interface. Unlike `invert`, it is stable through fast layers and allows
    trapped modes. The minimum is local: the start must have the phase of the deepest echo right to
    about a quarter of a cycle.

    Args:
        data: `[frequency, point]`, as `forward` returns them.
        frequency: A list, in Hz.
        start: The layers to refine, such as those from `invert`. The first keeps its speed and
            density, which must be the true ones.
        wavenumber: As for `forward`.
        offsets: As for `forward`.
        free_surface: As for `forward`.
        noise: The standard deviation of the real and of the imaginary part of each datum. A misfit
            of three times as much is a `POOR_FIT`. By default it is estimated from the residual.
        typical_step: The typical relative change from one layer to the next, such as 0.02. Layers
            thinner than about a quarter of a wavelength need it. It needs `noise`.
        fit_thickness: Whether the thicknesses are unknown too, which suits a few thick layers.
        nodes: As for `forward`. The quadrature is set up once, for `start`.
        max_steps: The most trial media.

    Returns:
        The medium and its linearised `std`. `stats` has `steps`, `condition` and the rms `misfit`,
            which is in units of `noise` if that is given.
    """
    data, survey, noise = checked_data(data, frequency, wavenumber, offsets, noise)
    dtype = survey.frequency.dtype
    start = checked_medium("start", start, dtype)
    if not len(start.thickness):
        raise ValueError("start needs two layers or more, because the first is not fitted.")
    if fit_thickness:
        _checks.positive("start.thickness", start.thickness)
    if typical_step is not None:
        if noise is None:
            raise ValueError("typical_step needs noise, to be weighed against the data.")
        typical_step = positive_number("typical_step", typical_step, dtype)
    _checks.non_negative("max_steps", max_steps)
    panels = _sommerfeld.count_panels(start, survey, nodes)
    options = (bool(free_surface), bool(fit_thickness), panels)
    return report(_fit(data, survey, start, noise, typical_step, max_steps, *options))


@functools.partial(jax.jit, static_argnames=["free_surface", "fit_thickness", "panels"])
def _fit(
    data: Data,
    survey: Survey,
    start: Medium,
    noise: Array | None,
    typical_step: Array | None,
    max_steps: ArrayLike,
    free_surface: bool,
    fit_thickness: bool,
    panels: int,
) -> Result[Medium]:
    physical = all_positive(*jax.tree.leaves((start.speed, start.density, noise, typical_step)))
    physical &= survey.physical & (jnp.isfinite(start.thickness) & (start.thickness >= 0)).all()
    survey, start, noise, typical_step = jax.tree.map(
        lambda leaf: jnp.where(physical, leaf, 1), (survey, start, noise, typical_step)
    )
    finite = jnp.isfinite(data).all()
    data = jnp.where(finite & physical, data, 0)
    model = model_near(start, survey, free_surface, panels)

    def as_medium(logarithms: dict[str, Array]) -> Medium:
        factors = {name: jnp.exp(row) for name, row in _whole(logarithms, start).items()}
        return jax.tree.map(jnp.multiply, start, Medium(**factors))

    def residual(logarithms: dict[str, Array], _: None) -> Any:
        medium = as_medium(logarithms)
        errors = (model(medium) - data) / (1 if noise is None else noise)
        if typical_step is None:
            return errors
        return errors, jnp.diff(jnp.log(jnp.stack([medium.speed, medium.density]))) / typical_step

    names = ["speed", "density", *["thickness"] * fit_thickness]
    found = marquardt.solve(
        residual,
        {name: jnp.zeros_like(start.thickness) for name in names},
        noise=None if noise is None else 1.0,
        scale=0.1,
        max_steps=jnp.where(finite & physical, max_steps, 0),
    )
    assert found.std is not None
    value, spread = as_medium(found.value), Medium(**_whole(found.std, start))
    errors = jax.lax.stop_gradient((model(value) - data) / (1 if noise is None else noise))
    misfit = jnp.sqrt(jnp.mean(jnp.abs(errors) ** 2) / 2)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (found.ok & (noise is not None and misfit > _POOR_MISFIT), Status.POOR_FIT),
        otherwise=found.status,
    )
    certain = jnp.maximum(spread.speed, spread.density) < _TRUSTED_SPREAD
    std = jax.lax.stop_gradient(jax.tree.map(jnp.multiply, value, spread))
    stats = {"misfit": misfit} | {name: found.stats[name] for name in ("steps", "condition")}
    return Result(value, status, certain & (status == Status.OK.value), std, stats)


def _whole(unknowns: dict[str, Array], start: Medium) -> dict[str, Array]:
    """The fields of a medium, with zeros for what is held fixed."""
    thickness = unknowns.get("thickness", jnp.zeros_like(start.thickness))
    below = {name: jnp.pad(unknowns[name], (1, 0)) for name in ("speed", "density")}
    return {"thickness": thickness, **below}
