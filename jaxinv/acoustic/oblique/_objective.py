"""What `fit` minimises: its unknowns, and its residual at each stage of the continuation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique._reflectivity import adjoint_response, under_surface
from jaxinv.core._series import fast_length
from jaxinv.core._synthesis import synthesize

# The logarithm of each field over its start, and the variance of an unknown low-pass in samples².
Unknowns = dict[str, Array]

# What the prior expects of a change in ln(thickness), and of a step in ln Q.
_THICKNESS_SPREAD = 0.5
_QUALITY_STEP = 1.0


class Survey(NamedTuple):
    traces: Float[Array, "slowness time"]
    slowness: Float[Array, "slowness"]
    noise: Float[Array, "slowness"]
    dt: Float[Array, ""]
    wavelet: Float[Array, "taps"] | None
    reference: Float[Array, ""]
    start: Medium
    typical_step: Float[Array, ""]


class Stage(NamedTuple):
    window: Float[Array, "slowness time"]
    smoothing: Float[Array, ""]  # of the residual, in samples
    anchor: Float[Array, ""]  # 1 penalises departures from the start's steps, 0 the steps
    least_weight: Float[Array, ""]  # of the prior


def first_guess(survey: Survey, width: Array, *, smooth: bool) -> Unknowns:
    """The top speed and density are known, and a smooth medium keeps its grid."""
    below = jnp.zeros_like(survey.start.thickness)
    unknowns = {"speed": below, "density": below}
    if not smooth:
        unknowns["thickness"] = below
    if survey.start.quality is not None:
        unknowns["quality"] = jnp.zeros_like(survey.start.quality)
    if survey.wavelet is None:
        unknowns["low_pass"] = width**2
    return unknowns


def per_field(unknowns: Unknowns, start: Medium) -> Medium:
    """The unknowns shaped as a medium, with zeros for what is held."""
    fields = {name: values for name, values in vars(start).items() if values is not None}
    free = {name: unknowns.get(name, values[:0]) for name, values in fields.items()}
    return start.replace(**{n: jnp.pad(x, (len(fields[n]) - len(x), 0)) for n, x in free.items()})


def medium_of(unknowns: Unknowns, start: Medium) -> Medium:
    logs = vars(per_field(unknowns, start))
    return start.replace(
        **{n: getattr(start, n) * jnp.exp(x) for n, x in logs.items() if x is not None}
    )


def _misses(
    unknowns: Unknowns, survey: Survey, *, free_surface: bool
) -> Float[Array, "slowness time"]:
    """Predicted less measured, over the noise."""
    medium = medium_of(unknowns, survey.start)

    def spectrum(frequency: Array) -> Array:
        plane = survey.slowness[:, None], frequency[None]
        upgoing = under_surface(adjoint_response(medium, *plane, survey.reference), free_surface)
        if "low_pass" not in unknowns:
            return upgoing
        return upgoing * jnp.exp(-2 * unknowns["low_pass"] * (jnp.pi * plane[1] * survey.dt) ** 2)

    samples = survey.traces.shape[-1]
    predicted = synthesize(spectrum, dt=survey.dt, samples=samples, wavelet=survey.wavelet)
    return (predicted - survey.traces) / survey.noise[:, None]


def residual(
    unknowns: Unknowns, args: tuple[Survey, Stage], *, free_surface: bool, smooth: bool
) -> tuple[Array, Array]:
    """The data's part and the prior's.

    The prior is weighted by the misfit itself, as if the noise level were unknown. It then holds
    firmly while the model is far off, and leaves no bias once the model explains clean data.
    """
    survey, stage = args
    data = _low_pass(
        stage.window * _misses(unknowns, survey, free_surface=free_surface), stage.smoothing
    )
    # Low-passed noise has one independent sample in every 2√π widths.
    independent = jnp.sum(stage.window**2) / jnp.hypot(1, 3.5 * stage.smoothing)
    weight = jnp.sqrt(jnp.sum(data**2) / independent + stage.least_weight**2)
    return data, weight * prior(unknowns, survey, stage.anchor, smooth)


def prior(unknowns: Unknowns, survey: Survey, anchor: Array | float, smooth: bool) -> Array:
    """Rows whose squares add up to twice the negative log of the prior."""
    start, logs = survey.start, per_field(unknowns, survey.start)

    def steps_of(name: str) -> Array:
        return jnp.diff(getattr(logs, name) + (1 - anchor) * jnp.log(getattr(start, name)))

    steps = jnp.stack([steps_of("speed"), steps_of("density")]) / survey.typical_step
    if not smooth:
        # The squares add up to the total variation, rounded off near zero. Speed and density
        # share it, so that they tend to jump together.
        size = jnp.sqrt(jnp.sum(steps**2, axis=0, keepdims=True) + 0.2**2)
        steps = steps * jnp.sqrt(2 / (size + 0.2))
    rows = [steps.ravel(), logs.thickness / _THICKNESS_SPREAD]
    if logs.quality is not None:
        rows += [steps_of("quality") / _QUALITY_STEP, logs.quality[:1] / (3 * _QUALITY_STEP)]
    return jnp.concatenate(rows)


def _low_pass(series: Array, width: Array) -> Array:
    samples = series.shape[-1]
    size = fast_length(samples)
    cycles = jnp.fft.rfftfreq(size, dtype=series.dtype)[None]
    gain = jnp.exp(-2 * (jnp.pi * width * cycles) ** 2)
    return jnp.fft.irfft(jnp.fft.rfft(series, size) * gain, size)[:, :samples]
