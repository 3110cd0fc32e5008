"""A band-limited, noisy trace to impedance, by optimisation."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv import fitting
from jaxinv.acoustic.normal import _arguments, _objective, _problem, _search, _terms, _uncertainty
from jaxinv.acoustic.normal._arguments import Line, Options, Settings
from jaxinv.acoustic.normal._terms import Periodic, PostStackCost
from jaxinv.core import _checks, _compile, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core._series import resize
from jaxinv.core.result import Result, Status
from jaxinv.fitting._trust import judge, rms

Section = Float[Array, "trace n"]

_SHORT_TRACE = 512  # samples, up to which a tight tolerance costs little
_SHORT_JOB = 2**16  # samples in all, up to which compiling takes far longer than fitting
_EVENT_REACH = 2  # in prior widths: beyond it the prior has pulled the answer back
_LEAST_NOISE = 30  # roundings of the data; below it the FFTs' own errors would be fitted
# Samples in the traces that are fitted together: enough to fill an accelerator, or a CPU's cache.
_ACCELERATOR_SAMPLES, _CPU_SAMPLES = 2**21, 2**9


def fit(
    trace: Float[ArrayLike, "*batch n"],
    prior: Float[ArrayLike, "*#batch #n"],
    *,
    wavelet: Float[ArrayLike, "*#batch taps"] | None,
    noise: Float[ArrayLike, "*#batch"],
    prior_width: ArrayLike,
    penalty: str = "smooth",
    free_surface: bool = False,
    multiples: bool = True,
    top: Float[ArrayLike, "*#batch"] | None = None,
    weight: ArrayLike = 1.0,
    prior_noise: ArrayLike = 0.01,
    lateral: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: ArrayLike = 200,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Float[Array, "*batch n"]]:
    """Post-stack inversion: the impedance Z, sample by sample, of a band-limited trace.

    With m = ln Z and G a Gaussian of `prior_width` samples, it minimises

        ‖forward(Z) − trace‖² / noise² + ‖G m − ln prior‖² / prior_noise² + weight · penalty(m).

    The penalty scales itself to the trace and the noise. Memory grows in proportion to the number
    of samples. The last five options are the exception: with any of them the answer is refined by
    `fitting.solve` on `problem`, which forms the Jacobian and costs O(n³).

    Derivatives are implicit. Under differentiation the search always goes on to a tight tolerance,
    and is NOT_CONVERGED if it cannot. The blocky cost has many minima on a medium that is not
    blocky, and the derivative is that of the one found.

    Args:
        trace: Upgoing pressure, or a window of it if `multiples` is false.
        prior: The low frequencies: log-impedance smoothed by a Gaussian, then exponentiated.
        wavelet: Of odd length, with time zero at its centre, in the trace's units: it is the echo
            of a reflection coefficient of 1. None means an impulse.
        noise: The standard deviation of the trace's errors.
        prior_width: The standard deviation of that Gaussian, in samples.
        penalty: "smooth" expects the fine layering of real logs; "blocky" expects few interfaces.
        free_surface: Whether the upgoing wave returns downwards, with its sign reversed.
        multiples: If false, the trace holds primaries only, as processed seismic data do.
        top: The impedance that holds the source, if it is known. It also fixes the level of Z.
        weight: Multiplies the penalty. More gives a smoother answer, or fewer blocks.
        prior_noise: The error of ln `prior`. Raise it for a prior that is a guess. `std` takes it
            to be a smooth error, which the data cannot average away.
        lateral: If given, the last batch axis is a line whose traces are fitted together, and this
            is the number of traces over which the medium stays alike. Zero traces are filled in.
        tolerance: Stop when a step promises to lower the cost by less than this fraction. By
            default 1e-14 for up to 512 samples in float64, and otherwise 1e-6.
        max_steps: The most Gauss-Newton steps at each stage on the whole trace.
        wavelet_std: The relative error of the wavelet's strength, which then is an unknown.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of `top`, likewise.
        noise_correlation: The correlation length of the noise, in samples.
        robust: Whether to find spikes, name them in `stats["outliers"]` and give them no weight.

    Returns:
        The impedance, and an approximate posterior `std` that includes what the band misses.
        `valid` is false from half a wavelet above a NaN, where too little energy returns, and
        round a short stretch of the trace that is not explained (with multiples, below it too).
        `stats` holds `chi` (the rms residual over the noise, unresolved beds counted as noise),
        `misfit` (the same over `noise` alone), `steps` and `contrast` (the rms reflection
        coefficient that the trace's power implies). The status follows `fitting`'s rule of trust.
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
    dtype = line.trace.dtype
    if tolerance is None:
        short = options.samples <= _SHORT_TRACE and dtype == jnp.float64
        tolerance = _search.tight(dtype) if short else _search.LOOSE
    tolerance = _arguments.not_negative("tolerance", tolerance, dtype)
    max_steps = _checks.positive_number("max_steps", max_steps, dtype)
    compiled = _fit_short_job if line.trace.size <= _SHORT_JOB else _fit_long_job
    return report(compiled(line, settings, options, tolerance, max_steps))


def _fit(
    traces: Line, settings: Settings, options: Options, tolerance: Array, max_steps: Array
) -> Result[Float[Array, "*batch n"]]:
    """Fit a few lines at a time, so that the work stays in cache and its memory is bounded."""
    batch = traces.noise.shape
    length = batch[-1] if options.coupled else 1
    count = math.prod(batch[:-1] if options.coupled else batch)
    at_once = 1 if _is_refined(settings, options) else max(1, _traces_at_once(options) // length)
    groups = max(1, math.ceil(count / at_once))
    together = math.ceil(count / groups)

    def split(array: Array) -> Array:
        lines = array.reshape(count, length, *array.shape[len(batch) :])
        spare = [(0, groups * together - count)] + [(0, 0)] * (lines.ndim - 1)
        lines = jnp.pad(lines, spare, mode="edge") if count else lines
        return lines if together == 1 else lines.reshape(groups, together, *lines.shape[1:])

    def join(array: Array) -> Array:
        tail = array.shape[2 if together == 1 else 3 :]
        return array.reshape(groups * together, length, *tail)[:count].reshape(*batch, *tail)

    def one(line: Line) -> Result[Section]:
        return _fit_line(line, settings, options, tolerance, max_steps.astype(jnp.int32))

    results = jax.lax.map(one if together == 1 else jax.vmap(one), jax.tree.map(split, traces))
    return jax.tree.map(join, results)


_fit_short_job, _fit_long_job = _compile.jit(_fit), _sharding.jit(_fit)


def _traces_at_once(options: Options) -> int:
    """Traces fitted together all wait for the slowest, which matters when steps are many."""
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_SAMPLES // options.period
    if options.multiples:
        return 8  # fills the lattice kernel's widest vector
    if options.blocky:
        return _CPU_SAMPLES // options.period
    # Four fill the FFT's vector registers. Many more would leave the cache.
    return 8 if options.samples <= _SHORT_TRACE else 4


def _is_refined(settings: Settings, options: Options) -> bool:
    return options.robust or settings.doubts.declared


def _fit_line(
    line: Line,
    settings: Settings,
    options: Options,
    tolerance: Float[Array, ""],
    max_steps: Int[Array, ""],
) -> Result[Section]:
    samples, dtype = options.samples, line.trace.dtype
    finite = until_first_false(jnp.isfinite(line.trace))
    line, settings, physical, present = _arguments.screened(line, settings, options)
    cost = _terms.build(line, present, settings, options)
    if _is_refined(settings, options):
        found = _refined(cost, settings, options, max_steps)
    else:
        found = _matrix_free(cost, physical.any(), options, tolerance, max_steps)

    count = jnp.maximum(present.sum(axis=-1, dtype=dtype), 1)

    def size(series: Section) -> Float[Array, "trace"]:
        return rms(jnp.sum(jnp.where(present, series, 0) ** 2, axis=-1), count)

    fit_status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (
            line.noise < _LEAST_NOISE * jnp.finfo(dtype).eps * size(line.trace),
            Status.PRECISION_LOST,
        ),
        otherwise=found.status,
    )
    status = first_failure((physical & ~finite[:, -1], Status.NON_FINITE), otherwise=fit_status)
    # Even a doubling of impedance goes unnoticed once its echo is as weak as the noise.
    echo = _objective.transmission(found.unknown, cost, options)[:, :samples] * math.log(2)
    reach = options.taps // 2
    spoiled = _spoiled(found.events, settings, options)
    clear = jnp.pad(finite, ((0, 0), (0, reach)), mode="edge")[:, reach:]
    valid = clear & ~spoiled & (echo > cost.data.jump_std)
    valid &= (fit_status == Status.OK.value)[:, None]

    variance = found.variance
    if options.blocky:
        variance += _uncertainty.layering_variance(found.unknown, cost, options)
    if cost.top is not None or not _is_refined(settings, options):  # else `problem` has it
        variance += _uncertainty.trend_variance(cost, settings, options)
    stats = {
        "misfit": size((found.predicted - line.trace) / line.noise[:, None]),
        "steps": jnp.broadcast_to(found.steps, count.shape),
        "contrast": jnp.broadcast_to(cost.regulariser.contrast, count.shape),
    }
    impedance = jnp.exp(cost.trend.background + found.unknown)[:, :samples]
    return Result(impedance, status, valid, impedance * jnp.sqrt(variance), stats | found.stats)


def _spoiled(
    events: Bool[Array, "trace n"], settings: Settings, options: Options
) -> Bool[Array, "trace n"]:
    """What an unexplained event may have bent: the samples near it, or under its multiples."""
    index = jnp.arange(options.samples, dtype=settings.prior_width.dtype)[None]
    reach = options.taps // 2 + _EVENT_REACH * settings.prior_width
    above = jax.lax.cummax(jnp.where(events, index, -jnp.inf), axis=1)
    below = jax.lax.cummin(jnp.where(events, index, jnp.inf), axis=1, reverse=True)
    return (below - index <= reach) | (index - above < (jnp.inf if options.multiples else reach))


class _Found(NamedTuple):
    unknown: Periodic
    variance: Section  # of log-impedance, as far as the cost knows
    predicted: Section
    events: Bool[Array, "trace n"]  # where the residual is locally too large
    status: Int[Array, "#trace"]
    steps: Int[Array, ""]
    stats: dict[str, Any]  # one entry for each trace


def _matrix_free(
    cost: PostStackCost,
    usable: Bool[Array, ""],
    options: Options,
    tolerance: Float[Array, ""],
    max_steps: Int[Array, ""],
) -> _Found:
    samples, tolerance = options.samples, _search.for_derivatives(tolerance, cost)
    end = _search.search(cost, options, tolerance, max_steps)
    cost = cost.with_jump_weights(end.jump_factor)
    unknown = _search.differentiable(end.unknown, usable, cost, options)
    predicted = _objective.predicted(unknown, cost, options)[:, :samples]
    weights = cost.data.inverse_std[:, :samples]
    share = _uncertainty.resolved_share(cost, options)

    def verdict_on(rows: Array, present: Array) -> Any:
        return judge(rows, present=present, fitted=share * present.sum(dtype=rows.dtype))

    rows = weights * (predicted - cost.data.observed[:, :samples])
    verdict = jax.vmap(verdict_on)(rows, weights > 0)
    status = first_failure(
        (end.reached > tolerance, Status.NOT_CONVERGED), (verdict.too_large, Status.POOR_FIT)
    )
    variance = _uncertainty.posterior_variance(unknown, cost, options)[:, :samples]
    variance *= verdict.widening[:, None] ** 2
    stats = {"chi": verdict.chi}
    return _Found(unknown, variance, predicted, verdict.events, status, end.steps, stats)


def _refined(
    cost: PostStackCost, settings: Settings, options: Options, max_steps: Int[Array, ""]
) -> _Found:
    """The matrix-free search finds the valley, and the dense solver the nuisance unknowns."""
    loose = jnp.asarray(_search.LOOSE, cost.data.observed.dtype)
    rough = _problem.with_doubts_as_noise(cost, settings, options)
    first = _search.search(rough, options, loose, max_steps)
    cost, background = cost.with_jump_weights(first.jump_factor), cost.trend.background
    start = jax.lax.stop_gradient(jnp.exp(background + first.unknown)[:, : options.samples])
    posterior = _problem.build(cost, settings, options, start)
    result = fitting.solve(posterior, method="normal", max_steps=max_steps)
    traces = len(start)
    stats = {"chi": jnp.broadcast_to(result.stats["chi"], (traces,))}
    nuisance = {k: x for k, x in result.stats["nuisance"].items() if k != "margin"}
    stats["nuisance"] = jax.tree.map(lambda x: jnp.broadcast_to(x, (traces,)), nuisance)
    stats["outliers"] = result.stats["outliers"]
    unknown = resize(jnp.log(result.value) - background[:, : options.samples], options.period)
    variance = (result.std / result.value) ** 2
    steps = first.steps + result.stats["steps"]
    predicted, events = result.stats["predicted"], jnp.zeros(start.shape, bool)
    return _Found(unknown, variance, predicted, events, result.status, steps, stats)
