"""The public inverses of a response: checks, a change of units, and the two orders in turn."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lateral.weak import _arguments, _background, _gradient, _volterra
from jaxinv.lateral.weak._arguments import Sampling, positive_number
from jaxinv.lateral.weak._medium import Medium, Response
from jaxinv.lateral.weak._volterra import Solver


class Known(NamedTuple):
    """The traced settings of an inversion."""

    sampling: Sampling
    top_slowness: Float[Array, ""]
    density: Float[Array, "layers"]
    resolution: Float[Array, ""]
    noise: Float[Array, "2"] | None


class Plan(NamedTuple):
    """The static ones."""

    nodes: int
    route: str = "static"
    solver: Solver = Solver("march", 0, 0)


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
        noise: The standard deviation of a sample, or one each for the even and odd parts. Given it,
            cross-validation smooths the gradient, and `valid` ends where the noise would exceed 5%
            of the slowness or half of the largest gradient.
        resolution: The length over which profiles are smoothed. By default `width` times the speed
            at the surface.
        nodes: For each layer of the result. By default about one for four samples.
        route: From q to n₀. "static" integrates q twice, and needs only one wavenumber; it
            multiplies errors by about cosh²(ξz). "slope" takes 1/n₀² = −∂q/∂(ξ²) from two or more.
            It has no such growth and uses no density, but differentiates the noise.
        method: "march" or "picard", as for `potential`.
        slab: As for `potential`.
        max_steps: As for `potential`.

    Returns:
        The medium, with `valid` a `Medium` of flags and `stats["misfit"]` the rms residual of the
        odd part. The status is `UNDETERMINED` if no interface stands out, `UNSTABLE` where the
        route fails (use a smaller wavenumber for "static", a larger `resolution` for "slope"), and
        `BREAKDOWN` where no medium explains the data.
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
    known = checked_known(sampling, top_slowness, density, resolution, noise, dtype)
    plan = Plan(checked_nodes(nodes, samples, known), route, _solver(method, slab, max_steps))
    return report(as_given(recover(response, vectors, known, plan)))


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
    return Known(sampling, top, densities.reshape(-1), length, noises)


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

    return Result(squeezed(result.value), result.status, squeezed(result.valid), None, result.stats)


@partial(jax.jit, static_argnames="plan")
def recover(
    response: Response, wavenumber: Float[Array, "count directions"], known: Known, plan: Plan
) -> Result[Medium]:
    numbers = jnp.hstack([*known.sampling, known.top_slowness, known.density, known.resolution])
    physical = (jnp.isfinite(numbers) & (numbers > 0)).all() & jnp.isfinite(wavenumber).all()
    physical &= known.noise is None or (known.noise >= 0).all()
    known, wavenumber = jax.tree.map(lambda x: jnp.where(physical, x, 1), (known, wavenumber))

    # From here on a cell takes unit time, and the first has unit thickness and density.
    (dt, width), top = known.sampling, known.top_slowness
    length, amplitude = dt / (2 * top), dt / top
    wavenumber, density = wavenumber * length, known.density / known.density[0]
    zeroth = _background.recover(
        _scaled(response.even, -amplitude),
        (wavenumber**2).sum(axis=1),
        density,
        width=width / dt,
        resolution=known.resolution / length,
        noise=amplitude * (0 if known.noise is None else known.noise[0]),
        nodes=plan.nodes,
        route=plan.route,
        solver=plan.solver,
    )
    background, status, stats = zeroth.value, zeroth.status, {}
    medium = Medium(background.thickness, background.slowness, density)

    def nodes_within(good: Bool[Array, "time"]) -> Bool[Array, "layers nodes"]:
        return good.all() | (medium.depths < background.depth[good.sum()])

    trusted = nodes_within(zeroth.valid) & physical
    valid = Medium(trusted[:, -1], trusted, jnp.broadcast_to(physical, density.shape))
    if response.odd is not None:
        finite = until_first_false(jnp.isfinite(response.odd).all(axis=0))
        sound = zeroth.stats["sound"] & finite
        # The last samples are blurred with what lies below the recovered medium.
        used = jnp.arange(len(sound)) < sound.sum() - _background.guard_for(width / dt)
        first = _gradient.recover(
            _scaled(response.odd, amplitude / 2),
            used,
            background.pulse,
            wavenumber,
            medium,
            Sampling(jnp.full_like(dt, 2), 2 * width / dt),
            known.resolution / length,
            None if known.noise is None else known.noise[1] * amplitude / 2,
        )
        spanning = _spans(wavenumber)
        status = jnp.where(
            zeroth.ok,
            first_failure(
                (~finite[-1], Status.NON_FINITE),
                (~spanning, Status.INSEPARABLE),
                (~used[0], Status.RECORD_TOO_SHORT),
                otherwise=first.status,
            ),
            status,
        )
        gradient, dip = first.value.gradient, first.value.dip
        assert gradient is not None
        seen = trusted & nodes_within(sound) & spanning & used[0] & first.ok
        seen = jnp.broadcast_to(seen, gradient.shape)
        past_pulse = (used | (background.pulse != 1)).all()
        valid = valid.replace(dip=seen[:, 1:, 0] & past_pulse)
        if first.std is not None:
            assert first.std.gradient is not None
            seen &= first.std.gradient <= jnp.abs(jnp.where(seen, gradient, 0)).max() / 2
        valid = valid.replace(gradient=seen)
        medium = medium.replace(gradient=gradient * top**2 / length, dip=dip)
        stats = {"misfit": first.stats["misfit"] * 2 / amplitude}
    medium = medium.replace(
        thickness=medium.thickness * length, slowness=medium.slowness * top, density=known.density
    )
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=status)
    return Result(medium, status, valid, None, jax.lax.stop_gradient(stats))


def _scaled(traces: Array, factor: Float[Array, ""]) -> Array:
    """The product, keeping any NaN in `traces` out of the gradient of `factor`."""
    finite = jnp.isfinite(traces)
    return jnp.where(finite, jnp.where(finite, traces, 0) * factor, jnp.nan)


def _spans(wavenumber: Float[Array, "count directions"]) -> Bool[Array, ""]:
    unit = wavenumber / (jnp.abs(wavenumber).max() + 1e-30)
    return jnp.linalg.det(jax.lax.stop_gradient(unit.T @ unit)) > 1e-6


def _solver(method: str, slab: int, max_steps: int) -> Solver:
    _checks.one_of("method", method, ("march", "picard"))
    sizes = _checks.count("slab", slab), _checks.count("max_steps", max_steps)
    return Solver(method, *(sizes if method == "picard" else (0, 0)))


@partial(jax.jit, static_argnames="solver")
def _potential(even: Array, dt: Array, top_slowness: Array, solver: Solver) -> Result[Array]:
    physical = jnp.isfinite(dt * top_slowness) & (dt > 0) & (top_slowness > 0)
    dt, top_slowness = jnp.where(physical, dt, 1), jnp.where(physical, top_slowness, 1)
    traces = _scaled(even.reshape(-1, even.shape[-1]), -dt / top_slowness)
    solved = jax.vmap(lambda trace: _volterra.solve(trace, solver))(traces)
    value = solved.value.potential.reshape(even.shape)[..., 1:-1] * (2 / dt) ** 2
    status = first_failure((~physical, Status.NOT_PHYSICAL), otherwise=solved.status)
    valid = solved.valid.reshape(even.shape)[..., 2:] & physical
    return Result(value, status.reshape(even.shape[:-1]), valid)
