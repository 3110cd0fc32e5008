"""The integral over horizontal wavenumber at one real frequency.

Branch points and the poles of guided modes lie on the real axis, so the path runs just above it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Complex

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.harmonic._survey import Survey
from jaxinv.core import _checks, _sharding
from jaxinv.core.transforms._bessel import _HANKEL

_ORDER = 16  # Gauss points in a panel, which is three times as long as the path is high
_MOST_NODES = 200_000


def count_panels(medium: Medium, survey: Survey, nodes: Any) -> int:
    """The static size of the quadrature: just enough, unless `nodes` is given."""
    if survey.offsets is None:
        return 0
    with _sharding.eagerly():
        panels = _checks.concrete(_extent(medium, survey)[2])
    if panels is None and nodes is None:
        raise ValueError("nodes must be given with offsets inside jit, vmap or grad.")
    needed = 1.0 if panels is None else _ORDER * float(panels)
    if not needed < (_MOST_NODES if nodes is None else math.inf):
        raise ValueError(
            f"These offsets need {needed:.3g} nodes. Check the units of medium, frequency and "
            "offsets, and leave out receivers at the source if the first layer is thin."
        )
    if nodes is not None:
        needed = _checks.count("nodes", nodes, least=math.ceil(needed))
    return math.ceil(needed / _ORDER)


@_sharding.jit
def _extent(medium: Medium, survey: Survey) -> tuple[Array, Array, Array]:
    """At each frequency, the end of the path and the length of its taper; and the panels needed."""
    medium, survey = jax.lax.stop_gradient((medium, survey))
    omega = 2 * jnp.pi * survey.frequency
    cover = 2 * medium.thickness[0] if len(medium.thickness) else jnp.inf
    # Past the slowest wave the integrand is smooth, so J₀ or the first layer averages a taper away.
    taper = 48 / jnp.hypot(survey.points.min(1), cover) + omega / medium.speed[0]
    end = 1.3 * omega / medium.speed.min() + taper
    # J₀ grows off the axis with offset. The path must also clear the first branch point.
    least = omega / medium.speed.max()
    clearance = jnp.maximum(9 / least, 6 * jnp.sqrt(medium.thickness.sum() / least))
    return end, taper, jnp.max(end * jnp.maximum(survey.points.max(1), clearance)) / 9


def quadrature(
    medium: Medium, survey: Survey, panels: int
) -> tuple[Complex[Array, "frequency node"], Complex[Array, "frequency point node"]]:
    """Nodes ξ and weights for ∫ f(ξ) J₀(ξr) ξ dξ. The weights are NaN if panels are too few."""
    end, taper, needed = _extent(medium, survey)
    abscissa, weight = np.polynomial.legendre.leggauss(_ORDER)
    real = 3 * (np.arange(panels)[:, None] + (abscissa + 1) / 2).ravel()
    lengths = 1.5 * np.tile(weight, panels) * (1 + 1j * (1 - np.tanh(real) ** 2))
    along, path, step = (
        jnp.asarray(row[None], jnp.result_type(end, row.flat[0].item()))
        for row in (real, real + 1j * np.tanh(real), lengths)
    )
    height = end[:, None] / (3 * panels)
    window = erfc(7 * (height * along - end[:, None]) / taper[:, None] + 3.5) / 2
    weights = jnp.where(needed <= 1.001 * panels, height**2 * path * step * window, jnp.nan)
    nodes = height * path
    return nodes, _j0(survey.points[:, :, None] * nodes[:, None]) * weights[:, None]


def _j0(argument: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """J₀ near the positive real axis, to 1e-9: Bessel's integral, then Hankel's expansion."""
    near = argument.real < 12
    small, far = jnp.where(near, argument, 0), jnp.where(near, 12, argument)
    integral = sum(jnp.cos(small * math.sin((j + 0.5) * math.pi / 16)) for j in range(8)) / 8
    even, odd = (
        jnp.polyval(jnp.asarray(_HANKEL[first::2][::-1], far.dtype), -1 / far**2)
        for first in (0, 1)
    )
    phase = far - math.pi / 4
    expansion = jnp.sqrt(2 / math.pi / far) * (even * jnp.cos(phase) + odd / far * jnp.sin(phase))
    return jnp.where(near, integral, expansion)
