"""The two orders in turn, and their errors.

Inside, a cell takes unit time, and the first has unit thickness and density.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.core._doubts import Doubts
from jaxinv.core._failure import first_failure, until_first_false
from jaxinv.core._propagate import linearised_variances, safe_sqrt
from jaxinv.core.result import Result, Status
from jaxinv.fitting._trust import judge
from jaxinv.lateral.weak import _background, _gradient, _residual
from jaxinv.lateral.weak._arguments import Sampling
from jaxinv.lateral.weak._background import Background
from jaxinv.lateral.weak._forward import even_part, folded_pulse
from jaxinv.lateral.weak._medium import Medium, Response, node_depths
from jaxinv.lateral.weak._volterra import Solver

_SIGNIFICANT = 3.5  # standard deviations; chance gives it once in 2,000
_CHANCE = 1.5  # standard deviations of `top_error` that the noise's own share of `std` covers
_NOISE_SCATTER = 1.25  # by which an estimate of the noise from a hundred samples may be too high
# The odd part goes as gradient/n³ and its pulse as dip/n², so the slowness passes on its error.
_GRADIENT_POWER, _DIP_POWER = 3, 2


class Known(NamedTuple):
    """The traced settings of an inversion."""

    sampling: Sampling
    top_slowness: Float[Array, ""]
    density: Float[Array, "layers"]
    resolution: Float[Array, ""]
    noise: Float[Array, "2"] | None
    doubts: Doubts

    @property
    def length(self) -> Float[Array, ""]:
        """The thickness of the first cell."""
        return self.sampling.dt / (2 * self.top_slowness)


class Plan(NamedTuple):
    """The static ones."""

    nodes: int
    route: str = "static"
    solver: Solver = Solver("march", 0, 0)


class Recovered(NamedTuple):
    """A result without `std`, and what `with_std` needs to add it."""

    result: Result[Medium]
    noise: Float[Array, ""]  # of the even part: as stated, unless the data show more
    top_variance: Float[Array, ""]  # the square of the relative error that the data show
    first_std: tuple[Array, Array] | None  # of the gradient and the dip, were the background exact


def recover(
    response: Response,
    wavenumber: Float[Array, "count directions"],
    known: Known,
    plan: Plan,
    inexact: Float[Array, "time"] | float = 0.0,
) -> Recovered:
    """`inexact` is as in `_gradient.Odd`."""
    known, wavenumber, physical = _screened(known, wavenumber)
    (dt, width), top, length = known.sampling, known.top_slowness, known.length
    zeroth = _zeroth(response.even, wavenumber, known, plan)
    background, status, sound = zeroth.value, zeroth.status, zeroth.valid
    medium = Medium(background.thickness, background.slowness, known.density / known.density[0])
    wavenumber, sampling = wavenumber * length, Sampling(jnp.full_like(dt, 2), 2 * width / dt)
    squared, samples = (wavenumber**2).sum(axis=1), len(sound)

    def nodes_within(good: Bool[Array, "time"]) -> Bool[Array, "layers nodes"]:
        return good.all() | (medium.depths < background.depth[good.sum()])

    def above_the_end(good: Bool[Array, "time"]) -> Bool[Array, "time"]:
        # The last samples are blurred with what lies below the recovered medium.
        return jnp.arange(samples) < good.sum() - _background.guard_for(width / dt)

    def noise_in(traces: Array, smooth: Array, part: int) -> Array:
        if known.noise is not None:
            return known.noise[part] * length
        # Correlation takes as much from the highest frequencies as it gives to the lowest.
        return _residual.white_noise(traces, smooth) * redness**0.5

    neighbours = known.doubts.neighbour_correlation
    redness = (1 + neighbours) / (1 - neighbours)
    smooth = above_the_end(sound) & (background.pulse == 0)
    even = jnp.where(smooth[None], response.even, 0) * length
    modelled = even_part(medium, squared, sampling, samples)
    residual = even - modelled
    stated = noise_in(even, smooth, 0)
    noise = jnp.maximum(stated, _residual.white_noise(even, smooth) / _NOISE_SCATTER)
    top_error, top_std = _residual.top_error(modelled, residual, squared, smooth, redness)
    if plan.route == "slope":  # which does not use the top, nor need the densities to be right
        top_error = jnp.zeros_like(top_error)
    # A source that is too strong raises that difference and n alike, so it shows twice over.
    doubts = [(known.doubts.top_std, 1), (known.doubts.wavelet_std, 2)]
    declared = sum((factor * size) ** 2 for size, factor in doubts if size is not None)
    poor = top_error**2 > _SIGNIFICANT**2 * (top_std**2 + declared)

    trusted = nodes_within(sound) & physical
    valid = Medium(trusted[:, -1], trusted, jnp.broadcast_to(physical, known.density.shape))
    stats, first_std = {"top_error": top_error}, None
    if response.odd is not None:
        finite = until_first_false(jnp.isfinite(response.odd).all(axis=0))
        used = above_the_end(sound & finite)
        traces, smooth = jnp.where(used[None], response.odd, 0) * length, smooth & used
        unexplained = _residual.unexplained(residual, smooth, width / dt, noise)
        odd = _gradient.Odd(
            traces, used, noise_in(traces, smooth, 1), redness, unexplained, inexact
        )
        first = _gradient.recover(
            odd, background, wavenumber, medium, sampling, known.resolution / length
        )
        verdict = judge(first.rows, present=jnp.broadcast_to(smooth, traces.shape))
        poor |= verdict.poor & (known.noise is not None)
        spanning = _spans(wavenumber)
        status = first_failure(
            (zeroth.ok & ~finite[-1], Status.NON_FINITE),
            (zeroth.ok & ~spanning, Status.INSEPARABLE),
            (zeroth.ok & ~used[0], Status.RECORD_TOO_SHORT),
            otherwise=status,
        )
        gradient, dip, spread, dip_std = first.value.gradient, first.value.dip, *_lateral(first.std)
        assert gradient is not None
        seen = trusted & nodes_within(sound & finite) & spanning & used[0]
        seen = jnp.broadcast_to(seen, gradient.shape)
        past_pulse = (used | (background.pulse != 1)).all()
        resolved = spread <= jnp.abs(jnp.where(seen, gradient, 0)).max() / 2
        valid = valid.replace(gradient=seen & resolved, dip=seen[:, 1:, 0] & past_pulse)
        medium = medium.replace(gradient=gradient * top**2 / length, dip=dip)
        first_std = (verdict.widening * spread * top**2 / length, verdict.widening * dip_std)
        noise = jnp.maximum(noise, stated * verdict.widening)
        stats |= {"misfit": first.misfit / length, "chi": verdict.chi}
    medium = medium.replace(
        thickness=medium.thickness * length, slowness=medium.slowness * top, density=known.density
    )
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (poor & (status == Status.OK.value), Status.POOR_FIT),
        otherwise=status,
    )
    result = Result(medium, status, jax.tree.map(lambda flags: flags & ~poor, valid), None, stats)
    return Recovered(
        result, noise / length, jnp.maximum(top_error**2 - (_CHANCE * top_std) ** 2, 0), first_std
    )


def with_std(
    found: Recovered,
    even: Float[Array, "count time"],
    wavenumber: Float[Array, "count directions"],
    known: Known,
    plan: Plan,
) -> Result[Medium]:
    """The result with `std`, if any error was stated, and `valid` only where the noise allows."""
    if known.noise is None and not known.doubts.declared:
        return found.result
    known, wavenumber, _ = _screened(known, wavenumber)
    medium, valid, doubts = found.result.value, found.result.valid, known.doubts
    direct = -known.top_slowness * folded_pulse(known.sampling, even.shape[-1])
    log_slope = _slope(jnp.log(medium.slowness), medium.thickness)

    def background(white: Array, strength: Array, top: Array) -> tuple[Any, Any]:
        # A source that is too strong also leaves some of the direct term in the even part.
        error = doubts.coloured(white) + strength * (jnp.nan_to_num(even, posinf=0) + direct[None])
        moved = known._replace(top_slowness=known.top_slowness * jnp.exp(top))
        zeroth = _zeroth(even + error, wavenumber, moved, plan).value
        thickness = zeroth.thickness * moved.length
        depths = node_depths(thickness, plan.nodes)
        # A node that moves is still right if it takes the slowness of its new depth.
        log_slowness = jnp.log(zeroth.slowness) + top - log_slope * depths
        return (log_slowness, thickness, depths), (zeroth.unresolved, zeroth.misplaced)

    top_std = safe_sqrt(
        jnp.maximum(0 if doubts.top_std is None else doubts.top_std**2, found.top_variance)
    )
    zero = jnp.zeros_like(found.noise)
    _, (unresolved, misplaced), parts = linearised_variances(
        background, (jnp.zeros_like(even), zero, zero), (found.noise, doubts.wavelet_std, top_std)
    )
    relative, thickness, depths = jax.tree.map(lambda *each: sum(each), *parts)
    relative, depths = relative + unresolved**2, depths + (misplaced[0] * known.length) ** 2
    std = Medium(
        safe_sqrt(thickness + (misplaced * known.length) ** 2),
        safe_sqrt(relative) * medium.slowness,
        jnp.zeros_like(medium.density),
    )
    clear = until_first_false(parts[0][0].ravel() < _background.TOLERANCE**2).reshape(
        relative.shape
    )
    valid = valid.replace(thickness=valid.thickness & clear[:, -1], slowness=valid.slowness & clear)
    if found.first_std is not None:
        (gradient, dip), (gradient_std, dip_std) = _lateral(medium), found.first_std
        # A wrong slowness mixes depths, so even a node without any gradient gets a share.
        size = jnp.maximum(gradient**2, jnp.mean(gradient**2, axis=(1, 2), keepdims=True))
        inherited = _GRADIENT_POWER**2 * relative[None] * size
        inherited += _slope(gradient, medium.thickness) ** 2 * depths[None]
        dip_inherited = _DIP_POWER**2 * relative[None, 1:, 0] * dip**2
        std = std.replace(
            gradient=safe_sqrt(gradient_std**2 + inherited),
            dip=safe_sqrt(dip_std**2 + dip_inherited),
        )
        valid = valid.replace(
            gradient=valid.gradient & clear[None], dip=valid.dip & clear[None, 1:, 0]
        )
    return Result(medium, found.result.status, valid, std, found.result.stats)


def _screened(known: Known, wavenumber: Array) -> tuple[Known, Array, Bool[Array, ""]]:
    numbers = jnp.hstack([*known.sampling, known.top_slowness, known.density, known.resolution])
    physical = (jnp.isfinite(numbers) & (numbers > 0)).all() & jnp.isfinite(wavenumber).all()
    physical &= known.doubts.physical & (known.noise is None or (known.noise >= 0).all())
    known, wavenumber = jax.tree.map(lambda x: jnp.where(physical, x, 1), (known, wavenumber))
    return known, wavenumber, physical


def _zeroth(even: Array, wavenumber: Array, known: Known, plan: Plan) -> Result[Background]:
    return _background.recover(
        scaled(even, -2 * known.length),
        ((wavenumber * known.length) ** 2).sum(axis=1),
        known.density / known.density[0],
        width=known.sampling.width / known.sampling.dt,
        resolution=known.resolution / known.length,
        nodes=plan.nodes,
        route=plan.route,
        solver=plan.solver,
    )


def scaled(traces: Array, factor: Float[Array, ""]) -> Array:
    """The product, keeping any NaN in `traces` out of the gradient of `factor`."""
    finite = jnp.isfinite(traces)
    return jnp.where(finite, jnp.where(finite, traces, 0) * factor, jnp.nan)


def _lateral(medium: Medium) -> tuple[Array, Array]:
    assert medium.gradient is not None
    assert medium.dip is not None
    return medium.gradient, medium.dip


def _slope(values: Float[Array, "... layers nodes"], thickness: Float[Array, "layers"]) -> Array:
    spacing = jnp.broadcast_to(thickness[:, None] / (values.shape[-1] - 1), values.shape)
    return jnp.asarray(jnp.gradient(values, axis=-1)) / spacing


def _spans(wavenumber: Float[Array, "count directions"]) -> Bool[Array, ""]:
    unit = wavenumber / (jnp.abs(wavenumber).max() + 1e-30)
    return jnp.linalg.det(jax.lax.stop_gradient(unit.T @ unit)) > 1e-6
