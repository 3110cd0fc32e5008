"""A band-limited, noisy trace to impedance, by optimisation."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxinv.acoustic.normal import _approximate, _objective, _problem, _search
from jaxinv.acoustic.normal._forward import checked_top
from jaxinv.acoustic.normal._problem import Line, Options, Settings
from jaxinv.core import _checks
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status

_POOR_MISFIT = 5.0
_SHORT_TRACE = 512  # samples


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
) -> Result[Float[Array, "*batch n"]]:
    """The impedance Z, one value a sample, whose `forward` trace explains band-limited data.

    With m = ln Z and G a Gaussian of `prior_width` samples, it minimises

        ‖forward(Z) − trace‖² / noise² + ‖G m − ln prior‖² / prior_noise² + weight · penalty(m).

    The penalty scales itself to the trace and the noise. Memory grows in proportion to the number
    of samples. Derivatives with respect to every number but the last two are implicit.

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
        prior_noise: The error of ln `prior` at each sample. Raise it for a prior that is a guess.
        lateral: If given, the last batch axis is a line whose traces are fitted together, and this
            is the number of traces over which the medium stays alike. Zero traces are filled in.
        tolerance: Stop when a step promises to lower the cost by less than this fraction. By
            default 1e-14 for up to 512 samples in float64, and otherwise 1e-6.
        max_steps: The most Gauss-Newton steps at each stage on the whole trace.

    Returns:
        The impedance, and an approximate posterior `std` that includes what the band misses.
        `valid` is false from half a wavelet above a NaN, and where too little energy returns.
        `stats` holds `misfit` (the rms residual over `noise`), `steps` and `contrast` (the rms
        reflection coefficient that the trace's power implies). The status is POOR_FIT if the
        residual is five times what noise and unresolved beds explain.
    """
    line = _checked_line(trace, prior, wavelet, noise, top)
    (*batch, samples), dtype = line.trace.shape, line.trace.dtype
    _checks.one_of("penalty", penalty, ("smooth", "blocky"))
    if lateral is not None and not batch:
        raise ValueError("lateral needs a line of traces, but trace has only one axis.")
    if tolerance is None:
        tolerance = 1e-14 if samples <= _SHORT_TRACE and dtype == jnp.float64 else 1e-6

    def number(name: str, value: ArrayLike, *, zero: bool = False) -> Float[Array, ""]:
        checked = _checks.as_real(name, value, dtype, ndim=0)
        (_checks.non_negative if zero else _checks.positive)(name, checked)
        return checked

    settings = Settings(
        number("prior_width", prior_width),
        number("prior_noise", prior_noise),
        number("weight", weight),
        number("lateral", 0.0 if lateral is None else lateral, zero=True),
    )
    options = Options(
        samples=samples,
        taps=line.wavelet.shape[-1],
        blocky=penalty == "blocky",
        free_surface=bool(free_surface and multiples),
        multiples=bool(multiples),
        coupled=lateral is not None,
    )
    limits = number("tolerance", tolerance, zero=True), number("max_steps", max_steps)
    return report(_fit(line, settings, *limits, options))


def _checked_line(
    trace: ArrayLike,
    prior: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike,
    top: ArrayLike | None,
) -> Line:
    trace = _checks.as_series("trace", trace)
    batch, dtype = trace.shape[:-1], trace.dtype
    prior, noise = _checks.as_real("prior", prior, dtype), _checks.as_real("noise", noise, dtype)
    wavelet = _checks.as_wavelet([1.0] if wavelet is None else wavelet, dtype)
    _checks.positive("prior", prior)
    _checks.positive("noise", noise)
    if (known := _checks.concrete(wavelet)) is not None and not known.any(axis=-1).all():
        raise ValueError("wavelet must not be zero throughout.")
    return Line(
        trace,
        _checks.broadcast("prior", prior, trace.shape),
        _checks.broadcast("wavelet", wavelet, (*batch, wavelet.shape[-1])),
        _checks.broadcast("noise", noise, batch),
        None if top is None else checked_top(top, trace),
    )


@functools.partial(jax.jit, static_argnames="options")
def _fit(
    traces: Line, settings: Settings, tolerance: Array, max_steps: Array, options: Options
) -> Result[Float[Array, "*batch n"]]:
    """Fit a few lines at a time, so that the work stays in cache and its memory is bounded."""
    batch = traces.noise.shape
    length = batch[-1] if options.coupled else 1
    count = math.prod(batch[:-1] if options.coupled else batch)
    groups = max(1, math.ceil(count / max(1, _traces_at_once(options) // length)))
    together = math.ceil(count / groups)

    def split(array: Array) -> Array:
        lines = array.reshape(count, length, *array.shape[len(batch) :])
        spare = [(0, groups * together - count)] + [(0, 0)] * (lines.ndim - 1)
        lines = jnp.pad(lines, spare, mode="edge") if count else lines
        return lines if together == 1 else lines.reshape(groups, together, *lines.shape[1:])

    def join(array: Array) -> Array:
        tail = array.shape[2 if together == 1 else 3 :]
        return array.reshape(groups * together, length, *tail)[:count].reshape(*batch, *tail)

    def one(line: Line) -> Result[Float[Array, "trace n"]]:
        return _fit_line(line, settings, tolerance, max_steps.astype(jnp.int32), options)

    results = jax.lax.map(one if together == 1 else jax.vmap(one), jax.tree.map(split, traces))
    return jax.tree.map(join, results)


def _traces_at_once(options: Options) -> int:
    """Traces fitted together all wait for the slowest, which matters when steps are many."""
    if jax.default_backend() != "cpu":
        return 2**21 // options.ring
    if options.multiples or options.blocky:
        return 2**9 // options.ring
    # Four fill the FFT's vector registers. Many more would leave the cache.
    return 8 if options.samples <= _SHORT_TRACE else 4


def _fit_line(
    line: Line, settings: Settings, tolerance: Array, max_steps: Int[Array, ""], options: Options
) -> Result[Float[Array, "trace n"]]:
    samples, dtype = options.samples, line.trace.dtype
    finite = until_first_false(jnp.isfinite(line.trace))
    line, settings, physical = _made_physical(line, settings)
    heard = finite & physical[:, None]
    if options.coupled:
        heard &= (line.trace != 0).any(axis=-1, keepdims=True)
    problem = _problem.build(line, heard, settings, options)
    end = _search.search(problem, options, tolerance, max_steps)
    problem = problem._replace(jump_weights=problem.jump_weights * end.relief)
    departure = _search.differentiable(end.unknown, physical.any(), problem, options)
    impedance = jnp.exp(problem.background + departure)[:, :samples]

    problem, noise = jax.lax.stop_gradient((problem, line.noise))
    error = _objective.predicted(end.unknown, problem, options) - problem.data

    def rms(residual: Array) -> Float[Array, "trace"]:
        squares = jnp.where(heard, residual[:, :samples], 0) ** 2
        return jnp.sqrt(squares.sum(axis=-1) / jnp.maximum(heard.sum(axis=-1, dtype=dtype), 1))

    fit_status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (noise < 30 * jnp.finfo(dtype).eps * rms(problem.data), Status.PRECISION_LOST),
        (~end.converged, Status.NOT_CONVERGED),
        (~(rms(error * problem.weights) <= _POOR_MISFIT), Status.POOR_FIT),
    )
    complete = finite[:, -1]
    status = first_failure((physical & ~complete, Status.NON_FINITE), otherwise=fit_status)
    # Even a doubling of impedance goes unnoticed once its echo is as weak as the noise.
    echo = _approximate.transmission(end.unknown, problem, options)[:, :samples] * math.log(2)
    reach = options.taps // 2
    clear = jnp.pad(finite, ((0, 0), (0, reach)), mode="edge")[:, reach:]
    valid = clear & (echo > problem.resolution) & (fit_status == Status.OK.value)[:, None]
    spread = _approximate.standard_deviation(end.unknown, problem, options)[:, :samples]
    stats = {
        "misfit": rms(error / noise[:, None]),
        "steps": jnp.broadcast_to(end.steps, noise.shape),
        "contrast": jnp.broadcast_to(problem.contrast, noise.shape),
    }
    return Result(impedance, status, valid, jax.lax.stop_gradient(impedance) * spread, stats)


def _made_physical(line: Line, settings: Settings) -> tuple[Line, Settings, Bool[Array, "trace"]]:
    """Replace with 1 whatever the checks would refuse, were it not traced."""

    def positive(array: Array) -> Array:
        return jnp.isfinite(array) & (array > 0)

    wavelet = jnp.isfinite(line.wavelet).all(axis=-1) & (line.wavelet != 0).any(axis=-1)
    top = True if line.top is None else positive(line.top)
    shared = positive(jnp.stack(settings[:-1])).all()
    shared &= positive(settings.lateral) | (settings.lateral == 0)
    physical = positive(line.prior).all(axis=-1) & positive(line.noise) & wavelet & top & shared
    line = Line(
        line.trace,
        jnp.where(positive(line.prior), line.prior, 1),
        jnp.where(wavelet[:, None], line.wavelet, 1),
        jnp.where(positive(line.noise), line.noise, 1),
        None if line.top is None else jnp.where(top, line.top, 1),
    )
    return line, jax.tree.map(lambda number: jnp.where(shared, number, 1), settings), physical
