"""The posterior that `fit` maximises, as a `fitting.Problem` whose model is the impedance.

The cost also has unknowns in the margin, outside the record. Under the smooth prior they are normal
given the rest, so they become nuisance unknowns of the survey, with the same joint density.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy import fft
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.acoustic.normal import _arguments, _objective, _preconditioners, _terms
from jaxinv.acoustic.normal._arguments import Line, Options, Settings
from jaxinv.acoustic.normal._objective import JUMP_COST, JUMP_KNEE, JUMP_ROUNDING
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost
from jaxinv.core import _checks, _linalg, _sharding
from jaxinv.core._covariance import safe_sqrt
from jaxinv.core._failure import first_failure
from jaxinv.core._layered import Record
from jaxinv.core._series import resize
from jaxinv.core.result import Status

Impedance = Float[Array, "*trace n"]
Margin = Float[Array, "trace margin"]


def problem(
    trace: Float[ArrayLike, "*trace n"],
    prior: Float[ArrayLike, "*#trace #n"],
    *,
    wavelet: Float[ArrayLike, "*#trace taps"] | None,
    noise: Float[ArrayLike, "*#trace"],
    prior_width: ArrayLike,
    penalty: str = "smooth",
    free_surface: bool = False,
    multiples: bool = True,
    top: Float[ArrayLike, "*#trace"] | None = None,
    weight: ArrayLike = 1.0,
    prior_noise: ArrayLike = 0.01,
    lateral: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
    start: Float[ArrayLike, "*#trace #n"] | None = None,
) -> fitting.Problem:
    """Post-stack inversion as a `fitting.Problem`, for one trace or, with `lateral`, one line.

    The model is the impedance, shaped as `trace`, and the other arguments are those of `fit`. The
    priors are the low-frequency model and then the penalty. Both see only the model, so they serve
    with any `parameters`. The survey has a nuisance, "margin": the reflectors just outside the
    record. Samples from a NaN down count as absent.

    With the smooth penalty the mode is `fit`'s answer. With the blocky one the margin is smooth,
    and the penalty is not eased under strong reflectors, so there and at the ends they differ.

    Args:
        start: The first impedance; by default the prior. With strong multiples, give `fit`'s
            answer, since `fitting.solve` has no growing window to keep it out of local minima.
    """
    line, settings, options = _arguments.checked(
        trace,
        prior,
        wavelet,
        noise,
        top,
        {
            "prior_width": prior_width,
            "prior_noise": prior_noise,
            "weight": weight,
            "lateral": lateral,
        },
        (wavelet_std, phase_std, top_std, noise_correlation),
        penalty=penalty,
        free_surface=free_surface,
        multiples=multiples,
        robust=robust,
    )
    shape = line.trace.shape
    if len(shape) != 1 + options.coupled:
        raise ValueError(
            f"trace has shape {shape}, but a problem holds one trace, or one line with lateral."
        )
    if start is not None:
        start = _checks.broadcast("start", _checks.as_real("start", start, line.trace.dtype), shape)
        _checks.positive("start", start)
    cost, settings, status = _cost(line, settings, options)
    if start is None:
        start = jnp.exp(cost.trend.background[:, : options.samples]).reshape(shape)
    return build(cost, settings, options, start).replace(status=status)


@_sharding.jit
def _cost(
    line: Line, settings: Settings, options: Options
) -> tuple[PostStackCost, Settings, Array]:
    line = line if options.coupled else jax.tree.map(lambda leaf: leaf[None], line)
    finite = jnp.isfinite(line.trace).all()
    line, settings, physical, present = _arguments.screened(line, settings, options)
    status = first_failure((~physical.all(), Status.NOT_PHYSICAL), (~finite, Status.NON_FINITE))
    return _terms.build(line, present, settings, options), settings, status


def build(
    cost: PostStackCost, settings: Settings, options: Options, start: Impedance
) -> fitting.Problem:
    doubts, periodic = settings.doubts, _periodic(cost, settings.prior_noise, options)
    observed, weights = (x[:, : options.samples].reshape(start.shape) for x in cost.data[:2])
    std = jnp.where(weights > 0, 1 / jnp.where(weights > 0, weights, 1), jnp.inf)
    nuisance = {"margin": jnp.ones(periodic.whitening.shape[:2], start.dtype)}
    if doubts.top_std is not None:
        nuisance["top"] = doubts.top_std
    survey = fitting.Data(
        Partial(_Periodic.predicted, periodic),
        observed,
        fitting.Gaussian(std, correlation=doubts.noise_correlation, robust=options.robust),
        nuisance=nuisance,
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    penalty = (_BlockyPenalty if options.blocky else _SmoothPenalty)(periodic)
    priors = (Partial(_Periodic.trend_rows, periodic), penalty)
    return fitting.Problem(fitting.positive(start), (survey,), priors)


def with_doubts_as_noise(
    cost: PostStackCost, settings: Settings, options: Options
) -> PostStackCost:
    """For a first search, which knows nothing of nuisance unknowns and must not chase them."""
    data, doubts = cost.data, settings.doubts
    rows = data.observed * data.inverse_std
    phase = None if doubts.phase_std is None else jnp.deg2rad(doubts.phase_std)
    relative = sum(x**2 for x in (doubts.wavelet_std, phase) if x is not None)
    factor = jnp.sqrt(1 + relative * jnp.mean(rows**2, axis=-1, keepdims=True))
    data = data._replace(inverse_std=data.inverse_std / factor, jump_std=data.jump_std * factor)
    return cost._replace(data=data)


@dataclasses.dataclass(frozen=True)
class _Periodic(Record):
    """Continues a model through the margin, and evaluates the cost's terms on it."""

    cost: PostStackCost
    options: Options
    level_std: Float[Array, ""]  # of an error of the prior that is the same at every sample
    precision: Float[Array, "mode frequency"]  # of the smooth prior
    whitening: Float[Array, "mode margin margin"]  # of the margin, given the record

    def __post_init__(self) -> None:
        """`cost` is a tuple, but no array."""

    def unknown(self, impedance: Impedance, margin: Margin | None = None) -> Periodic:
        """`margin` is in standard deviations about the likeliest continuation."""
        samples, period = self.options.samples, self.options.period
        record = jnp.log(jnp.atleast_2d(impedance)) - self.cost.trend.background[:, :samples]
        spectra = jnp.fft.rfft(_along_line(fft.dct, resize(record, period)))
        gradient = jnp.fft.irfft(self.precision * spectra)[:, samples:]
        units = -jnp.einsum("mij,mj->mi", self.whitening, gradient, precision="highest")
        units = units if margin is None else units + margin
        outside = jnp.einsum("mij,mi->mj", self.whitening, units, precision="highest")
        return jnp.concatenate([record, _along_line(fft.idct, outside)], axis=-1)

    def predicted(
        self, impedance: Impedance, margin: Margin | None = None, top: Array | None = None
    ) -> Impedance:
        cost = self.cost
        if top is not None and cost.top is not None:
            cost = cost._replace(top=cost.top._replace(log_impedance=cost.top.log_impedance + top))
        traces = _objective.predicted(self.unknown(impedance, margin), cost, self.options)
        return traces[:, : self.options.samples].reshape(impedance.shape)

    def trend_rows(self, x: Any, impedance: Impedance) -> list[Array]:
        unknown, cost = self.unknown(impedance), self.cost
        rows = (
            [] if cost.top is None else [jnp.sqrt(cost.top.precision.max()) * self._above(unknown)]
        )
        if not self.options.blocky:
            return [*rows, self.filtered(unknown, cost.trend.precision_spectrum)]
        precision = cost.trend.tapered_precision
        error = jnp.fft.irfft(cost.trend.gaussian_spectrum * jnp.fft.rfft(unknown))
        error += cost.trend.offset
        # The likeliest common level is taken out, which gives the marginal density.
        scaled = self.level_std * jnp.sum(precision * error, axis=-1, keepdims=True)
        level = scaled / (1 + self.level_std**2 * precision.sum())
        return [*rows, jnp.sqrt(precision) * (error - self.level_std * level), level]

    def filtered(self, unknown: Periodic, part: Float[Array, "#mode frequency"]) -> Periodic:
        """Rows for a `part` of the smooth prior's precision, eased as that is at zero frequency."""
        whole = _terms.quadratic_precision(self.cost, self.cost.regulariser.stiffening)
        root = safe_sqrt(part * self.precision / whole)
        return jnp.fft.irfft(root * jnp.fft.rfft(_along_line(fft.dct, unknown)))

    def lateral_precision(self) -> Float[Array, "mode frequency"]:
        return _terms.quadratic_precision(self.cost, 0.0) - self.cost.trend.precision_spectrum

    def _above(self, unknown: Periodic) -> Array:
        return unknown[:, -max(self.options.taps // 2, 1) :]


@_sharding.jit
def _periodic(cost: PostStackCost, prior_noise: Array, options: Options) -> _Periodic:
    # Traces do not depend on the level of ln Z unless the top is known, so the prior's error there
    # widens the density without moving its mode.
    level_std = prior_noise * (cost.top is None)
    precision = _terms.quadratic_precision(cost, cost.regulariser.stiffening)
    precision = precision.at[:, 0].set(1 / (1 / precision[:, 0] + options.period * level_std**2))
    block = _preconditioners.circulant_block(
        jnp.fft.irfft(precision), options.period - options.samples
    )
    if cost.top is not None:
        block += jnp.diag(cost.top.precision.max(axis=0)[options.samples :])[None]
    return _Periodic(cost, options, level_std, precision, jax.vmap(_linalg.whitening)(block))


def _along_line(transform: Any, series: Array) -> Array:
    return series if len(series) == 1 else transform(series, axis=0, norm="ortho")


@dataclasses.dataclass(frozen=True)
class _SmoothPenalty(Record):
    """The penalty is scaled to the trace, so a stronger source means a weaker medium.

    Were it not, the mode would inflate the source in order to shrink the medium.
    """

    periodic: _Periodic
    strength: Any = 0.0

    def given(self, nuisance: tuple[dict[str, Array], ...]) -> Self:
        own = [each for each in nuisance if "margin" in each]
        return self.replace(strength=own[0].get("strength", 0.0)) if own else self

    def __call__(self, x: Any, impedance: Impedance) -> Any:
        return self._filtered(impedance, self.periodic.cost.regulariser.stiffening)

    def gaussian(self, x: Any, impedance: Impedance) -> Any:
        """For `std`. The stiffening steadies the mode, but says nothing about the rock."""
        return self._filtered(impedance, 1.0)

    def _filtered(self, impedance: Impedance, stiffening: Array | float) -> Periodic:
        periodic = self.periodic
        precision = periodic.cost.regulariser.precision_spectrum * stiffening
        precision = precision + periodic.lateral_precision()
        return jnp.exp(self.strength) * periodic.filtered(periodic.unknown(impedance), precision)


@dataclasses.dataclass(frozen=True)
class _BlockyPenalty(_SmoothPenalty):
    def __call__(self, x: Any, impedance: Impedance) -> Any:
        return self._rows(fitting.TotalVariation.__call__, impedance)

    def gaussian(self, x: Any, impedance: Impedance) -> Any:
        return self._rows(fitting.TotalVariation.gaussian, impedance)

    def _rows(self, form: Any, impedance: Impedance) -> list[Array]:
        periodic, cost = self.periodic, self.periodic.cost

        def one_jump(pair: Array, weight: Array, jump_std: Array) -> Array:
            # These make it `_objective.penalty`, less a constant.
            knee = JUMP_KNEE / jump_std
            slope = JUMP_COST * weight * knee / (knee + JUMP_ROUNDING)
            variation = fitting.TotalVariation(
                jnp.asarray,
                jump_std / slope,
                rounding=JUMP_ROUNDING * slope,
                knee=slope * (knee + JUMP_ROUNDING),
            )
            return form(variation, None, pair)[0]

        series = jnp.exp(self.strength) * jnp.log(jnp.atleast_2d(impedance))
        pairs = jnp.stack([series[:, :-1], series[:, 1:]], axis=-1)
        weights = cost.regulariser.jump_weight[:, 1 : series.shape[1]]
        numbers = (jnp.broadcast_to(x, pairs.shape[:2]) for x in (weights, cost.data.jump_std))
        rows = [jax.vmap(jax.vmap(one_jump))(pairs, *numbers)]
        if periodic.options.coupled:
            rows.append(
                periodic.filtered(periodic.unknown(impedance), periodic.lateral_precision())
            )
        return rows
