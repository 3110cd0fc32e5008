"""Impedance, skin effect and dielectric loss, fitted to one port or both."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _implicit, _linalg
from jaxinv.core._failure import first_failure, report
from jaxinv.core.marquardt._model import Minimum, minimise
from jaxinv.core.result import Result, Status
from jaxinv.electric._step import snapped
from jaxinv.electric.line._forward import checked_ports
from jaxinv.electric.line._medium import Medium, checked_medium
from jaxinv.electric.line._objective import GLOBALS, Objective, Unknowns, condense, residual
from jaxinv.electric.line._pulse import WINDOWS, checked_sweep, screened, taper
from jaxinv.electric.line._start import find_start

_SECTIONS_PER_CYCLE = 8  # of the highest frequency, one way: twice what the band resolves
_MOST_SECTIONS = 600  # by default; the cost grows as their cube
_POOR_MISFIT = 0.1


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
) -> Result[Medium]:
    """The line, with one skin loss and one loss tangent throughout, that explains a sweep.

    It minimises the windowed mean of |S_model − S|² plus a penalty on the steps in ln Z. The
    unknowns are the impedance of each section, the losses, the dispersion, the delay and, for S11
    alone, a resistive load. A sweep much denser than the line needs is first averaged in blocks.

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
        window: As for `invert`. It weights the errors, since connectors and radiation
            make any line model worst at the top of the band.
        noise: The standard deviation of the real and imaginary parts of `s`. It gives `std`.
        max_steps: The most Marquardt steps.

    Returns:
        The line. `stats` has `misfit` (the weighted rms of |S_model − S|), `steps`, and `load`, the
        impedance at the far end, to pass to `forward`. The status is `POOR_FIT` if the misfit
        exceeds 0.1 and three times the noise, and `UNDETERMINED` if the sweep starts too high to
        give a start.
    """
    s, frequency = checked_sweep("s", s, frequency, (), (2,), (2, 2))
    s = _entries(s)
    dtype = frequency.dtype
    ports = checked_ports(z0, 2, dtype)
    _checks.one_of("window", window, WINDOWS)
    _checks.non_negative("max_steps", max_steps)
    numbers = {"reference_frequency": reference_frequency, "smoothing": smoothing, "noise": noise}
    for name, value in numbers.items():
        if value is not None:
            numbers[name] = _checks.as_real(name, value, dtype, ndim=0)
            _checks.positive(name, value)
    held = {"skin": skin, "loss_tangent": loss_tangent, "dispersion": dispersion}
    for name, value in held.items():
        if value is not None:
            held[name] = _checks.as_real(name, value, dtype, ndim=0)
            _checks.non_negative(name, value)

    if start is None:
        start, load, trusted, delay = find_start(s, frequency, ports, delay)
    elif delay is not None:
        raise ValueError("delay and start both set the length of the line; give one of them.")
    else:
        start = jax.tree.map(lambda x: x.astype(dtype), checked := checked_medium("start", start))
        load, trusted = jnp.zeros((), dtype), jnp.bool_(True)
        delay = None if (known := _checks.concrete(checked.delay)) is None else float(known.sum())
    sections, block = _sizes(_checks.concrete(frequency), delay, sections)
    begin = jax.lax.stop_gradient((start, load, trusted))
    sizes = (sections, block, window)
    return report(_fit(s, frequency, ports, *begin, held, max_steps, *sizes, **numbers))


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
        sections = max(math.ceil(_SECTIONS_PER_CYCLE * delay * frequency[-1]), 4)
        if sections > _MOST_SECTIONS:
            top = frequency[-1] * _MOST_SECTIONS / sections
            raise ValueError(
                f"a line of {delay:.3g} s needs {sections} sections, which is slow to fit. "
                f"Cut the sweep at {top:.3g} Hz, or state the number of sections."
            )
    # A block spans a sixteenth of a cycle of the echo from the far end.
    block = int(1 / (32 * delay * np.diff(frequency).max()))
    return _checks.count("sections", sections), min(block, len(frequency) // 64)


@jax.jit(static_argnames=["sections", "block", "window"])
def _fit(
    data: Complex[Array, "f entries"],
    frequency: Float[Array, "f"],
    ports: Float[Array, "2"],
    start: Medium,
    load: Float[Array, ""],
    trusted: Array,
    held: dict[str, Array | None],
    max_steps: Array,
    sections: int,
    block: int,
    window: str,
    *,
    reference_frequency: Array | None,
    smoothing: Array,
    noise: Array | None,
) -> Result[Medium]:
    given = jax.tree.leaves(
        (start.delay.sum(), start.impedance.min(), reference_frequency, smoothing, noise)
    )
    physical = jnp.all(jnp.stack(given) > 0) & jnp.isfinite(jnp.stack(given)).all()
    physical &= jnp.array([(x >= 0) & jnp.isfinite(x) for x in jax.tree.leaves(held)], bool).all()
    start, held, reference_frequency, smoothing, noise = jax.tree.map(
        lambda x: jnp.where(physical, x, 1), (start, held, reference_frequency, smoothing, noise)
    )
    data, frequency, ports, failures = screened(data, frequency, jnp.where(physical, ports, 0))
    top = frequency[-1]
    data, frequency = condense(data, frequency, block)
    weight = taper(window, frequency / top)
    weight /= jnp.linalg.norm(weight) * data.shape[1] ** 0.5

    reach = 1 if data.shape[1] == 1 else 0  # of the load's reflection
    lower = jnp.array([-0.5, 0, 0, 0, -reach] + [-7] * sections, top.dtype)
    upper = jnp.array([0.5, 1, 1, 1, reach] + [7] * sections, top.dtype)
    for index, name in enumerate(["skin", "loss_tangent", "dispersion"], start=1):
        if (loss := held[name]) is not None:
            lower, upper = lower.at[index].set(loss), upper.at[index].set(loss)
    reference_frequency = top / 10 if reference_frequency is None else reference_frequency
    delay = start.delay.sum()
    objective = Objective(
        data, frequency, weight, ports, delay, reference_frequency, smoothing, lower, upper
    )

    frozen = jax.lax.stop_gradient(objective)
    end = minimise(
        lambda unknowns: jnp.sum(residual(unknowns, frozen) ** 2),
        frozen.propose,
        jnp.clip(_as_unknowns(start, load, frozen.ports[0], sections), frozen.lower, frozen.upper),
        damping=1e-2,
        tolerance=float(jnp.finfo(top.dtype).eps) ** 0.6,
        max_steps=max_steps,
    )
    end = end._replace(x=snapped(end.x, (frozen.lower, frozen.upper)))
    usable = first_failure(*failures) == Status.OK.value
    unknowns = _implicit.attach(residual, end.x, objective, ok=usable, bounds=(lower, upper))
    if noise is not None and block >= 4:
        noise *= 1.5 / block**0.5  # what is left of it at the middle of a parabola
    result = _summarise(frozen, end, noise, [*failures, (~trusted, Status.UNDETERMINED)])
    return Result(objective.medium(unknowns), result.status, result.valid, result.std, result.stats)


def _as_unknowns(start: Medium, load: Array, z0: Array, sections: int) -> Unknowns:
    share = start.delay / start.delay.sum()
    middle = (jnp.arange(sections, dtype=z0.dtype) + 0.5) / sections
    impedance = jnp.take(start.impedance, jnp.searchsorted(share.cumsum(), middle), mode="clip")
    losses = [jnp.sum(share * x) for x in (start.skin, start.loss_tangent, start.dispersion)]
    return jnp.append(jnp.stack([jnp.zeros_like(load), *losses, load]), jnp.log(impedance / z0))


def _summarise(
    objective: Objective, end: Minimum, noise: Array | None, failures: list[tuple[Array, Status]]
) -> Result[Medium]:
    medium, misfit = objective.medium(end.x), jnp.linalg.norm(objective.misses(end.x))
    poor, std = misfit > _POOR_MISFIT, None
    if noise is not None:
        noise = jax.lax.stop_gradient(noise)
        poor &= misfit > 3 * noise
        free = objective.lower < objective.upper
        normal = objective.normal_equations(end.x)[1] * jnp.outer(free, free) + jnp.diag(~free)
        row_noise = noise * jnp.repeat(objective.weight, 2 * objective.data.shape[1])
        response = _linalg.solve(normal, objective.slopes(end.x).T * row_noise[None])
        spread = jnp.linalg.norm(response, axis=1) * free
        std = jax.tree.map(jnp.zeros_like, medium).replace(
            delay=medium.delay * spread[0],
            skin=spread[1],
            loss_tangent=spread[2],
            dispersion=spread[3],
            impedance=medium.impedance * spread[GLOBALS:],
        )
    status = first_failure(
        *failures, (poor, Status.POOR_FIT), (~end.converged, Status.NOT_CONVERGED)
    )
    reflection = jnp.minimum(end.x[GLOBALS - 1], 1 - jnp.finfo(misfit.dtype).eps)
    load = objective.ports[1] * (1 + reflection) / (1 - reflection)
    valid = jnp.broadcast_to(status == Status.OK.value, medium.impedance.shape)
    return Result(medium, status, valid, std, {"misfit": misfit, "steps": end.steps, "load": load})
