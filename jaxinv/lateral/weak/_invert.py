"""The public inverses of a response, and the checks of their arguments."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxinv.core import _checks, _sharding
from jaxinv.core._doubts import checked_doubts
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status
from jaxinv.lateral.weak import _arguments, _volterra
from jaxinv.lateral.weak._arguments import Sampling, positive_number
from jaxinv.lateral.weak._medium import Medium, Response
from jaxinv.lateral.weak._recover import Known, Plan, recover, scaled, with_std
from jaxinv.lateral.weak._volterra import Solver


def invert(
    response: Response,
    wavenumber: ArrayLike,
    *,
    dt: ArrayLike,
    top_slowness: ArrayLike,
    density: ArrayLike = 1.0,
    width: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    resolution: ArrayLike | None = None,
    nodes: int | None = None,
    route: str = "static",
    method: str = "march",
    slab: int = 8,
    max_steps: int = 20,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Recover the medium under the source and its lateral gradient, as deep as the record reaches.

    The even part gives the `potential` q = −(√σ)″/√σ − ξ²/n₀² at each wavenumber, and from it n₀
    and the depth of the interface. The odd part is then linear in the gradient and the dip. Errors
    are of second order in `width` and in the lateral variation.

    Args:
        response: From `forward` or `decompose`. Without an odd part, only n₀ and h₀ are found.
        wavenumber: `[count]`, or `[count, 2]` in three dimensions. Keep |ξ|·depth below about 2.
        dt: The sample interval.
        top_slowness: n₀ at the surface.
        density: Two values ask for an interface, whose depth is found. One means there is none.
        width: Of the Gaussian low-pass that the data have. By default 1.5·dt.
        noise: The standard deviation of a sample, or one each for the even and odd parts. It gives
            `std`, and `valid` then ends where the noise would exceed 5% of the slowness. By default
            it is estimated from the highest frequencies, for the smoothing of the gradient.
        resolution: The length over which profiles are smoothed. By default `width` times the speed
            at the surface.
        nodes: For each layer of the result. By default about one for four samples.
        route: From q to n₀. "static" integrates q twice, and needs only one wavenumber; it
            multiplies errors by about cosh²(ξz). "slope" takes 1/n₀² = −∂q/∂(ξ²) from two or more.
            It has no such growth and uses no density, but differentiates the noise.
        method: "march" or "picard", as for `potential`.
        slab: As for `potential`.
        max_steps: As for `potential`.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        top_std: The relative error of `top_slowness`.

    Returns:
        The medium, with `valid` a `Medium` of flags. A gradient is valid if it is known to half of
        the largest. `std` is None unless `noise` or one of the last three arguments is given; it
        counts those errors, to first order, and what the smoothing removes. `stats` has `misfit`
        (the rms residual of the odd part), `chi` (the same in standard deviations) and `top_error`
        (by what fraction `top_slowness` is too high, judged by how the wavenumbers disagree).
        The status is `UNDETERMINED` if no interface stands out, `UNSTABLE` where the route fails
        (use a smaller wavenumber for "static", a larger `resolution` for "slope"), `BREAKDOWN`
        where no medium explains the data, and `POOR_FIT` if `chi` or `top_error` is too large.
    """
    response = _arguments.checked_response(response)
    (count, samples), dtype = response.even.shape, response.even.dtype
    vectors = _arguments.checked_wavenumber(wavenumber, dtype)
    if len(vectors) != count:
        raise ValueError(f"wavenumber has {len(vectors)} entries, but response has {count} traces.")
    if response.odd is not None:
        _arguments.require_spanning(wavenumber, vectors.shape[1])
    _checks.one_of("route", route, ("static", "slope"))
    if route == "slope":
        given = _checks.concrete(wavenumber)
        if count < 2 or (given is not None and not np.ptp((given.reshape(count, -1) ** 2).sum(1))):
            raise ValueError("wavenumber must have two different magnitudes for route='slope'.")
    sampling = _arguments.checked_sampling(dt, width, samples, dtype)
    doubts = {
        "noise_correlation": noise_correlation,
        "wavelet_std": wavelet_std,
        "top_std": top_std,
    }
    known = checked_known(sampling, top_slowness, density, resolution, noise, dtype, **doubts)
    plan = Plan(checked_nodes(nodes, samples, known), route, _solver(method, slab, max_steps))
    return report(as_given(_invert(response, vectors, known, plan)))


def potential(
    even: ArrayLike,
    *,
    dt: ArrayLike,
    top_slowness: ArrayLike,
    method: str = "march",
    slab: int = 8,
    max_steps: int = 20,
) -> Result[Array]:
    """Solve the nonlinear Volterra system for q(y) = −(√σ)″/√σ − ξ²/n₀², with σ = n₀/ρ.

    The primes are derivatives in the one-way time y. An interface shows as a doublet.

    Args:
        even: `[..., time]`, the even part of a `Response`. The wavenumber need not be known.
        dt: The sample interval.
        top_slowness: n₀ at the surface.
        method: "march" solves cell by cell. "picard" iterates, as the paper does, and gives the
            same answer where it converges.
        slab: How many cells Picard's iteration takes at once. Thick slabs may diverge.
        max_steps: How many sweeps it makes on each slab.

    Returns:
        q at y = k·dt/2 for k = 1 to samples − 2. The low-pass blurs its first few entries.
    """
    even = _checks.as_series("even", even)
    _checks.count("The number of samples in even", even.shape[-1], least=3)
    dt = positive_number("dt", dt, even.dtype)
    top_slowness = positive_number("top_slowness", top_slowness, even.dtype)
    return report(_potential(even, dt, top_slowness, _solver(method, slab, max_steps)))


def checked_known(
    sampling: Sampling,
    top_slowness: ArrayLike,
    density: ArrayLike,
    resolution: ArrayLike | None,
    noise: ArrayLike | None,
    dtype: DTypeLike,
    **doubts: ArrayLike | None,
) -> Known:
    top = positive_number("top_slowness", top_slowness, dtype)
    densities = _checks.as_real("density", density, dtype)
    if densities.shape not in ((), (1,), (2,)):
        raise ValueError(f"density must be one value or two, but has shape {densities.shape}.")
    _checks.positive("density", densities)
    length = sampling.width / top
    if resolution is not None:
        length = positive_number("resolution", resolution, dtype)
    noises = None
    if noise is not None:
        _checks.non_negative("noise", noises := _checks.as_real("noise", noise, dtype))
        noises = _checks.broadcast("noise", noises, (2,))
    return Known(
        sampling, top, densities.reshape(-1), length, noises, checked_doubts(dtype, **doubts)
    )


def checked_nodes(nodes: int | None, samples: int, known: Known) -> int:
    _checks.count("The number of samples", samples, least=16)
    default = max(samples // (4 * len(known.density)) + 1, 4)
    return _checks.count("nodes", default if nodes is None else nodes, least=4)


def as_given(result: Result[Medium]) -> Result[Medium]:
    """`result` without the axis of directions if there is only one."""

    def squeezed(medium: Medium) -> Medium:
        if medium.gradient is None or medium.dip is None or len(medium.gradient) > 1:
            return medium
        return medium.replace(gradient=medium.gradient[0], dip=medium.dip[0])

    std = None if result.std is None else squeezed(result.std)
    return Result(squeezed(result.value), result.status, squeezed(result.valid), std, result.stats)


@partial(_sharding.jit, static_argnames="plan")
def _invert(response: Response, wavenumber: Array, known: Known, plan: Plan) -> Result[Medium]:
    found = recover(response, wavenumber, known, plan)
    return with_std(found, response.even, wavenumber, known, plan)


def _solver(method: str, slab: int, max_steps: int) -> Solver:
    _checks.one_of("method", method, ("march", "picard"))
    sizes = _checks.count("slab", slab), _checks.count("max_steps", max_steps)
    return Solver(method, *(sizes if method == "picard" else (0, 0)))


@partial(_sharding.jit, static_argnames="solver")
def _potential(even: Array, dt: Array, top_slowness: Array, solver: Solver) -> Result[Array]:
    physical = jnp.isfinite(dt * top_slowness) & (dt > 0) & (top_slowness > 0)
    dt, top_slowness = jnp.where(physical, dt, 1), jnp.where(physical, top_slowness, 1)
    traces = scaled(even.reshape(-1, even.shape[-1]), -dt / top_slowness)
    solved = jax.vmap(lambda trace: _volterra.solve(trace, solver))(traces)
    value = solved.value.potential.reshape(even.shape)[..., 1:-1] * (2 / dt) ** 2
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=solved.status)
    valid = solved.valid.reshape(even.shape)[..., 2:] & physical
    return Result(value, status.reshape(even.shape[:-1]), valid)
