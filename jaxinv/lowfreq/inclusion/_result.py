"""From the minimum of `find` to its `Result`, in the user's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv import fitting
from jaxinv.core import _covariance, _flat
from jaxinv.core._failure import first_failure
from jaxinv.core.result import Result, Status
from jaxinv.fitting._end import End
from jaxinv.fitting._solve import conclude, narrow
from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._model import Unknowns, pick, protrusion
from jaxinv.lowfreq.inclusion._posterior import relative_error
from jaxinv.lowfreq.inclusion._scaled import Scaled, Units

_VALID_STD = 0.1  # the largest relative standard deviation of a valid number
_GROSS_MISFIT = 0.5  # no relative noise is taken to be so large
_EXACT = 64  # rounding errors, within which data count as exact
# A body is outside if the data would move it by this many std without the region's penalty, or if
# that has given way by this share of its extent.
_OUTSIDE_PULL, _OUTSIDE_SHARE = 6.0, 0.01


def concluded(
    problem: fitting.Problem, end: End, scaled: Scaled, units: Units, region: Box
) -> Result[Any]:
    def described(x: Unknowns) -> dict[str, Any]:
        x = pick(x, jnp.argsort(x.centre[:, 0]))
        # Logarithms, since the square of a volume in any units may overflow.
        volume = jnp.log(x.extent).sum(axis=1)
        return {
            "body": units.outward(x),
            "centre": x.centre,
            "volume": volume,
            "strength": volume if x.strength is None else jnp.log(jnp.abs(x.strength)),
            "penalty": jnp.sum(problem.priors[-1](x, x) ** 2) / 2,
            "protrusion": protrusion(x, scaled.region).max(),
        }

    result = conclude(problem, end, report=described)
    assert result.std is not None
    body, std, stats = _inside(result.value["body"], region), result.std, result.stats
    sizes = _sizes(body, scaled.wavelet_std)
    known = jax.tree.map(lambda spread, size: spread < _VALID_STD * size, std["body"], sizes)
    strength = body.volume if body.contrast is None else body.volume * body.contrast
    own = {
        "centre_std": std["centre"] * units.length,
        "volume_std": std["volume"] * body.volume,
        "strength": strength,
        "strength_std": std["strength"] * jnp.abs(strength),
    }

    errors = jnp.where(stats["outliers"], 0, relative_error(stats["predicted"], scaled.data))
    misfit = _covariance.safe_sqrt(jnp.sum(errors**2) / jnp.sum(~stats["outliers"]))
    eps = float(jnp.finfo(misfit.dtype).eps)
    exact = (misfit < _EXACT * eps) & (~scaled.stated | (scaled.std.min() < _EXACT * eps))
    unresolved = (result.status == Status.UNDETERMINED.value) | (
        result.ok & exact & ~_flat.flatten(known).all()
    )
    # At a minimum the penalty's gradient balances the data's, so its std measures their pull.
    share, pull = result.value["protrusion"], std["penalty"] / stats["widening"]
    outside = ((share > _EXACT * eps) & (pull > _OUTSIDE_PULL)) | (share > _OUTSIDE_SHARE)
    searched = (scaled.status == Status.OK.value) & end.finite
    status = first_failure(
        (searched & outside, Status.INFEASIBLE),
        (result.ok & ~scaled.stated & (misfit > _GROSS_MISFIT), Status.POOR_FIT),
        (searched & unresolved, Status.UNDETERMINED if eps < 1e-10 else Status.PRECISION_LOST),
        otherwise=result.status,
    )
    body, known, spread, own = without_lone_axis((body, known, std["body"], own))
    own |= {"misfit": misfit, "predicted": stats["predicted"] * units.data}
    return narrow(Result(body, status, known, spread, stats), known, **own)


def without_lone_axis(tree: Any) -> Any:
    """The axis of bodies goes if there is only one."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, tree)


def _sizes(body: Box | Ball, wavelet_std: Array | None) -> Box | Ball:
    """What the std of each field is compared with. A contrast may share the source's error."""
    contrast = None if body.contrast is None else jnp.abs(body.contrast)
    if contrast is not None and wavelet_std is not None:
        contrast *= jnp.hypot(1, wavelet_std / _VALID_STD)
    if isinstance(body, Box):
        return Box(body.sides, body.sides, contrast)
    return Ball(jnp.broadcast_to(body.centre[:, 2:], body.centre.shape), body.radius, contrast)


def _inside(body: Box | Ball, region: Box) -> Box | Ball:
    """Remove the little by which the region's penalty gives way."""

    def clip(points: Array, margin: Array | float = 0.0) -> Array:
        lower, upper = region.lower[None] + margin, region.upper[None] - margin
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))

    if isinstance(body, Box):
        return body.replace(lower=clip(body.lower), upper=clip(body.upper))
    radius = jnp.minimum(body.radius, region.sides.min() / 2)
    return body.replace(centre=clip(body.centre, radius[:, None]), radius=radius)
