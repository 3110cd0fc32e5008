"""The residual of a fit, and its Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.core._synthesis import synthesize
from jaxinv.elastic._medium import Medium, materials
from jaxinv.elastic._modelling import _kennett
from jaxinv.elastic._responses import PLACES

# Without a wavelet, the variance of a Gaussian low-pass, in samples², is sought about this one.
_VARIANCE, _VARIANCE_STD = 2.0, 10.0


class Problem(NamedTuple):
    traces: Float[Array, "slowness response time"]
    slowness: Float[Array, "slowness"]
    start: Medium
    dt: Float[Array, ""]
    wavelet: Float[Array, "taps"] | None
    noise: Float[Array, "slowness response time"]
    prior_std: Float[Array, ""]


class Plan(NamedTuple):
    """The static choices."""

    responses: tuple[str, ...]
    free_surface: bool
    fit_thickness: bool
    layers: int | None

    @property
    def rows(self) -> np.ndarray:
        """Where each response lies among PP, PS and SS."""
        return np.array([sum(PLACES[name]) for name in self.responses])


class Unknowns(NamedTuple):
    """All are zero at the start."""

    # Of the thickness above each interface, unless it is fixed, and of vp, vs and density below it.
    logs: Float[Array, "interface 3_or_4"]
    blur: Float[Array, "0_or_1"]  # present without a wavelet

    @property
    def variance(self) -> Float[Array, ""]:
        return jnp.sum(_VARIANCE + _VARIANCE_STD * self.blur)


Residual = tuple[Float[Array, "slowness response time"], Unknowns]


def spread(logs: Float[Array, "interface 3_or_4"]) -> Medium:
    """A number for each entry of a medium, which is zero for those that are fixed."""
    full = jnp.pad(logs, ((1, 0), (4 - logs.shape[1], 0)))
    return Medium(full[1:, 0], full[:, 1], full[:, 2], full[:, 3])


def to_medium(unknowns: Unknowns, start: Medium) -> Medium:
    return jax.tree.map(lambda value, log: value * jnp.exp(log), start, spread(unknowns.logs))


def prior_residual(unknowns: Unknowns, problem: Problem) -> Unknowns:
    return unknowns._replace(logs=unknowns.logs / problem.prior_std)


def residual(plan: Plan, unknowns: Unknowns, problem: Problem) -> Residual:
    """Of the data and of the prior, each in units of its standard deviation."""
    medium = to_medium(unknowns, problem.start)

    def spectra(slowness: Array, frequency: Array) -> Array:
        return _kennett.reflection(medium, slowness, frequency, free_surface=plan.free_surface)[
            None
        ]

    predicted = _traces(spectra, plan, unknowns, problem)[0]
    return (predicted - problem.traces) / problem.noise, prior_residual(unknowns, problem)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def residual_for_search(plan: Plan, unknowns: Unknowns, problem: Problem) -> Residual:
    """`residual` with a fast Jacobian by the unknowns, and no derivative by the problem."""
    return residual(plan, unknowns, problem)


@residual_for_search.defjvp
def _linearise(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Residual, Residual]:
    (unknowns, problem), change = primals, tangents[0]
    medium = to_medium(unknowns, problem.start)
    values = jnp.stack([medium.thickness, *materials(medium, slice(1, None))], axis=1)

    def spectra(slowness: Array, frequency: Array) -> Array:
        response, slopes = _kennett.sensitivities(
            medium, slowness, frequency, free_surface=plan.free_surface, rows=np.arange(3)
        )
        slopes = jnp.concatenate([slopes[:-1, :1], slopes[1:, 1:]], axis=1)
        by_logs = (slopes * values[..., None, None])[:, -unknowns.logs.shape[1] :]
        by_blur = _VARIANCE_STD * _exponent(frequency, problem.dt)[None, None] * response[None]
        rows = [response[None], by_logs.reshape(-1, *response.shape), by_blur[: unknowns.blur.size]]
        return jnp.concatenate(rows)

    traces = _traces(spectra, plan, unknowns, problem)
    step = jnp.concatenate([change.logs.ravel(), change.blur])
    moved = jnp.tensordot(step, traces[1:], axes=1, precision="highest")
    value = (traces[0] - problem.traces) / problem.noise, prior_residual(unknowns, problem)
    return value, (moved / problem.noise, prior_residual(change, problem))


def _traces(
    spectra: Callable[[Array, Array], Complex[Array, "rows 3 frequency"]],
    plan: Plan,
    unknowns: Unknowns,
    problem: Problem,
) -> Float[Array, "rows slowness response time"]:
    def filtered(slowness: Array, frequency: Array) -> Array:
        low_pass = jnp.exp(unknowns.variance * _exponent(frequency, problem.dt))
        return spectra(slowness, frequency)[:, plan.rows] * low_pass[None, None]

    def at_slowness(slowness: Array) -> Array:
        return synthesize(
            partial(filtered, slowness),
            dt=problem.dt,
            samples=problem.traces.shape[-1],
            wavelet=problem.wavelet,
        )

    return jax.lax.map(at_slowness, problem.slowness).swapaxes(0, 1)


def _exponent(frequency: Array, dt: Array) -> Array:
    """The logarithm of the spectrum of a Gaussian one sample wide."""
    return -0.5 * (2 * jnp.pi * frequency * dt) ** 2
