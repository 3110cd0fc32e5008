"""The layers as a `fitting.Problem`, and the result at the end of their search."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int

from jaxinv import fitting
from jaxinv.core import _compile, _covariance, _deferred, _flat, _sharding
from jaxinv.core._failure import until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.fitting._end import End
from jaxinv.fitting._solve import conclude, narrow
from jaxinv.lowfreq.layers import _beds, _projection
from jaxinv.lowfreq.layers._medium import Medium, basis
from jaxinv.lowfreq.layers._scaled import Inputs
from jaxinv.lowfreq.layers._search import Found, Plan, Unknowns, noise_model

_VALID_STD = 0.1  # the largest relative standard deviation of a valid layer
_OFFSET_STD = 1e3  # over the largest datum, which leaves the offset free
_GROSS_MISFIT = 0.25  # of the largest datum; no noise is taken to be so large
_EXACT = 16  # rounding errors, within which data count as exact
_WEAK_JUMP = 0.15  # of the index; where such a jump is found, weaker ones may have been missed
_FIRST_STEP = 0.1  # of the depth, and of the largest datum


@functools.partial(_sharding.jit, static_argnames=["plan", "offset"])
def posterior(
    inputs: Inputs, wavelet_std: Array | None, found: Found, plan: Plan, offset: bool
) -> fitting.Problem:
    """For the count in `found`, and starting from its unknowns."""
    inputs, x = inputs.screened()[0].ascending(), found.x
    least = jnp.full_like(x.indices, -jnp.inf).at[0].set(_projection.LEAST_INDEX)
    limits: Any = ((0.0, least), (1.0, None))
    bounds = (Unknowns(*limits[0]), Unknowns(*limits[1]))
    measured = fitting.Data(
        Partial(_response, inputs),
        inputs.data,
        noise_model(inputs, plan.robust),
        nuisance={"offset": jnp.full_like(found.constant, _OFFSET_STD)} if offset else None,
        wavelet_std=wavelet_std,
    )
    priors = (
        fitting.ScaledByMisfit(Partial(_thickness_prior, found.layers)),
        Partial(_unused_prior, found.layers),
    )
    return fitting.Problem(
        fitting.Parameters(Partial(_medium, inputs, found.layers), x, bounds, _FIRST_STEP),
        (measured,),
        () if plan.method == "penalty" else priors,
        status=found.status,
    )


def _medium(inputs: Inputs, layers: Int[Array, ""], x: Unknowns) -> Medium:
    indices = x.indices[:, jnp.minimum(jnp.arange(x.indices.shape[1]), layers - 1)]
    thickness = _projection.thicknesses(x.interfaces, layers)
    return Medium(thickness * inputs.depth, inputs.joined(indices))


def _response(
    inputs: Inputs, medium: Medium, offset: Float[Array, "parts"] | None = None
) -> Inexact[Array, "wavenumbers"]:
    data = jnp.matmul(basis(medium.thickness, inputs.wavenumber), medium.index, precision="highest")
    return data if offset is None else data + inputs.joined(offset)


def _thickness_prior(layers: Int[Array, ""], x: Unknowns, medium: Medium) -> Float[Array, "room"]:
    return _projection.thickness_prior(x.interfaces, layers)


def _unused_prior(layers: Int[Array, ""], x: Unknowns, medium: Medium) -> Unknowns:
    """The unknowns past the count have no effect, so only this limits them."""
    unused = ~_projection.in_use(x.interfaces, layers)
    return Unknowns(unused[1:] * (x.interfaces - 1), unused[None] * (x.indices - 1))


@functools.partial(_compile.jit, static_argnames=["plan", "offset"])
def concluded(
    inputs: Inputs,
    wavelet_std: Array | None,
    bed_std: Array | None,
    found: Found,
    counted: Array | bool,
    plan: Plan,
    offset: bool,
) -> Result[Medium]:
    """`counted` says whether the number of layers was chosen from the data."""
    problem = posterior(inputs, wavelet_std, found, plan, offset)
    x = problem.start
    if offset:
        x[1][0]["offset"] = found.constant / _OFFSET_STD
    end = End.at(problem, x, converged=found.converged, steps=found.steps)
    result = conclude(problem, end._replace(outliers=(found.outliers,)))
    medium, std, stats = result.value, result.std, result.stats
    assert std is not None

    inputs = inputs.screened()[0]
    as_given, inputs = jnp.argsort(jnp.argsort(inputs.wavenumber)), inputs.ascending()
    errors = jnp.where(found.outliers[None], 0, inputs.parts(stats["predicted"] - inputs.data))
    misfit = _covariance.safe_sqrt(jnp.sum(errors**2) / (len(errors) * jnp.sum(~found.outliers)))
    relative_noise = _covariance.safe_sqrt(jnp.mean((inputs.std / inputs.size) ** 2))
    rounding = _EXACT * jnp.finfo(misfit.dtype).eps
    exact = (misfit < rounding) & (inputs.noise.min() < rounding * inputs.size)
    all_known = _known(medium, std, wavelet_std).sum() == found.layers

    scaled = inputs.scaled(jnp.bool_(offset), found.outliers)
    layers = (medium.thickness / inputs.depth, inputs.parts(medium.index), found.layers)
    # Beds are taken to be hidden if the residual shows them, or if the noise set the count.
    weak = jnp.abs(jnp.diff(medium.index)) < _WEAK_JUMP * jnp.abs(medium.index[1:])
    merged = counted & (~all_known | (weak & (medium.thickness[1:] > 0)).any())
    merged |= _projection.is_smooth(scaled.whiten(scaled.error(*layers[:2]))) & ~exact
    merged = result.ok & (merged if bed_std is None else bed_std > 0)
    level = stats["noise"] * inputs.std.min() / inputs.size
    arguments = (merged, scaled, *layers, level, bed_std)
    hidden = _deferred.evaluate(_hidden_variance, arguments, ok=merged)
    std = std.replace(
        index=inputs.joined(_covariance.safe_sqrt(inputs.parts(std.index) ** 2 + hidden))
    )

    result = narrow(
        dataclasses.replace(result, std=std),
        _known(medium, std, wavelet_std),
        (False if bed_std is None else ~(bed_std >= 0), Status.NOT_PHYSICAL),
        (~inputs.stated & (misfit > _GROSS_MISFIT), Status.POOR_FIT),
        (exact & ~all_known, Status.UNDETERMINED),
        layers=found.layers,
        misfit=misfit * inputs.size,
        noise=jnp.where(inputs.stated, 1, stats["noise"]) * relative_noise * inputs.size,
        offset=inputs.joined(stats["nuisance"].get("offset", 0 * found.constant)),
        predicted=stats["predicted"][as_given],
        outliers=found.outliers[as_given],
    )
    if misfit.dtype == jnp.float64:
        return result
    lost = (result.status == Status.UNDETERMINED.value) & (found.status == Status.OK.value)
    status = jnp.where(lost, Status.PRECISION_LOST.value, result.status)
    return dataclasses.replace(result, status=status)


def _hidden_variance(arguments: tuple[Any, ...]) -> Float[Array, "parts room"]:
    wanted, scaled, thickness, indices, *rest = arguments
    return jax.lax.cond(
        wanted,
        lambda: _beds.variance(scaled, thickness, indices, *rest),
        lambda: jnp.zeros_like(indices),
    )


def _known(medium: Medium, std: Medium, wavelet_std: Array | None) -> Array:
    """Down to the first uncertain layer. The source's strength is common to all, and left out."""
    spread = _flat.flatten(std.index).reshape(-1, len(std.index)).max(axis=0)
    allowed = _VALID_STD if wavelet_std is None else jnp.hypot(_VALID_STD, wavelet_std)
    known = (std.thickness < _VALID_STD * medium.thickness) & (spread < allowed * abs(medium.index))
    return until_first_false(known)
