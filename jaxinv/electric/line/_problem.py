"""The `fitting.Problem` of a line with uniform loss and sections of equal delay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxinv import fitting
from jaxinv.core import _linalg
from jaxinv.core._doubts import Doubts
from jaxinv.core._failure import all_finite, all_positive, first_failure, screen
from jaxinv.electric.line import _waves
from jaxinv.electric.line._medium import Medium, lossless
from jaxinv.electric.line._pulse import screened, taper

# ln(delay / start), skin, loss tangent, dispersion, the load's reflection; then each ln(Z / z0).
Unknowns = Float[Array, "5+sections"]
LOSSES = ("skin", "loss_tangent", "dispersion")
LOAD, _SHARED = 4, 5  # the place of the load, and the count of unknowns before the impedances
_LARGEST_STRETCH, _LARGEST_LOSS, _LARGEST_LOG = 0.5, 1.0, 7.0  # bounds, far beyond any real line

# The penalty, in ln Z. Tuned on measured microstrips.
_SMALL_STEP = 0.01  # it is quadratic in smaller steps
_LARGE_STEP = 0.05  # and logarithmic in larger ones, so that it barely shrinks them
_DAMPING = 1e-4  # of each unknown, beside the rms misfit: those left free get a unique optimum
_NOMINAL_NOISE = 0.01  # for the density, if none is stated; the optimum does not depend on it
_REFERENCE = 0.1  # the default reference frequency, as a share of the highest

# What is believed of a real line, to judge the penalised one. Tuned on boards like those of the
# trust benchmark, with steps on the grid and off it.
_ROUGHNESS = 0.02  # the step in ln Z between sections where the fit has none
_HIDDEN_STEP = 0.5  # and more, as a multiple of the unweighted misfit that the penalty leaves
_SHARED_STD = (0.1, 0.03, 0.03, 0.01, 1.0)  # about the fit
# A linear step removes that misfit but for this multiple of its square, at the top of the band.
_SECOND_ORDER, _SECOND_ORDER_POWER = 12.0, 3  # the power of frequency with which it grows
_LARGEST_BIAS = 0.1  # a larger misfit is not put down to the penalty

LEAST_BLOCK = 4  # points; a parabola through fewer would average nothing
_PARABOLA = 9 / 4  # the variance of the middle of a fitted parabola, over that of the mean


class Inputs(NamedTuple):
    """The traced arguments of `fit`."""

    s: Complex[Array, "f entries"]  # S11, then S21, then S22, as far as they are known
    frequency: Float[Array, "f"]
    ports: Float[Array, "2"]
    start: Medium
    load: Float[Array, ""]  # its reflection, at the start
    trusted: Bool[Array, ""]  # false if the sweep starts too high to give a start
    held: dict[str, Array | None]  # of `LOSSES`
    doubts: Doubts
    reference_frequency: Float[Array, ""] | None
    smoothing: Float[Array, ""]
    noise: Float[Array, ""] | None


class Plan(NamedTuple):
    """The static ones."""

    sections: int
    block: int  # points of the sweep that are averaged into one
    window: str
    robust: bool
    one_delay: bool = False  # the model has one number for all, which is far quicker to evaluate


class Fit(NamedTuple):
    """The window and the penalty make a steady answer, but are not what is known of the errors."""

    problem: fitting.Problem
    weight: Float[Array, "f"]  # of the window, whose squares have a mean of 1
    noise: fitting.Gaussian  # as stated, or of unknown level
    fraction: Float[Array, "f"]  # of the highest frequency

    def without(self, outliers: Bool[Array, "entries f"]) -> "Fit":
        def muted(noise: fitting.Gaussian) -> fitting.Gaussian:
            std = jnp.broadcast_to(noise.std, outliers.shape)
            return noise._with(std=jnp.where(outliers, jnp.inf, std))

        problem = _with_noise(self.problem, muted(self.problem.data[0].noise))
        return self._replace(problem=problem, noise=muted(self.noise))

    def unpenalised(self) -> fitting.Problem:
        """For seeking blunders, which the penalty's bias would pass for."""
        noise = self.noise._with(robust=True)
        return _plausible(self.problem, self.problem.parameters.start, noise, 0.0)

    def plausible(self, x: Any) -> fitting.Problem:
        """The problem under which to judge the optimum `x`, one linear step away."""
        noise, present = self.noise, jnp.isfinite(self.noise.std)
        std = jnp.where(present, noise.std, 1)
        errors = self.problem.predict(x)[0] - self.problem.data[0].observed
        if noise.estimated is not None:
            squares = self.weight[None] ** 2 * (errors.real**2 + errors.imag**2) / 2
        else:
            squares = (errors.real**2 + errors.imag**2) / 2 - std**2
        bias = jnp.clip(jnp.where(present, squares, 0).mean(), 0, _LARGEST_BIAS**2)
        if noise.estimated is None:
            left = _SECOND_ORDER * bias * self.fraction[None] ** _SECOND_ORDER_POWER
            noise = noise._with(std=jnp.where(present, jnp.sqrt(std**2 + left**2), jnp.inf))
        return _plausible(self.problem, jax.tree.leaves(x)[0], noise, bias)


def build(inputs: Inputs, plan: Plan) -> Fit:
    numbers = inputs._replace(s=None, frequency=None, ports=None, load=None, trusted=None)  # type: ignore[arg-type]
    positive = (inputs.start.delay.sum(), inputs.start.impedance, *inputs[-3:])
    signs = [x >= 0 for x in jax.tree.leaves((inputs.held, inputs.doubts))]
    physical = all_finite(numbers) & all_positive(positive) & jnp.array(signs, bool).all()
    numbers, status = screen(numbers, physical=physical)
    s, frequency, ports, failures = screened(inputs.s, inputs.frequency, inputs.ports)
    status = first_failure(*failures, otherwise=status)

    top = frequency[-1]
    s, frequency = condense(s, frequency, plan.block)
    weight = jnp.maximum(taper(plan.window, frequency / top), jnp.finfo(top.dtype).eps ** 0.5)
    level, correlation = _after_averaging(numbers, plan.block)
    analyser = _waves.Analyser(frequency, ports, s.shape[1])
    data = fitting.Data(
        Partial(_waves.predict, analyser),
        s.T,
        fitting.Gaussian(level / weight),
        jacobian=Partial(_waves.linearise, analyser),
        wavelet_std=numbers.doubts.wavelet_std,
        phase_std=numbers.doubts.phase_std,
    )

    # The cost is the weighted mean of |S_model − S|² plus the penalty, here times this factor.
    factor = s.shape[1] * jnp.sum(weight**2) / level**2
    priors = (
        fitting.Near(jax.lax.rsqrt(factor) / _DAMPING),
        Partial(_penalty, factor * numbers.smoothing),
    )
    parameters = _parameters(numbers._replace(load=inputs.load), plan, ports[0], top, s.shape[1])
    problem = fitting.Problem(parameters, (data,), priors, status=status)

    # S21 of a whole matrix is the mean of two readings.
    share = jnp.array([1, 0.5**0.5, 1] if s.shape[1] == 3 else [1] * s.shape[1], top.dtype)
    std = jnp.broadcast_to(level * share[:, None], s.T.shape)
    weight *= jax.lax.rsqrt(jnp.mean(weight**2))
    if inputs.noise is None:
        # The errors are then mostly the model's, which grow with frequency as the window assumes.
        std /= weight[None]
    noise = fitting.Gaussian(std, correlation=correlation, estimated=inputs.noise is None)
    return Fit(problem, weight, noise, frequency / top)


def _after_averaging(inputs: Inputs, block: int) -> tuple[Array, Array | None]:
    """The level of the noise and its correlation length, once the sweep is condensed."""
    noise = (
        jnp.full_like(inputs.smoothing, _NOMINAL_NOISE) if inputs.noise is None else inputs.noise
    )
    length = inputs.doubts.noise_correlation
    if block < LEAST_BLOCK:
        return noise, length
    if length is None:
        return noise * (_PARABOLA / block) ** 0.5, None
    alike = jnp.hypot(1, 2 * length)  # about how many points share one error
    return noise * jnp.sqrt(jnp.minimum(_PARABOLA * alike / block, 1)), length / block


def _parameters(
    inputs: Inputs, plan: Plan, z0: Array, top: Array, entries: int
) -> fitting.Parameters:
    start, reach = inputs.start, 1 if entries == 1 else 0  # of the load's reflection
    shared = [_LARGEST_STRETCH, *[_LARGEST_LOSS] * len(LOSSES), reach]
    upper = jnp.array(shared + [_LARGEST_LOG] * plan.sections, z0.dtype)
    lower = (-upper).at[1:LOAD].set(0)
    for index, name in enumerate(LOSSES, start=1):
        if (loss := inputs.held[name]) is not None:
            lower, upper = lower.at[index].set(loss), upper.at[index].set(loss)

    share = start.delay / start.delay.sum()
    middle = (jnp.arange(plan.sections, dtype=z0.dtype) + 0.5) / plan.sections
    impedance = jnp.take(start.impedance, jnp.searchsorted(share.cumsum(), middle), mode="clip")
    losses = [jnp.sum(share * getattr(start, name)) for name in LOSSES]
    first = jnp.append(
        jnp.stack([jnp.zeros_like(z0), *losses, inputs.load]), jnp.log(impedance / z0)
    )
    first = jax.lax.stop_gradient(jnp.clip(first, lower, upper))

    stated = inputs.reference_frequency
    uniform = lossless(
        start.delay.sum() / plan.sections,
        jnp.full(plan.sections, z0),
        _REFERENCE * top if stated is None else stated,
    )
    if plan.one_delay:
        uniform = uniform.replace(delay=uniform.delay[0])
    if entries == 1:
        uniform = _waves.Terminated(**vars(uniform), reflection=inputs.load)
    return fitting.Parameters(Partial(_medium, uniform), first, (lower, upper), scale=1.0)


def _medium(uniform: Medium, x: Unknowns) -> Medium:
    fields = dict(zip(LOSSES, x[1:LOAD], strict=True))
    if isinstance(uniform, _waves.Terminated):
        fields["reflection"] = x[LOAD]
    impedance = uniform.impedance * jnp.exp(x[_SHARED:])
    return uniform.replace(delay=uniform.delay * jnp.exp(x[0]), impedance=impedance, **fields)


def _penalty(weight: Array, x: Unknowns, medium: Medium) -> Float[Array, "sections-1"]:
    """Rows whose squares add up to about weight · Σ |Δ ln Z|, with large steps discounted."""
    steps = jnp.diff(_log_impedance(medium))
    size = jnp.hypot(steps, _SMALL_STEP) + _SMALL_STEP
    return steps * jnp.sqrt(weight * _LARGE_STEP * jnp.log1p(size / _LARGE_STEP)) / size


def _log_impedance(medium: Medium) -> Float[Array, "sections"]:
    return jnp.log(medium.impedance)


def _plausible(
    problem: fitting.Problem, x: Unknowns, noise: fitting.Gaussian, mean_square: ArrayLike
) -> fitting.Problem:
    """The problem with this `noise`, and with what is believed of a line that resembles `x`.

    A step seldom lies on a boundary between sections, so its neighbours may take part of it.
    """
    steps = jnp.pad(jnp.diff(x[_SHARED:]), 1) ** 2
    anywhere = _ROUGHNESS**2 + _HIDDEN_STEP**2 * mean_square
    spread = jnp.sqrt(anywhere + steps[1:-1] + (steps[2:] + steps[:-2]) / 2)
    near = jnp.array([*_SHARED_STD, *[_LARGEST_LOG] * (len(x) - _SHARED)], x.dtype)
    priors = (fitting.Near(near, x), fitting.Smooth(_log_impedance, spread))
    return _with_noise(problem, noise)._with(priors=priors)


def _with_noise(problem: fitting.Problem, noise: fitting.Gaussian) -> fitting.Problem:
    return problem._with(data=(problem.data[0]._with(noise=noise),))


def condense(
    data: Complex[Array, "f entries"], frequency: Float[Array, "f"], block: int
) -> tuple[Complex[Array, "blocks entries"], Float[Array, "blocks"]]:
    """One point for each `block` of a dense sweep: the middle of a parabola fitted through it."""
    if block < LEAST_BLOCK:
        return data, frequency
    count = len(frequency) // block
    groups = frequency[: count * block].reshape(count, block)
    middle = groups.mean(axis=1)
    offset = (groups - middle[:, None]) / jnp.ptp(groups, axis=1, keepdims=True)
    powers = jnp.stack([jnp.ones_like(offset), offset, offset**2], axis=1)
    weights = jax.vmap(_linalg.solve)(powers @ powers.mT, powers)[:, 0]
    return jnp.einsum(
        "gb,gbe->ge", weights, data[: count * block].reshape(count, block, -1)
    ), middle
