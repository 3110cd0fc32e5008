"""A Schrödinger potential from its reflections, by the Miura route or directly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding, lattice, schur
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.lattice._plain import shift
from jaxinv.core.result import Result, Status

METHODS = ("miura", "direct")
Rows = Float[Array, "rows samples"]


def potential(
    response: Float[ArrayLike, "*batch samples"],
    *,
    dz: ArrayLike,
    method: str = "miura",
    free_surface: bool = False,
    deconvolution: bool = False,
) -> Result[Float[Array, "*batch samples-1"]]:
    """The potential V(z) of y″ + (k² − V) y = 0, which vanishes above z = 0, by layer stripping.

    The reflection coefficient is R(k) = ∫₀^∞ response(ζ) exp(−ikζ) dζ. Both routes are of second
    order in `dz` (Yagle 1985, section 2.3.5):

        "miura":   strip the lattice for a reflectivity r, and form V = r² − r′
        "direct":  carry y and φ = (∂z + ∂ζ) y down, and read V = −2 φ(z, z)

    The Miura route ends in `BREAKDOWN` at the depth where the potential above first binds a state.
    The direct route goes on, if `response` includes the growing exponential of that state. In both,
    errors grow about as exp(2∫√|V| dz).

    Args:
        response: Samples at ζ = 0, 2·dz, 4·dz, and so on.
        dz: The step in depth.
        method: "miura" or "direct".
        free_surface: Whether `response` is instead φ(0, ζ) for an impulse in y, whose transform is
            y′/y + ik at the top. With ξ for ik, that is a Laplace transform and y″ = (ξ² + V) y.
        deconvolution: Whether to carry one ratio of spectra down in place of two waves, by its
            Riccati equation (7-32 or 7-48). The answer is the same, but it breaks down sooner in a
            strong potential.

    Returns:
        The mean of V between each depth j·dz and the next.
    """
    response = _checks.as_series("response", response)
    if response.shape[-1] < 2:
        raise ValueError(f"response needs two samples or more, but has shape {response.shape}.")
    dz = _checks.as_real("dz", dz, response.dtype, ndim=0)
    _checks.positive("dz", dz)
    _checks.one_of("method", method, METHODS)
    return report(_potential(response, dz, method, bool(free_surface), bool(deconvolution)))


@functools.partial(_sharding.jit, static_argnames=["method", "free_surface", "deconvolution"])
def _potential(
    response: Array, dz: Array, method: str, free_surface: bool, deconvolution: bool
) -> Result[Array]:
    batch, samples = response.shape[:-1], response.shape[-1]
    physical = jnp.isfinite(dz) & (dz > 0)
    dz, rows = jnp.where(physical, dz, 1), response.reshape(-1, samples)
    known = until_first_false(jnp.isfinite(rows)) & physical
    rows = jnp.where(known, rows, 0)
    if free_surface:  # φ is twice the slope of the upgoing wave
        rows = dz * (jnp.cumsum(rows, 1) - (rows + rows[:, :1]) / 2)
    spikes = (2 * dz * rows).at[:, 0].multiply(0.5)  # the trapezoid rule
    cells = strip_cells(spikes, samples, method, free_surface, deconvolution)
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        ((known & ~cells.valid).any(1), Status.BREAKDOWN),
        (~known[:, -1], Status.NON_FINITE),
    )
    lost = (status == Status.BREAKDOWN.value) & (cells.status == Status.PRECISION_LOST.value)
    status = jnp.where(lost, cells.status, status)
    # The grid puts half of a delta function at z = 0 into the cell above it.
    value = cells.value[:, 1:].at[:, 0].add(cells.value[:, 0]) / dz**2
    valid = (known & cells.valid)[:, 1:]
    result = Result(jnp.where(valid, value, 0), status, valid)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def strip_cells(
    spikes: Rows, count: int, method: str, free_surface: bool, deconvolution: bool
) -> Result[Float[Array, "rows count"]]:
    """V·dz² in the cell above each of the first `count` depths, from the sampled upgoing wave."""
    if method == "direct":
        strip = _deconvolve_directly if deconvolution else _strip_directly
        halves, valid = (column.T for column in strip(spikes, count, free_surface))
        # Values on the nodes alternate about the truth; neighbours together do not.
        status = first_failure((~valid[:, -1], Status.BREAKDOWN))
        return Result(halves + shift(halves.T, 1).T, status, valid)

    if deconvolution:
        spectrum, radius = _damped_spectrum(spikes)
        stripped = schur.strip(
            spectrum,
            samples=count,
            free_surface=free_surface,
            method="deconvolution",
            radius=radius,
        )
    else:
        stripped = lattice.strip(spikes[:, :count], free_surface=free_surface)
    # V = u″/u for u = exp(−∫r). In this form a step in density is integrated back exactly.
    steps = jnp.arctanh(stripped.value)
    cells = jnp.expm1(-steps) + jnp.expm1(shift(steps.T, 1).T)
    return Result(cells, stripped.status, stripped.valid)


def _strip_directly(spikes: Rows, count: int, free_surface: bool) -> tuple[Array, Array]:
    """The leapfrog scheme for y, in time since the wavefront. With z a delay and h = V·dz²/2,

    φ ← (φ + (1 + z) h y) / z,   y ← y + φ,   and causality gives h = −φ[0] / y[0].
    """

    def descend(state: Any, _: None) -> tuple[Any, Any]:
        wave, slope, alive = state
        alive &= jnp.abs(slope[0]) < wave[0]
        half = -jnp.where(alive, slope[0], 0) / jnp.where(alive, wave[0], 1)
        scattered = half[None] * wave
        slope = jnp.where(alive[None], shift(slope + scattered, -1) + scattered, 0)
        return (wave + slope, slope, alive), (half, alive)

    up = spikes[:, :count].T
    wave = (jnp.zeros_like(up) if free_surface else up).at[0].add(1)
    start = (wave, up - shift(up, 1), jnp.ones(len(spikes), bool))
    return jax.lax.scan(descend, start, length=count)[1]


def _deconvolve_directly(spikes: Rows, count: int, free_surface: bool) -> tuple[Array, Array]:
    """The same scheme on the spectrum of φ/y, whose mean is its first sample."""
    up, radius = _damped_spectrum(spikes)
    size = up.shape[1]
    delay = radius * np.exp(-1j * np.linspace(0, np.pi, size)).astype(up.dtype)[None]
    weights = np.r_[0.5, np.ones(size - 2), 0.5].astype(spikes.dtype) / (size - 1)

    def descend(state: Any, _: None) -> tuple[Any, Any]:
        ratio, alive = state
        # Past this bound y can have a zero inside the circle, which spoils the mean.
        alive &= (jnp.abs(ratio) < 0.5).all(1)
        ratio = jnp.where(alive[:, None], ratio, 0)
        half = -ratio.real @ weights
        below = (ratio + (1 + delay) * half[:, None]) / delay
        return (below / (1 + below), alive), (half, alive)

    ratio = (1 - delay) * (up if free_surface else up / (1 + up))
    return jax.lax.scan(descend, (ratio, jnp.ones(len(spikes), bool)), length=count)[1]


def _damped_spectrum(spikes: Rows) -> tuple[Array, float]:
    """Damping that balances what wraps round against the growth of rounding errors."""
    samples = spikes.shape[1]
    radius = float(jnp.finfo(spikes.dtype).eps) ** (0.25 / max(samples, 16))
    damping = (radius ** np.arange(samples)).astype(spikes.dtype)
    return jnp.fft.rfft(spikes * damping[None], 4 * max(samples, 16)), radius
