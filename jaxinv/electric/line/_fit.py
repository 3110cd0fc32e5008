"""Impedance, skin effect and dielectric loss, fitted to one port or both."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex

from jaxinv import fitting
from jaxinv.core import _checks, _compile, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import report
from jaxinv.core.result import Result, Status
from jaxinv.electric.line import _problem
from jaxinv.electric.line._forward import checked_ports
from jaxinv.electric.line._medium import Medium, checked_medium
from jaxinv.electric.line._problem import Inputs, Plan
from jaxinv.electric.line._pulse import WINDOWS, checked_sweep
from jaxinv.electric.line._start import find_start
from jaxinv.fitting._end import End
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import conclude, narrow
from jaxinv.fitting._summary import _MOST_BLUNDERS as MOST_BLUNDERS
from jaxinv.fitting._trust import rms

_SECTIONS_PER_CYCLE = 8  # of the highest frequency, one way: twice what the band resolves
_FEWEST_SECTIONS, _MOST_SECTIONS = 4, 600  # by default; the cost grows as their cube
_BLOCK_CYCLES = 1 / 16  # of the echo from the far end, in one block of the sweep
_FEWEST_BLOCKS = 64
_METHOD = "normal"  # the penalty keeps JᵀJ well enough conditioned
# Measured boards fit to about 0.03. Beyond this, and this many times the noise, no line fits.
_POOR_MISFIT, _POOR_RATIO = 0.1, 3.0
_RESOLVED = 0.25  # the largest relative std of a valid impedance


def fit(
    s: ArrayLike,
    frequency: ArrayLike,
    *,
    z0: ArrayLike = 50.0,
    delay: float | None = None,
    sections: int | None = None,
    start: Medium | None = None,
    skin: ArrayLike | None = None,
    loss_tangent: ArrayLike | None = None,
    dispersion: ArrayLike | None = None,
    reference_frequency: ArrayLike | None = None,
    smoothing: ArrayLike = 2e-3,
    window: str = "hann",
    noise: ArrayLike | None = None,
    max_steps: ArrayLike = 300,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Medium]:
    """A TDR profile with loss: impedance, skin loss and loss tangent from a VNA sweep.

    Levenberg-Marquardt minimises the windowed mean of |S_model − S|² plus the total variation of
    ln Z. The unknowns are the impedance of each section; one skin loss, loss tangent and
    dispersion; the delay; and, for S11 alone, a resistive load. A sweep much denser than the line
    needs is first averaged in blocks.

    Loss is measured by S21, or by the echo of an open or a short. Any other S11 is explained
    equally well by a lossless line, so state `loss_tangent`, `skin` and `dispersion` for it.

    Args:
        s: S11 as `[frequency]`, S11 and S21 as `[frequency, 2]`, or `[frequency, 2, 2]`.
        frequency: In Hz, increasing.
        z0: The real reference impedance: one number, or one for each port.
        delay: A first guess of the one-way delay of the line. By default it is read from the data.
            Give it, or `start`, to fit under `jit`, `vmap` or `grad`.
        sections: How many, of equal delay. By default 8 · delay · f_max.
        start: A line to refine, in place of the one from `invert`. With one, the sweep need not
            reach down to low frequencies.
        skin: Holds the skin loss at this value.
        loss_tangent: Holds the loss tangent at this value.
        dispersion: Holds the dispersion at this value.
        reference_frequency: Where impedance and skin loss are stated. By default f_max/10.
        smoothing: The weight of Σ |Δ ln Z|, which keeps uniform stretches flat. Steps above 5%
            count only by their logarithm.
        window: "none", "hamming", "hann" or "blackman". It weights the errors, since connectors
            and radiation make any line model worst at the top of the band.
        noise: The standard deviation of the real and imaginary parts of the errors in `s`, those
            of calibration and connectors included. None estimates it from the residual, which
            suits most measured boards. It sets `std` and the status, and leaves the line as it is.
        max_steps: The most Marquardt steps.
        noise_correlation: The correlation length of the noise, in points of the sweep.
        wavelet_std: The relative error of the scale of `s`, which then is an unknown too.
        phase_std: That of a phase common to all of `s`, in degrees.
        robust: Whether to look for blunders, such as spurs, and leave them out.

    Returns:
        The line. `std` includes the bias of the penalty, and widens with the misfit. `valid` marks
        the impedances known to 25%. `stats` has `misfit` (the weighted rms of |S_model − S|),
        `load` (the impedance at the far end, to pass to `forward`), `outliers` (shaped as `s`),
        `steps`, `nuisance`, `x` and `chi`. That is the misfit which is left once the penalty's
        bias is allowed for, in units of the noise. The status is `POOR_FIT` if `chi` is too large
        for the number of data, or if `misfit` exceeds 0.1 and three times the noise. It is
        `UNDETERMINED` if the sweep starts too high to give a start.
    """
    held = {"skin": skin, "loss_tangent": loss_tangent, "dispersion": dispersion}
    doubts = (wavelet_std, phase_std, None, noise_correlation)
    numbers = {"reference_frequency": reference_frequency, "smoothing": smoothing, "noise": noise}
    choices = {"delay": delay, "sections": sections, "window": window, "robust": robust}
    inputs, plan = _checked(s, frequency, z0, start, held, doubts, numbers, **choices)
    _checks.non_negative("max_steps", max_steps)
    return report(_fit(inputs, max_steps, plan._replace(one_delay=True), np.ndim(s)))


def problem(
    s: ArrayLike,
    frequency: ArrayLike,
    *,
    z0: ArrayLike = 50.0,
    delay: float | None = None,
    sections: int | None = None,
    start: Medium | None = None,
    skin: ArrayLike | None = None,
    loss_tangent: ArrayLike | None = None,
    dispersion: ArrayLike | None = None,
    reference_frequency: ArrayLike | None = None,
    smoothing: ArrayLike = 2e-3,
    window: str = "hann",
    noise: ArrayLike | None = None,
    max_steps: ArrayLike = 300,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The `fitting.Problem` that `fit` solves, to change, join or sample. The arguments are its.

    The model is a `Medium`; for S11 alone it also has the `reflection` of its load. x lists
    ln(delay / start), the skin loss, the loss tangent, the dispersion, that reflection and then
    each ln(Z / z0). The data are S11, S21 and S22, as far as they are given, as
    `[entries, frequency]`. Their errors are `noise` (0.01 if None) divided by the window.

    The second prior is the penalty, which is far stronger than anything known of a line. `fit`
    allows for that in `std`, and `fitting.solve` does not. For a posterior, give `noise` and
    `window="none"`, and replace the penalty, for example by
    `fitting.TotalVariation(lambda m: jnp.log(m.impedance), 0.02)`.
    """
    held = {"skin": skin, "loss_tangent": loss_tangent, "dispersion": dispersion}
    doubts = (wavelet_std, phase_std, None, noise_correlation)
    numbers = {"reference_frequency": reference_frequency, "smoothing": smoothing, "noise": noise}
    choices = {"delay": delay, "sections": sections, "window": window, "robust": robust}
    inputs, plan = _checked(s, frequency, z0, start, held, doubts, numbers, **choices)
    _checks.non_negative("max_steps", max_steps)
    return _build(inputs, max_steps, plan)


def _checked(
    s: ArrayLike,
    frequency: ArrayLike,
    z0: ArrayLike,
    start: Medium | None,
    held: dict[str, Any],
    doubts: tuple,
    numbers: dict[str, Any],
    *,
    delay: Any,
    sections: Any,
    window: Any,
    robust: Any,
) -> tuple[Inputs, Plan]:
    s, frequency = checked_sweep("s", s, frequency, (), (2,), (2, 2))
    s, dtype = _entries(s), frequency.dtype
    ports = checked_ports(z0, 2, dtype)
    _checks.one_of("window", window, WINDOWS)
    doubts = checked_doubts(dtype, **dict(zip(Doubts._fields, doubts, strict=True)))
    for group in (numbers, held):
        for name, value in group.items():
            if value is not None:
                group[name] = _checks.as_real(name, value, dtype, ndim=0)
                (_checks.positive if group is numbers else _checks.non_negative)(name, value)

    if start is None:
        start, load, trusted, delay = find_start(s, frequency, ports, delay)
    elif delay is not None:
        raise ValueError("delay and start both set the length of the line; give one of them.")
    else:
        start = jax.tree.map(lambda x: x.astype(dtype), checked := checked_medium("start", start))
        load, trusted = jnp.zeros((), dtype), jnp.bool_(True)
        delay = None if (known := _checks.concrete(checked.delay)) is None else float(known.sum())
    plan = Plan(*_sizes(_checks.concrete(frequency), delay, sections), window, bool(robust))
    first = jax.lax.stop_gradient((start, load, trusted))
    return Inputs(s, frequency, ports, *first, held, doubts, **numbers), plan


def _entries(s: Complex[Array, "f ..."]) -> Complex[Array, "f entries"]:
    """S11, S21 and S22, as far as they are given. A line is reciprocal, so S12 repeats S21."""
    if s.ndim < 3:
        return s.reshape(len(s), -1)
    return jnp.stack([s[:, 0, 0], (s[:, 0, 1] + s[:, 1, 0]) / 2, s[:, 1, 1]], axis=1)


def _sizes(
    frequency: np.ndarray | None, delay: float | None, sections: int | None
) -> tuple[int, int]:
    """The number of sections, and of frequencies that can be averaged into one."""
    if frequency is None or delay is None:
        return _checks.count("sections (needed if frequency or start is traced)", sections), 1
    _checks.positive("the delay of the line", delay)
    if sections is None:
        sections = max(math.ceil(_SECTIONS_PER_CYCLE * delay * frequency[-1]), _FEWEST_SECTIONS)
        if sections > _MOST_SECTIONS:
            top = frequency[-1] * _MOST_SECTIONS / sections
            raise ValueError(
                f"a line of {delay:.3g} s needs {sections} sections, which is slow to fit. "
                f"Cut the sweep at {top:.3g} Hz, or state the number of sections."
            )
    block = int(_BLOCK_CYCLES / (2 * delay * np.diff(frequency).max()))
    block = min(block, len(frequency) // _FEWEST_BLOCKS)
    return _checks.count("sections", sections), block if block >= _problem.LEAST_BLOCK else 1


def _prepared(
    inputs: Inputs, max_steps: ArrayLike, plan: Plan
) -> tuple[_problem.Fit, Bool[Array, "entries f"]]:
    """The fit without its blunders, and where they are."""
    fit = _problem.build(inputs, plan)
    if not plan.robust:
        return fit, jnp.zeros(fit.noise.std.shape, bool)
    (outliers,) = _searched(fit.unpenalised(), max_steps).outliers
    return fit.without(outliers), outliers


def _searched(problem: fitting.Problem, max_steps: ArrayLike) -> End:
    # Convergence is linear under this penalty, so the last digits would cost most of the time.
    tolerance = float(jnp.finfo(problem.parameters.start.dtype).eps) ** 0.3
    return search(problem, method=_METHOD, tolerance=tolerance, max_steps=max_steps)


@_sharding.jit(static_argnames="plan")
def _build(inputs: Inputs, max_steps: ArrayLike, plan: Plan) -> fitting.Problem:
    return _prepared(inputs, max_steps, plan)[0].problem


@partial(_compile.jit, static_argnames=["plan", "axes"])
def _fit(inputs: Inputs, max_steps: ArrayLike, plan: Plan, axes: int) -> Result[Medium]:
    fit, outliers = _prepared(inputs, max_steps, plan)
    problem, weight = fit.problem, fit.weight
    end = _searched(problem, max_steps)
    result = conclude(problem, end, method=_METHOD, report=_as_sections, plausible=fit.plausible)
    assert result.std is not None

    stats = dict(result.stats)
    errors = jnp.where(
        outliers, 0, weight[None] * (stats.pop("predicted") - problem.data[0].observed)
    )
    misfit = rms(jnp.sum(errors.real**2 + errors.imag**2), jnp.asarray(errors.size, weight.dtype))
    poor = misfit > jnp.maximum(
        _POOR_MISFIT, 0 if inputs.noise is None else _POOR_RATIO * inputs.noise
    )
    poor |= outliers.mean() > MOST_BLUNDERS
    reflection = jnp.minimum(
        jax.tree.leaves(stats["x"])[0][_problem.LOAD], 1 - jnp.finfo(misfit.dtype).eps
    )
    stats |= {
        "misfit": misfit,
        "load": inputs.ports[1] * (1 + reflection) / (1 - reflection),
        "outliers": _as_given(outliers, len(inputs.s), plan.block, axes),
    }
    # A start that cannot be trusted is the cause of whatever the search then made of it.
    blamed = ~inputs.trusted & (problem.status == Status.OK.value)
    status = jnp.where(blamed, Status.UNDETERMINED.value, result.status)
    valid = result.std.impedance < _RESOLVED * result.value.impedance
    return narrow(
        dataclasses.replace(result, status=status, stats=stats), valid, (poor, Status.POOR_FIT)
    )


def _as_sections(medium: Medium) -> Medium:
    """Without the load, and with a delay for each section."""
    fields = {field.name: getattr(medium, field.name) for field in dataclasses.fields(Medium)}
    return Medium(**fields | {"delay": jnp.full_like(medium.impedance, medium.delay)})


def _as_given(flags: Bool[Array, "entries blocks"], points: int, block: int, axes: int) -> Array:
    """Flags in the shape of the sweep, undoing `_entries` and the averaging."""
    flags = jnp.repeat(flags.T, block, axis=0)
    flags = jnp.pad(flags, ((0, points - len(flags)), (0, 0)))
    return flags[:, np.array([0, [0, 1], [[0, 1], [1, 2]]][axes - 1])]
