"""The `fitting.Problem` of a sounding, in the logarithms of thickness and resistivity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxinv import fitting
from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._failure import all_positive, screen
from jaxinv.core.result import Status
from jaxinv.electric.resistivity._medium import Medium
from jaxinv.electric.resistivity._sounding import Readings, screened, survey

Limits = tuple[ArrayLike, ArrayLike] | None
Bounds = tuple[Float[Array, "2 layers-1"] | None, Float[Array, "2 layers"] | None]

# Of each logarithm about the typical one: too wide to bias anything, yet it gives an unknown that
# the data leave free a unique optimum.
_VAGUE_STD = 1e3
# The default bounds are far wider than a sounding resolves, and in its own units.
_THINNEST, _THICKEST = 1 / 50, 3.0  # times the least and the largest AB/2
_CONTRAST = 1e3  # beyond the range of the readings
# The interfaces of a smooth model span the depths that the spacings see.
_SHALLOWEST, _DEEPEST = 1 / 4, 1 / 2  # times the least and the largest AB/2
DEPTH_OF_INVESTIGATION = 1 / 3  # times the largest AB/2
RESOLVED = 0.7  # the largest standard deviation of a valid logarithm: a factor of two

# What is believed of a real earth, to judge a smooth one: ln ρ is a random walk in ln depth, and
# rougher where the smooth model changes. Tuned on the trust benchmark.
_WALK = 0.1  # its spread over one unit of ln depth
_BLUR = 1.0  # in ln depth: how far smoothing spreads an interface
_UNSEEN_STEP = 2.0  # the spread of the step into the half-space, which stands for all below


def checked_limits(name: str, limits: Limits, size: int, dtype: jnp.dtype) -> Array | None:
    """A pair of bounds as an array `[2, size]`."""
    if limits is None:
        return None
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {limits!r}.")
    with _sharding.eagerly():
        sides = [_checks.as_real(name, side, dtype) for side in limits]
        pair = jnp.stack([_checks.broadcast(name, side, (size,)) for side in sides])
    _checks.positive(name, pair)
    _checks.require(name, pair, lambda x: x >= x[:1], "in the order (lower, upper)")
    return pair


def build(
    readings: Readings,
    start: Medium | None,
    bounds: Bounds,
    smoothing: Array | None,
    *,
    layers: int,
    smooth: bool,
    robust: bool,
) -> tuple[fitting.Problem, Readings]:
    """The problem in x = ln(m / start), and the screened readings.

    Without a `start`, x is relative to a uniform earth. A `smooth` problem holds the thicknesses.
    """
    readings, status = screened(readings)
    given = (start, bounds, smoothing)
    (start, bounds, smoothing), fault = screen(given, physical=all_positive(given))
    status = jnp.where(status == Status.OK.value, fault, status)

    typical = uniform_earth(readings, layers, smooth)
    start = typical if start is None else start
    limits = _with_defaults(bounds, readings, layers)
    parameters = fitting.positive(
        start, hold=start._with(thickness=smooth, resistivity=False), bounds=limits, scale=1.0
    )
    assert parameters.bounds is not None
    parameters = parameters._with(start=jnp.clip(parameters.start, *parameters.bounds))
    centre = jnp.log(_flat.flatten(typical) / _flat.flatten(start))[-parameters.start.size :]
    priors = (fitting.Near(_VAGUE_STD, centre),)
    problem = fitting.Problem(parameters, (survey(readings, robust=robust),), priors, status=status)
    return problem if smoothing is None else with_smoothing(problem, smoothing), readings


def uniform_earth(readings: Readings, layers: int, smooth: bool) -> Medium:
    ab2 = readings.ab2
    length, level = jnp.exp(jnp.log(jnp.stack([ab2 * _DEEPEST, readings.apparent])).mean(axis=1))
    thickness = jnp.full(layers - 1, length)
    if smooth:
        span = jnp.log(jnp.stack([_SHALLOWEST * ab2.min(), _DEEPEST * ab2.max()]))
        thickness = jnp.diff(jnp.exp(jnp.linspace(span[0], span[1], layers - 1)), prepend=0)
    return Medium(thickness, jnp.full(layers, level))


def _with_defaults(bounds: Bounds, readings: Readings, layers: int) -> tuple[Medium, Medium]:
    (thickness, resistivity), ab2, apparent = bounds, readings.ab2, readings.apparent
    if thickness is None:
        span = jnp.stack([_THINNEST * ab2.min(), _THICKEST * ab2.max()])
        thickness = jnp.tile(span[:, None], layers - 1)
    if resistivity is None:
        span = jnp.stack([apparent.min() / _CONTRAST, apparent.max() * _CONTRAST])
        resistivity = jnp.tile(span[:, None], layers)
    return Medium(thickness[0], resistivity[0]), Medium(thickness[1], resistivity[1])


def with_smoothing(problem: fitting.Problem, smoothing: Float[Array, ""]) -> fitting.Problem:
    roughness = fitting.Smooth(_log_resistivity, 1 / smoothing)
    return problem._with(priors=(problem.priors[0], roughness))


def with_count(problem: fitting.Problem, count: Int[Array, ""]) -> fitting.Problem:
    """With only `count` layers. Those just above the half-space get no thickness."""
    to_model = Partial(_padded, problem.parameters.to_model, count)
    return problem._with(parameters=problem.parameters._with(to_model=to_model))


def with_noise(problem: fitting.Problem, readings: Readings) -> fitting.Problem:
    """With the plain Gaussian errors of `readings`."""
    return problem._with(data=(problem.data[0]._with(noise=readings.noise_model()),))


def _padded(to_model: Callable, count: Int[Array, ""], x: Float[Array, "n"]) -> Medium:
    medium = to_model(x)
    real, resistivity = jnp.arange(len(medium.thickness)) < count - 1, medium.resistivity
    # Padding copies the half-space, so that it reads as part of it.
    resistivity = jnp.where(jnp.append(real, True), resistivity, resistivity[-1])
    return Medium(jnp.where(real, medium.thickness, 0), resistivity)


def _log_resistivity(medium: Medium) -> Float[Array, "layers"]:
    return jnp.log(medium.resistivity)


def plausible_priors(problem: fitting.Problem, medium: Medium) -> tuple:
    """Priors under which to judge the smooth `medium`: the truth may be far rougher.

    A change Δ that the model spreads over k layers may be one step at any of them, so each step has
    the variance Δ² / k.
    """
    if len(medium.thickness) < 2:
        return problem.priors[:1]
    depth = jnp.log(medium.interfaces)
    spacing = jnp.asarray(jnp.gradient(depth))
    nearness = jax.nn.softmax(-2 * ((depth[:, None] - depth[None]) / _BLUR) ** 2, axis=1)
    slope = jnp.diff(_log_resistivity(medium)) / spacing
    variance = spacing * (_WALK**2 + _BLUR * nearness @ slope**2)
    step = jnp.sqrt(variance.at[-1].add(_UNSEEN_STEP**2))
    return problem.priors[0], fitting.Smooth(_log_resistivity, step)


def beyond_first_order(spread: Float[Array, "layers"]) -> Float[Array, "layers"]:
    """The linearised `spread` of ln ρ in thin layers, with its next term.

    The data limit the sums of hρ or of h/ρ, so a layer's share of them may fall much further in the
    logarithm than it may rise: two standard deviations reach −ln(1 − 2s) ≈ 2s (1 + s).
    """
    return spread * (1 + spread)
