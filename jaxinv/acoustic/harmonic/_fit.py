"""Least squares on the exact response."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.harmonic import _sommerfeld
from jaxinv.acoustic.harmonic._forward import model_near
from jaxinv.acoustic.harmonic._search import find_optimum, sines
from jaxinv.acoustic.harmonic._survey import Data, Survey, checked_data
from jaxinv.core import _checks, _compile
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_finite, all_positive, report, screen
from jaxinv.core.result import Result
from jaxinv.fitting._end import End
from jaxinv.fitting._priors import ScaledBySource
from jaxinv.fitting._solve import conclude, misfit, narrow

_VALID_STD = 0.25  # the largest relative standard deviation of a valid layer
_MAX_STEPS = 100
_FIRST_STEP = 0.1  # in each logarithm; more would turn deep echoes by over a cycle
# What the evidence chooses from, and what the search begins with.
_PRIOR_STDS, _USUAL_PRIOR_STD = (0.04, 0.08, 0.16, 0.32, 1.0), 0.08


class _Inputs(NamedTuple):
    data: Data
    survey: Survey
    start: Medium
    noise: Array | None
    typical_step: Array | None
    prior_std: Array | None
    doubts: Doubts


class _Options(NamedTuple):
    free_surface: bool
    fit_thickness: bool
    robust: bool
    panels: int


def fit(
    data: ArrayLike,
    frequency: ArrayLike,
    start: Medium,
    *,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    free_surface: bool = False,
    noise: ArrayLike | None = None,
    typical_step: ArrayLike | None = None,
    fit_thickness: bool = False,
    nodes: int | None = None,
    max_steps: ArrayLike = _MAX_STEPS,
    prior_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Medium]:
    """Frequency-domain waveform inversion for the speed and density of each layer.

    Levenberg-Marquardt finds the maximum a posteriori (MAP) medium, which minimises

        Σ |forward − data|² / noise² + Σ ((Δ ln c)² + (Δ ln ρ)²) / typical_step²,

    where Δ is the change across an interface. Unlike `invert`, it is stable through fast layers and
    allows trapped modes. The minimum is local: the start must have the phase of the deepest echo
    right to about a quarter of a cycle. If the misfit is poor, a second search begins with the
    steep waves and widens the angles.

    Args:
        data: `[frequency, point]`, as `forward` returns them.
        frequency: A list, in Hz.
        start: The layers to refine, such as those from `invert`. The first keeps its speed and
            density unless `top_std` is given.
        wavenumber: The horizontal wavenumbers, in radians per unit length: one list, or a row for
            each frequency.
        offsets: The ranges, in place of `wavenumber` and shaped like it.
        free_surface: Whether the pressure vanishes at the top.
        noise: The standard deviation of the real and of the imaginary part of each datum. By
            default it is estimated from the residual.
        typical_step: The typical relative change from one layer to the next, such as 0.02. Layers
            thinner than about a quarter of a wavelength need it. It needs `noise`.
        fit_thickness: Whether the thicknesses are unknown too, which suits a few thick layers.
        nodes: With `offsets`, the size of the quadrature, which is set up once for `start`. It is
            needed under `jit`, `vmap` and `grad`.
        max_steps: The most trial media in each search.
        prior_std: The relative spread of each unknown about `start`. On a grid it keeps the
            density from drifting. By default the evidence of the data chooses it if `typical_step`
            is given, and otherwise it is unlimited.
        wavelet_std: The relative error of the source's strength, which is then fitted too.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of the first layer's speed and density, likewise.
        noise_correlation: The correlation length of the noise, in points.
        robust: Whether to look for blunders, and give them almost no weight.

    Returns:
        The medium and its `std`. A layer is `valid` if its speed and density are known to 25%.
        `stats` has those of `fitting.solve`, the `prior_std` that was used, and the rms `misfit`,
        which is in units of `noise` if that is given.
    """
    inputs, options = _checked(
        (data, frequency, wavenumber, offsets, noise),
        start,
        (bool(free_surface), bool(fit_thickness), bool(robust)),
        nodes,
        typical_step,
        prior_std,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    _checks.non_negative("max_steps", max_steps)
    return report(_fit(inputs, options, max_steps))


def problem(
    data: ArrayLike,
    frequency: ArrayLike,
    start: Medium,
    *,
    wavenumber: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    free_surface: bool = False,
    noise: ArrayLike | None = None,
    typical_step: ArrayLike | None = None,
    fit_thickness: bool = False,
    nodes: int | None = None,
    prior_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, from the same arguments. x is ln(medium / start).

    Where `fit` would choose `prior_std`, this runs its search to do so.
    """
    inputs, options = _checked(
        (data, frequency, wavenumber, offsets, noise),
        start,
        (bool(free_surface), bool(fit_thickness), bool(robust)),
        nodes,
        typical_step,
        prior_std,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
        noise_correlation=noise_correlation,
    )
    return _problem(_chosen_prior(inputs, options) if _prior_is_open(inputs) else inputs, options)


def _checked(
    measured: tuple,
    start: Medium,
    flags: tuple[bool, bool, bool],
    nodes: int | None,
    typical_step: Any,
    prior_std: Any,
    **doubts: Any,
) -> tuple[_Inputs, _Options]:
    data, survey, noise = checked_data(*measured)
    dtype = survey.frequency.dtype
    start = checked_medium("start", start, dtype)
    if not len(start.thickness):
        raise ValueError("start needs two layers or more, because the first is not fitted.")
    options = _Options(*flags, _sommerfeld.count_panels(start, survey, nodes))
    if options.fit_thickness:
        _checks.positive("start.thickness", start.thickness)
    if typical_step is not None:
        if noise is None:
            raise ValueError("typical_step needs noise, to be weighed against the data.")
        typical_step = _checks.positive_number("typical_step", typical_step, dtype)
    if prior_std is not None:
        prior_std = _checks.positive_number("prior_std", prior_std, dtype)
    declared = checked_doubts(dtype, **doubts)
    return _Inputs(data, survey, start, noise, typical_step, prior_std, declared), options


def _problem(inputs: _Inputs, options: _Options) -> fitting.Problem:
    start = inputs.start
    physical = all_positive(start.speed, start.density, inputs.typical_step, inputs.prior_std)
    physical &= inputs.survey.physical & all_finite(start) & (start.thickness >= 0).all()
    physical &= inputs.doubts.physical
    (data, survey, start, noise, typical_step, prior_std, doubts), status = screen(
        inputs, physical=physical
    )
    held = (np.arange(len(start.speed)) == 0) & (doubts.top_std is None)
    hold = Medium(not options.fit_thickness, held, held)  # type: ignore[arg-type]
    measured = fitting.Data(
        model_near(start, survey, options.free_surface, options.panels),
        data,
        fitting.Gaussian(noise, correlation=doubts.noise_correlation, robust=options.robust),
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    priors: list[Any] = []
    if typical_step is not None:
        # Apart, so that `std` widens if the data contradict either.
        priors += [ScaledBySource(fitting.Smooth(of, typical_step)) for of in (_speed, _density)]
    if doubts.top_std is not None:
        # A traced zero cannot be dropped, so it holds the top to about its rounding.
        top_std = jnp.maximum(doubts.top_std, jnp.finfo(start.speed.dtype).eps ** 0.5)
        priors.append(fitting.Background(_top, _top(start), top_std, 0))
    if prior_std is not None:
        priors.append(fitting.Near(_about_start(prior_std, typical_step)))
    parameters = fitting.positive(start, hold=hold, scale=_FIRST_STEP)
    return fitting.Problem(parameters, (measured,), tuple(priors), status=status)


def _about_start(prior_std: Array, typical_step: Array | None) -> Array:
    """The spread of rows that, together with the steps', make a Markov series of `prior_std`."""
    return prior_std * (1 if typical_step is None else jnp.maximum(2 * prior_std / typical_step, 1))


def _speed(medium: Medium) -> Float[Array, " layers"]:
    return jnp.log(medium.speed)


def _density(medium: Medium) -> Float[Array, " layers"]:
    return jnp.log(medium.density)


def _top(medium: Medium) -> Float[Array, "2 1"]:
    return jnp.stack([_speed(medium), _density(medium)])[:, :1]


def _prior_is_open(inputs: _Inputs) -> bool:
    return inputs.typical_step is not None and inputs.prior_std is None


@functools.partial(_compile.jit, static_argnames="options")
def _chosen_prior(inputs: _Inputs, options: _Options) -> _Inputs:
    return _searched(inputs, options, _MAX_STEPS)[0]


def _searched(inputs: _Inputs, options: _Options, max_steps: ArrayLike) -> tuple[_Inputs, End]:
    """The inputs with the `prior_std` that the search has chosen, if it had to; and its end."""
    sine, limit = sines(inputs.survey, inputs.start), jnp.asarray(max_steps, jnp.int32)
    if not _prior_is_open(inputs):
        return inputs, find_optimum(_problem(inputs, options), sine, limit, None)[0]
    usual, spreads = (jnp.asarray(x, sine.dtype) for x in (_USUAL_PRIOR_STD, _PRIOR_STDS))
    weights = _about_start(usual, inputs.typical_step) / _about_start(spreads, inputs.typical_step)
    posterior = _problem(inputs._replace(prior_std=usual), options)
    end, choice = find_optimum(posterior, sine, limit, weights)
    return inputs._replace(prior_std=spreads[choice]), end


@functools.partial(_compile.jit, static_argnames="options")
def _fit(inputs: _Inputs, options: _Options, max_steps: ArrayLike) -> Result[Medium]:
    inputs, end = _searched(inputs, options, max_steps)
    posterior = _problem(inputs, options)
    result = conclude(posterior, end)
    value, std = result.value, result.std
    assert std is not None
    valid = jnp.maximum(std.speed / value.speed, std.density / value.density) < _VALID_STD
    prior_std = jnp.full_like(end.cost, jnp.inf) if inputs.prior_std is None else inputs.prior_std
    error = misfit(posterior, result, inputs.noise)
    return narrow(result, valid, misfit=error, prior_std=prior_std)
