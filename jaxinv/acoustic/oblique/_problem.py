"""The posterior of a plane-wave survey: its unknowns, its forward model and its priors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique._reflectivity import adjoint_response, under_surface
from jaxinv.core._doubts import Doubts
from jaxinv.core._layered import Record
from jaxinv.core._synthesis import synthesize
from jaxinv.fitting._priors import ScaledBySource

# Priors that are meant to be weak: of ln(thickness / start), of a step in ln Q and of ln(Q / start)
# at the top, and of the variance of an unknown low-pass about its estimate, in samples².
_THICKNESS_STD = 0.5
_QUALITY_STEP, _TOP_QUALITY_STD = 1.0, 3.0
_LOW_PASS_STD = 3.0
# In sediments, thin beds vary about half as much in density as in speed.
_DENSITY_SHARE = 0.5
# A nuisance unknown's own prior cannot follow the misfit or the source. So that of the beds is
# this many times too wide, and `_Beds` holds them.
_SLACK = 4.0
# The priors keep this weight on exact data, so that what those leave open still has one answer.
_LEAST_WEIGHT = 1e-3
_FIRST_STEP = 0.1  # of each logarithm
_ROUNDING = 0.2  # of the total variation, in typical steps

BACKGROUND = 1  # the place of that prior among the problem's


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    smooth: bool
    free_surface: bool
    beds: int
    robust: bool
    restarts: bool  # whether a poor fit is tried again from uniform media


class Acquisition(NamedTuple):
    slowness: Float[Array, "slowness"]
    dt: Float[Array, ""]
    wavelet: Float[Array, "taps"] | None
    reference: Float[Array, ""]
    width: Any = None  # of an unknown low-pass, in samples, as read from the spectrum


class Spreads(NamedTuple):
    """Relative standard deviations: of the layers about the start, and of beds about a layer."""

    prior_std: Any
    bed_std: Any


class Inputs(NamedTuple):
    """The checked arguments of `fit`."""

    traces: Float[Array, "slowness time"]
    noise: Float[Array, "slowness"]
    acquisition: Acquisition
    start: Medium
    typical_step: Any  # None until `_fit._prepared` has chosen it
    stated: Spreads  # None for each that is left to the data
    doubts: Doubts
    options: Options
    status: Any = 0


def posterior(
    inputs: Inputs, spreads: Spreads, *, about_start: Any = 0.0, weight: Any = 1.0
) -> fitting.Problem:
    """With `about_start` at 1, steps count from the start's. `weight` multiplies the priors."""
    start, doubts, options = inputs.start, inputs.doubts, inputs.options
    dtype, nuisance = inputs.traces.dtype, {}

    series, step = Partial(_logs_less, about_start * _logs(start)), inputs.typical_step
    precision = background_precision(step, spreads.prior_std)
    contrasts: list[Any] = [
        fitting.Smooth(series, step / weight)
        if options.smooth
        else fitting.TotalVariation(series, step / weight**2, rounding=_ROUNDING * weight**2),
        Partial(_background, _logs(start), weight * jnp.sqrt(precision)),
    ]
    priors: list[Any] = list(map(ScaledBySource, contrasts))
    if options.beds > 1:
        shares = np.array([1, _DENSITY_SHARE], dtype)[:, None, None]
        shape = (2, len(start.speed) - 2, options.beds - 1)
        std = jnp.broadcast_to(spreads.bed_std * shares, shape)
        nuisance["beds"] = _SLACK * std
        priors.append(_Beds(std / (weight * (1 - _SLACK**-2) ** 0.5)))
    if start.quality is not None or not options.smooth:
        spread: Any = _THICKNESS_STD
        if not options.restarts:
            # Among thin layers, a thick one that moved in proportion would skip a cycle.
            spread *= jnp.minimum(start.thickness.mean() / start.thickness, 1) ** about_start
        priors.append(Partial(_thickness_and_quality, start, spread, about_start, weight))
    priors = [fitting.ScaledByMisfit(prior, _LEAST_WEIGHT) for prior in priors]
    if doubts.top_std is not None:
        # A traced zero holds the top as closely as the normal equations can.
        top_std = jnp.maximum(doubts.top_std, jnp.finfo(dtype).eps ** 0.4)
        priors.append(Partial(_top, _logs(start), top_std))
    if inputs.acquisition.wavelet is None:
        nuisance["low_pass"] = jnp.asarray(_LOW_PASS_STD, dtype)

    recording = _Recording(inputs.traces.shape[-1], options.free_surface)
    data = fitting.Data(
        Partial(_traces, inputs.acquisition, recording),
        inputs.traces,
        fitting.Gaussian(
            inputs.noise[:, None], correlation=doubts.noise_correlation, robust=options.robust
        ),
        nuisance=nuisance or None,
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    top = (np.arange(len(start.speed)) == 0) & (doubts.top_std is None)
    hold = Medium(options.smooth, top, top, None if start.quality is None else False)  # type: ignore[arg-type]
    parameters = fitting.positive(start, hold=hold, scale=_FIRST_STEP)
    if options.smooth:
        parameters = parameters.replace(
            to_model=Partial(_on_grid, start.thickness, parameters.to_model)
        )
    return fitting.Problem(parameters, (data,), tuple(priors), status=inputs.status)


def _on_grid(thickness: Array, to_model: Partial, x: Array) -> Medium:
    """Thicknesses that do not come from x at all need no sensitivities."""
    return to_model(x).replace(thickness=thickness)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Recording:
    samples: int
    free_surface: bool


def _traces(
    acquisition: Acquisition,
    recording: _Recording,
    medium: Medium,
    beds: Array | None = None,
    low_pass: Array | None = None,
) -> Float[Array, "slowness time"]:
    slowness, dt, wavelet, reference, width = acquisition
    medium = medium if beds is None else with_beds(medium, beds)

    def spectrum(frequency: Array) -> Array:
        upgoing = adjoint_response(medium, slowness[:, None], frequency[None], reference)
        upgoing = under_surface(upgoing, recording.free_surface)
        if low_pass is None:
            return upgoing
        return upgoing * jnp.exp(-2 * (width**2 + low_pass) * (jnp.pi * frequency[None] * dt) ** 2)

    return synthesize(spectrum, dt=dt, samples=recording.samples, wavelet=wavelet)


def with_beds(medium: Medium, detail: Float[Array, "2 layers-2 beds-1"]) -> Medium:
    """Split each inner layer into equal beds, which keep its mean ln speed and ln density.

    `detail` holds the orthonormal cosine coefficients of those two, but for the mean.
    """
    beds = detail.shape[-1] + 1
    cosines = np.cos(np.pi * np.outer(np.arange(1, beds), np.arange(beds) + 0.5) / beds)
    logs = detail @ jnp.asarray(cosines * np.sqrt(2 / beds), detail.dtype)
    factors = jnp.exp(jnp.pad(logs.reshape(2, -1), ((0, 0), (1, 1))))
    counts = np.pad(np.full(detail.shape[1], beds), 1, constant_values=1)
    layer = np.repeat(np.arange(len(counts)), counts)
    return Medium(
        (medium.thickness / counts[:-1].astype(detail.dtype))[layer[:-1]],
        medium.speed[layer] * factors[0],
        medium.density[layer] * factors[1],
        None if medium.quality is None else medium.quality[layer],
    )


@dataclasses.dataclass(frozen=True)
class _Beds(Record):
    """Normal beds. They are contrasts, so their rows follow the source as in `ScaledBySource`."""

    std: Float[Array, "2 layers-2 beds-1"]
    rows: Any = None

    def __call__(self, x: Any, model: Medium) -> Any:
        return self.rows

    def given(self, nuisance: tuple[dict[str, Array], ...]) -> "_Beds":
        own = next(each for each in nuisance if "beds" in each)
        return self._with(rows=own["beds"] / self.std * jnp.exp(own.get("strength", 0.0)))


def background_precision(step: Array, std: Array) -> Array:
    """What makes the prior on steps an Ornstein-Uhlenbeck process of spread `std`.

    Rows √b·x and Δx / step give x the variance 1 / √(b² + 4b / step²), which is solved for b.
    """
    return std**-4 / (jnp.sqrt(4 / step**4 + std**-4) + 2 / step**2)


def _logs(medium: Medium) -> Float[Array, "2 layers"]:
    return jnp.log(jnp.stack([medium.speed, medium.density]))


def _logs_less(reference: Array, medium: Medium) -> Float[Array, "2 layers"]:
    return _logs(medium) - reference


def _background(start: Array, factor: Array, _: Any, medium: Medium) -> Float[Array, "2 layers-1"]:
    return factor * _logs_less(start, medium)[:, 1:]


def _top(start: Array, std: Array, _: Any, medium: Medium) -> Float[Array, "2"]:
    return _logs_less(start, medium)[:, 0] / std


def _thickness_and_quality(
    start: Medium, spread: Array, about_start: Array, weight: Array, _: Any, medium: Medium
) -> Float[Array, "rows"]:
    rows = [jnp.log(medium.thickness / start.thickness) / spread]
    if medium.quality is not None and start.quality is not None:
        logs = jnp.log(medium.quality), jnp.log(start.quality)
        rows.append(jnp.diff(logs[0] - about_start * logs[1]) / _QUALITY_STEP)
        rows.append((logs[0] - logs[1])[:1] / _TOP_QUALITY_STD)
    return weight * jnp.concatenate(rows)
