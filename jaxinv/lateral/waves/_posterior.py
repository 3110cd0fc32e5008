"""Full-waveform inversion as a `fitting.Problem`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core import _linalg, _sharding
from jaxinv.core._doubts import Doubts
from jaxinv.core._failure import first_failure
from jaxinv.core._layered import Record
from jaxinv.core.result import Status
from jaxinv.fitting._priors import ScaledBySource
from jaxinv.lateral import _arguments
from jaxinv.lateral._basis import along
from jaxinv.lateral._medium import Medium
from jaxinv.lateral.waves import _forward, _prior
from jaxinv.lateral.waves._scheme import Grid
from jaxinv.lateral.waves._start import despiked

_SIDEWAYS_SHARE = 0.1  # of the echo of a vertical change, that a lateral one is taken to give


class Inputs(NamedTuple):
    traces: Float[Array, "... time"]
    start: Medium
    grid: Grid
    slowness: Float[Array, "*angles"]
    wavelet: Float[Array, "taps"]
    noise: Float[Array, ""]
    prior_std: Float[Array, ""]
    prior_width: Float[Array, ""]
    doubts: Doubts

    def screened(self) -> tuple["Inputs", Array]:
        """With stand-ins for traced numbers that are not positive, and whether all were."""
        names = ("start", "grid", "noise", "prior_std", "prior_width")
        numbers, physical = _arguments.made_positive({n: getattr(self, n) for n in names})
        return self._replace(**numbers), physical & self.doubts.physical


class Plan(NamedTuple):
    """The static options."""

    fields: tuple[str, ...]  # those that are unknown
    samples: int
    substeps: int
    periodic: bool
    robust: bool


@functools.partial(_sharding.jit, static_argnames="plan")
def posterior(inputs: Inputs, plan: Plan) -> fitting.Problem:
    inputs, physical = inputs.screened()
    doubts, variance = inputs.doubts, prior_variance(inputs, plan)
    rotation, scale = _preconditioner(inputs, plan.fields, variance)
    parameters = fitting.Parameters(
        _Expansion(inputs.start, rotation, scale, plan.fields),
        jnp.zeros_like(scale),
        scale=inputs.traces.size**0.5,  # a unit of x changes the rows by about 1
    )
    measured = fitting.Data(
        _Simulation(inputs.grid, inputs.slowness, inputs.wavelet, plan),
        inputs.traces,
        fitting.Gaussian(inputs.noise, correlation=doubts.noise_correlation, robust=plan.robust),
        nuisance=None
        if doubts.top_std is None
        else {f"top_{name}": doubts.top_std for name in plan.fields},
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    prior = ScaledBySource(Partial(_random_field, scale * jax.lax.rsqrt(variance)[None]))
    status = first_failure((~physical, Status.NOT_PHYSICAL))
    return fitting.Problem(parameters, (measured,), (prior,), status=status)


def prior_variance(inputs: Inputs, plan: Plan) -> Float[Array, "*cells"]:
    """Of each coefficient of the logarithm of an unknown."""
    like, noise = inputs.start.speed, inputs.noise
    traces = jnp.where(jnp.isfinite(inputs.traces), inputs.traces, 0)
    traces = despiked(traces, noise) if plan.robust else traces
    traces, kept = (
        traces.reshape(-1, *like.shape[:-1], plan.samples),
        inputs.doubts.neighbour_correlation,
    )
    beds = _prior.bed_variance(like, traces, inputs.grid, inputs.wavelet, noise, kept)
    return _prior.smooth_variance(like, inputs.prior_std, inputs.prior_width) + beds


@dataclasses.dataclass(frozen=True)
class _Expansion(Record):
    """From the scaled coefficients of ln(m / start) to the medium."""

    start: Medium
    rotation: Float[Array, "fields fields"]
    scale: Float[Array, "fields *cells"]
    fields: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        pass

    def __call__(self, x: Float[Array, "fields *cells"]) -> Medium:
        logs = along(self.rotation, self.scale * x, 0)
        for axis, basis in enumerate(_prior.bases(x.shape[1:]), 1):
            logs = along(basis, logs, axis)
        moved = {n: getattr(self.start, n) * jnp.exp(logs[i]) for i, n in enumerate(self.fields)}
        return self.start.replace(**moved)


@dataclasses.dataclass(frozen=True)
class _Simulation(Record):
    grid: Grid
    slowness: Float[Array, "*angles"]
    wavelet: Float[Array, "taps"]
    plan: Plan = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        pass

    def __call__(self, medium: Medium, **top_errors: Array) -> Float[Array, "... time"]:
        tops = {n: getattr(self.grid, n) * jnp.exp(error) for n, error in top_errors.items()}
        sizes = self.plan.samples, self.plan.substeps, self.plan.periodic
        return _forward.respond(
            medium, self.grid._replace(**tops), self.slowness, self.wavelet, *sizes
        )


def _random_field(weights: Array, x: Float[Array, "fields *cells"], medium: Medium) -> Array:
    return weights * x


def _preconditioner(
    inputs: Inputs, fields: tuple[str, ...], variance: Float[Array, "*cells"]
) -> tuple[Float[Array, "fields fields"], Float[Array, "fields *cells"]]:
    """A rotation of the fields and a scale of each coefficient, which make the Hessian near I.

    An echo is about half the derivative of ln ρ + ln c / cos²θ, unless that is steeper than 45°.
    """
    inputs, variance = jax.lax.stop_gradient((inputs, variance))
    grid, wavelet, turns = inputs.grid, inputs.wavelet, _prior.phases(variance)
    per_sample = grid.top_speed * grid.dt / 2 / grid.steps
    sideways = jnp.tensordot(per_sample[:-1] ** 2, turns[:-1] ** 2, 1)
    frequency = per_sample[-1] * turns[-1]
    passed = _prior.power_passed(wavelet, frequency) * (frequency < np.pi)
    seen = frequency**2 + _SIDEWAYS_SHARE * sideways
    curvature = passed * seen / (4 * per_sample[-1] * inputs.noise**2)
    secant = 1 / (1 - (jnp.atleast_1d(inputs.slowness) * grid.top_speed) ** 2)
    mixing = jnp.stack([secant if name == "speed" else jnp.ones_like(secant) for name in fields])
    strengths, rotation = _linalg.eigh(mixing @ mixing.T)
    hessian = jnp.tensordot(jnp.abs(strengths), curvature, 0) + 1 / variance[None]
    return rotation, jax.lax.rsqrt(hessian)
