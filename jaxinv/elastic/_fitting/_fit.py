"""Waveform inversion of any of the responses of a layered solid."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxinv.core import _checks, _compile, _flat
from jaxinv.core._failure import report
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core.result import Result, Status
from jaxinv.elastic._fitting import _beds, _problem, _traces
from jaxinv.elastic._fitting._estimate import search_with_prior
from jaxinv.elastic._medium import Medium, is_physical, materials
from jaxinv.elastic._responses import as_recorded
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import conclude, narrow

# A value is valid if its std is below this share of the stated prior's.
_RESOLVED = 0.5
# The data reach a layer if they leave this share of the prior's std of its P impedance: half the
# variance.
_REACHED = 0.5**0.5


class _Estimated(NamedTuple):
    """Which spreads of the prior are chosen by the data."""

    layers: bool
    beds: bool
    trend: bool


def fit(
    traces: ArrayLike,
    slowness: ArrayLike,
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike | None,
    layers: int | None = None,
    responses: Sequence[str] | None = None,
    free_surface: bool = False,
    fit_thickness: bool = True,
    prior_std: ArrayLike = 0.3,
    max_steps: ArrayLike = 100,
    bed_std: ArrayLike | None = None,
    beds_per_layer: int | None = None,
    trend_std: ArrayLike | None = None,
    estimate_prior: bool | None = None,
    top_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Medium]:
    """Pre-stack waveform inversion of plane-wave (τ-p) gathers for vp, vs, density and thickness.

    Linear AVO inversion uses primaries and small contrasts. This uses Kennett's reflectivity
    method, so multiples, conversions, transmission loss and moveout are all modelled.
    Levenberg-Marquardt finds the maximum a posteriori (MAP) medium under Gaussian noise and a
    log-normal prior about `start`:

        ‖(forward(medium) − traces) / noise‖² + ‖ln(medium / start) / prior_std‖².

    The search starts at a raised noise level and lowers it (continuation). The minimum is still
    local: a start whose travel times are off by half a period may skip a cycle. A liquid stays
    liquid. `value` and `std` are differentiated implicitly. `problem` returns the posterior.

    Args:
        traces: As `forward` returns them, `[slowness, 2, 2, time]`, or `[slowness, time]` for PP.
        slowness: `[slowness]`. The ray parameter sin(angle) / vp. Waves may be evanescent.
        start: The first guess, which is also the mean of the prior: a smooth background, a few
            layers, or what `invert` returns.
        dt: The sample interval.
        wavelet: Of odd length, with time zero at its centre. None means an impulse response, and
            fits the width of a Gaussian low-pass along with the medium.
        noise: The standard deviation of the errors: one number, or an array shaped as the leading
            axes of `traces`. None estimates it. For exact data, give a small one such as 1e-5.
        layers: First reduces a finely sampled `start` to this many layers, counting the half-space,
            with interfaces where its impedances change fastest.
        responses: Any of "pp", "ps", "sp" and "ss", each named for the wave sent down and then the
            one recorded. By default all that `traces` and the top layer allow.
        free_surface: Whether the data hold the multiples of a free surface.
        fit_thickness: Whether the interfaces may move.
        prior_std: How far each logarithm is expected to be from the start; at most, if the prior is
            estimated.
        max_steps: The most trial media in each stage of the search.
        bed_std: The relative spread of thin beds about the layer that holds them. They are fitted
            as nuisance unknowns, and a layer's value is their geometric mean. Zero leaves them out.
        beds_per_layer: How many there are in each layer: by default 2 or more, by the record's
            length. Strong beds that are too thick for the data make a `POOR_FIT`, and
            `stats["beds_needed"]` then says how many to ask for.
        trend_std: The relative error of the start that is smooth in depth, beyond `prior_std`.
        estimate_prior: Whether to narrow `prior_std` to what the data support, and to estimate
            `bed_std` and `trend_std` if they are None. Otherwise None is zero. The estimates are
            steps of a ladder, and are held in a derivative. By default true for a grid: if the
            thicknesses are fixed, or `start` has over 12 layers and `layers` is not given.
        top_std: The relative error of each value at the top. By default they are held, as the data
            give little but ratios to them.
        wavelet_std: The relative error of the source's strength, which is then fitted too.
        phase_std: The error of the source's phase in degrees, likewise.
        noise_correlation: The length L, in samples, of the noise's correlation exp(−lag / L).
        robust: Whether to look for blunders, such as spikes, and give them almost no weight.

    Returns:
        The medium and its `std`, by the rule of trust of `fitting.solve`. A layer is `valid` if
        the fit is `ok`, the `std` of its vp, vs and density is under half of `prior_std`, and the
        data have halved the variance of its P impedance. `stats` has those of `fitting.solve`,
        with `predicted` and `outliers` shaped as `traces`; `misfit`, which is `chi`; the
        `prior_std`, `bed_std` and `trend_std` in use; and without a wavelet the fitted `width`,
        in samples.

    References:
        Kennett (1983), Seismic Wave Propagation in Stratified Media.
    """
    arguments = dict(locals())
    del arguments["max_steps"], arguments["estimate_prior"]
    inputs = _problem.checked(**arguments)
    if estimate_prior is None:
        many = layers is None and len(inputs.start.vp) > _problem.MOST_BLOCKS
        estimate_prior = many or not fit_thickness
    splits = inputs.options.beds_per_layer > 1 and (layers or len(inputs.start.vp)) > 2
    wanted = True, bed_std is None and splits, trend_std is None
    estimated = _Estimated(*(bool(estimate_prior) and each for each in wanted))
    limit = _flat.as_limit("max_steps", max_steps)
    return report(
        _fit(inputs, limit, estimated, jnp.ndim(_checks.as_series("traces", traces)) == 2)
    )


@partial(_compile.jit, static_argnums=(2, 3))
def _fit(
    inputs: _problem.Inputs, max_steps: Array, estimated: _Estimated, only_pp: bool
) -> Result[Medium]:
    inputs, status = _problem.prepared(inputs)
    stated = inputs.spreads.prior_std
    tolerance = 1e-9 if inputs.traces.dtype == jnp.float64 else 1e-5
    options: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    if estimated.layers:
        inputs, end = search_with_prior(
            inputs, status, beds=estimated.beds, trend=estimated.trend, **options
        )
    problem = _problem.build(inputs, status)
    if not estimated.layers:
        end = search(problem, **options)
    result = conclude(problem, end, report=lambda medium: (medium, medium.vp * medium.density))

    assert result.std is not None
    (medium, impedance), (std, impedance_std) = result.value, result.std
    spreads = inputs.spreads._asdict().items()
    stats = {name: 0 * stated if size is None else size for name, size in spreads}
    unaided = 2**0.5 * jnp.hypot(stats["prior_std"], stats["trend_std"])
    valid = _resolved(medium, std, stated) & (impedance_std < _REACHED * unaided * impedance)
    stats["misfit"] = result.stats["chi"]
    for name in ("predicted", "outliers"):
        stats[name] = as_recorded(result.stats[name], inputs.acquisition.responses, only_pp)
    if inputs.acquisition.wavelet is None:
        stats["width"] = safe_sqrt(_traces.USUAL_VARIANCE + result.stats["nuisance"]["blur"])
    stats["beds_needed"], too_thick = _beds.judge(inputs, end, result)
    return narrow(
        dataclasses.replace(result, value=medium, std=std),
        valid.at[0].set(True),
        (too_thick, Status.POOR_FIT),
        (~is_physical(materials(medium)).all(), Status.INFEASIBLE),
        **stats,
    )


def _resolved(medium: Medium, std: Medium, prior_std: Array) -> Bool[Array, "layers"]:
    values, errors = jnp.stack(materials(medium)), jnp.stack(materials(std))
    return (errors <= _RESOLVED * prior_std * values).all(axis=0)
