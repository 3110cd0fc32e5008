"""Plane-wave traces to layers, by least squares on the waveforms."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.oblique import _arguments, _objective
from jaxinv.acoustic.oblique._blocks import block
from jaxinv.acoustic.oblique._invert import LARGEST_ERROR, separable
from jaxinv.acoustic.oblique._objective import Stage, Survey, Unknowns
from jaxinv.acoustic.oblique._reflectivity import vertical_slowness
from jaxinv.acoustic.oblique._smoothing import pulse_width
from jaxinv.core import _checks, _flat, _implicit, marquardt
from jaxinv.core._failure import first_failure, report
from jaxinv.core.result import Result, Status

# A misfit of more than this many times the noise is a poor fit.
_POOR_FIT = 3.0
# Below this misfit, further steps could gain nothing that the stated noise does not hide.
_EXACT_FIT = 0.05
# The prior keeps this weight on clean data, so that what they leave open still has one answer.
_CLEAN = 1e-3


def fit(
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: Float[ArrayLike, "taps"] | None,
    noise: ArrayLike,
    layers: int | None = None,
    penalty: str = "blocky",
    typical_step: ArrayLike | None = None,
    free_surface: bool = False,
    reference_frequency: ArrayLike = 1.0,
    windows: int = 6,
    max_steps: int = 40,
) -> Result[Medium]:
    """The layers whose `forward` traces fit the data best, with their standard deviations.

    It minimises χ²·(1 + prior / N) over the logarithms of speed, density and thickness, where N
    counts the samples. The prior is weak: it only settles what the data leave open, and biases
    nothing when they are fitted exactly. The search runs over a window that grows from the top,
    at low frequencies first, so that each arrival is met with the layers above it in place.

    Args:
        traces: One for each slowness. Slownesses beyond a critical angle are welcome.
        slowness: Of each trace.
        start: Such as the `value` of `invert`. Its top speed and density are held. If it has a
            `quality`, Q is fitted too.
        dt: The sample interval.
        wavelet: Of odd length. None means an impulse response, and fits the width of a Gaussian
            low-pass along with the medium.
        noise: The standard deviation of a sample: one number, or one for each trace.
        layers: First merges a finely sampled `start` into this many, counting the half-space.
        penalty: "blocky" penalises the total variation and frees the thicknesses; "smooth"
            penalises the squared steps and holds the thicknesses.
        typical_step: The relative change that the prior expects at an interface. By default the
            mean step of the start, plus one over its number of layers.
        free_surface: Whether the traces hold the multiples of a free surface.
        reference_frequency: With loss, the frequency in Hz at which `speed` is the phase speed.
        windows: How many times the window grows. 0 fits everything at once, for a close start.
        max_steps: The most steps in each stage of the search.

    Returns:
        The medium and its `std`, which is widened if the misfit exceeds the noise. A layer is
        `valid` if two slownesses reach it within the record and its speed and density are known to
        a quarter. `stats` has `misfit`, the rms residual over the noise; `steps`; `condition`; and
        with `wavelet=None` the fitted `width` in samples.
    """
    dtype = _checks.as_real("traces", traces).dtype
    start = checked_medium("start", start, dtype, lossy=True)
    traces, slowness = _arguments.traces_and_slowness(traces, slowness, start.speed)
    _checks.positive("start.thickness", start.thickness)
    _checks.positive("noise", noise)
    _checks.one_of("penalty", penalty, ("blocky", "smooth"))
    if start.quality is not None:
        _checks.finite("start.quality", start.quality)
    if len(start.speed) < 2:
        raise ValueError("start needs at least two layers, because the first is held.")
    if layers is not None and _checks.count("layers", layers, least=2) > len(start.speed):
        raise ValueError(f"layers is {layers}, but start has only {len(start.speed)}.")
    if typical_step is not None:
        typical_step = _arguments.positive_number("typical_step", typical_step, dtype)
    result = _fit(
        traces,
        slowness,
        _arguments.noise_per_trace(noise, traces),
        _arguments.positive_number("dt", dt, dtype),
        _arguments.one_wavelet(wavelet, dtype),
        _arguments.positive_number("reference_frequency", reference_frequency, dtype),
        start,
        typical_step,
        max_steps=_flat.as_limit("max_steps", max_steps),
        layers=layers,
        windows=_checks.count("windows", windows, least=0),
        smooth=penalty == "smooth",
        free_surface=bool(free_surface),
    )
    return report(result)


@functools.partial(jax.jit, static_argnames=["layers", "windows", "smooth", "free_surface"])
def _fit(
    *inputs: Any,
    max_steps: Array,
    layers: int | None,
    windows: int,
    smooth: bool,
    free_surface: bool,
) -> Result[Medium]:
    survey, refusal = _usable(Survey(*inputs), layers)
    usable = refusal == Status.OK.value
    residual = functools.partial(_objective.residual, free_surface=free_surface, smooth=smooth)
    frozen = jax.lax.stop_gradient(survey)
    # Unfiltered data give a width of about half a sample.
    width = pulse_width(frozen.traces, frozen.noise)
    guess = _objective.first_guess(frozen, jnp.where(width > 0.6, width, 0), smooth=smooth)
    last, converged, steps = _search(residual, guess, frozen, windows, max_steps * usable)

    whole = Stage(jnp.ones_like(survey.traces), *jnp.array([0, 0, _CLEAN], survey.dt.dtype))
    unknowns = _implicit.attach(residual, last.value, (survey, whole), ok=usable)
    medium = _objective.medium_of(unknowns, survey.start)
    # The last stage's cost is N·misfit² + (misfit² + 1)·prior.
    prior = jnp.sum(_objective.prior(last.value, frozen, 0.0, smooth) ** 2)
    misfit = jnp.sqrt(jnp.maximum(last.stats["cost"] - prior, 0) / (survey.traces.size + prior))
    errors = _objective.per_field(cast(Unknowns, last.std), survey.start)
    errors = jax.tree.map(lambda std: jnp.minimum(std * jnp.clip(misfit, 1, 1e9), 1e3), errors)
    status = first_failure(
        (~separable(jnp.abs(frozen.slowness) * frozen.start.speed[0]), Status.INSEPARABLE),
        (~converged & (misfit > _EXACT_FIT), Status.NOT_CONVERGED),
        (~(misfit <= _POOR_FIT), Status.POOR_FIT),
    )
    status = jnp.where(usable, status, refusal)
    two_way = _two_way_samples(jax.lax.stop_gradient(medium), frozen)
    # An evanescent wave is as good as gone once it has decayed at all but the lowest frequencies.
    reaches = (two_way.real < survey.traces.shape[-1]) & (two_way.imag > -3)
    valid = (reaches.sum(axis=0) >= 2) & (jnp.maximum(errors.speed, errors.density) < LARGEST_ERROR)
    valid &= status == Status.OK.value
    stats = {"misfit": misfit, "steps": steps.sum(), "condition": last.stats["condition"]}
    if "low_pass" in unknowns:
        stats["width"] = jnp.sqrt(jnp.maximum(last.value["low_pass"], 0))
    std = jax.tree.map(jnp.multiply, errors, medium)
    return Result(medium, status, valid, *jax.lax.stop_gradient((std, stats)))


def _usable(survey: Survey, layers: int | None) -> tuple[Survey, Array]:
    """The survey with harmless numbers in place of bad ones, and the status that those earn."""
    start = survey.start
    numbers = jax.tree.leaves(
        (start, survey.noise, survey.dt, survey.reference, survey.typical_step)
    )
    physical = _arguments.all_positive(*numbers, 1 - jnp.abs(survey.slowness * start.speed[0]))
    finite = jnp.isfinite(survey.traces).all()
    if survey.wavelet is not None:
        finite &= jnp.isfinite(survey.wavelet).all()
    status = first_failure((~physical, Status.NOT_PHYSICAL), (~finite, Status.NON_FINITE))
    survey = jax.tree.map(lambda x: jnp.where(physical & jnp.isfinite(x), x, 1), survey)
    start = survey.start if layers is None else block(survey.start, layers)
    step = survey.typical_step
    if step is None:
        changes = jnp.diff(jnp.log(jnp.stack([start.speed, start.density])))
        step = jnp.abs(changes).mean() + 1 / len(start.speed)
    slowness = jnp.where(physical, survey.slowness, 0)
    return survey._replace(slowness=slowness, start=start, typical_step=step), status


def _two_way_samples(medium: Medium, survey: Survey) -> Array:
    """To the top of each layer, as [slowness, layer]. Evanescence makes it complex."""
    vertical = vertical_slowness(medium.speed[None, :-1] ** -2, survey.slowness[:, None])
    delays = 2 * vertical * medium.thickness[None] / survey.dt
    return jnp.pad(jnp.cumsum(delays, axis=-1), ((0, 0), (1, 0)))


def _search(
    residual: Any, guess: Unknowns, survey: Survey, windows: int, max_steps: Array
) -> tuple[Result[Any], Array, Array]:
    """Run the stages in turn. The last takes no step, and only measures the covariance."""
    dtype, interfaces = survey.dt.dtype, len(survey.start.thickness)
    time = jnp.arange(survey.traces.shape[-1], dtype=dtype)[None]
    tight = 1e-8 if dtype == jnp.float64 else 1e-3
    # Each row: the share of the layers in the window, smoothing, tolerance and share of the steps.
    rows = [(share / windows, 1.0, 1e-2, 0.2) for share in range(1, windows + 1)]
    rows += [(np.inf, 0.4, 1e-2, 0.3)] * (windows > 0)
    rows += [(np.inf, 0, 2e-3, 1), (np.inf, 0, tight, 0.3), (np.inf, 0, 1, 0)]

    def run(unknowns: Unknowns, row: Array) -> tuple[Unknowns, Result[Unknowns]]:
        share, smoothing, tolerance, effort = row
        arrivals = _two_way_samples(_objective.medium_of(unknowns, survey.start), survey).real
        spacing = jnp.maximum(arrivals[:, -1:] / interfaces, 8)
        deepest = jnp.ceil(jnp.minimum(share, 1) * interfaces).astype(int)
        window = jnp.clip((arrivals[:, deepest, None] - time) / spacing * 2 + 2, 0, 1)
        stage = Stage(
            window=jnp.where(share > 1, 1, window),
            smoothing=smoothing * 0.15 * spacing.mean(),
            anchor=(share <= 1).astype(dtype),
            least_weight=jnp.where(effort > 0, _CLEAN, 1).astype(dtype),
        )
        result = marquardt.solve(
            residual,
            unknowns,
            (survey, stage),
            noise=1.0,
            scale=0.1,
            tolerance=tolerance,
            max_steps=jnp.ceil(effort * max_steps).astype(jnp.int32),
        )
        return result.value, result

    results = jax.lax.scan(run, guess, jnp.asarray(rows, dtype))[1]
    converged = (results.status[-3:-1] != Status.NOT_CONVERGED.value).any()
    return jax.tree.map(lambda leaf: leaf[-1], results), converged, results.stats["steps"]
