"""Multiscale continuation, which avoids cycle skipping (Bunks et al. 1995).

The priors' spreads are chosen on the way. All passes share one compiled minimisation.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique._problem import Acquisition, Inputs, Spreads, posterior
from jaxinv.acoustic.oblique._reflectivity import vertical_slowness
from jaxinv.acoustic.oblique._smoothing import low_pass
from jaxinv.acoustic.oblique._spreads import first_spreads, is_open, rechosen
from jaxinv.core._failure import select
from jaxinv.fitting._end import End
from jaxinv.fitting._search import search
from jaxinv.fitting._trust import MARGIN, too_large

# The widest low-pass, as a share of a layer's mean two-way time, which counts as at least this
# many samples. Both were tuned on the media of experiments/oblique_noise.py.
_WIDEST, _LEAST_SPACING = 0.15, 8.0
# A sample is a spike if it is this many times the noise from the median of it and its neighbours.
_SPIKE = 5.0
# Below this misfit, further steps could gain nothing that the stated noise does not hide.
_EXACT_FIT = 0.05


class Pass(NamedTuple):
    depth_fraction: Any  # of the layers inside the time window; 0 is the whole record
    low_pass: Any  # on the residual, as a share of the widest
    tolerance: Any
    step_fraction: Any  # of max_steps
    damping: Any  # at first, as a share of the largest diagonal entry of JᵀJ
    choose: Any = False  # whether the spreads are chosen anew after it
    of_noise: Any = False  # whether the tolerance is of the noise, where the residual is smaller


def _schedule(windows: int, dtype: np.dtype) -> dict[str, list[Pass]]:
    """Shallow to deep, then low to high frequency. Only "converge" decides the status.

    The tolerances and dampings were tuned on the trust benchmark.
    """
    tight = 1e-8 if dtype == np.float64 else 1e-3
    return {
        "deepen": [Pass(k / windows, 1.0, 3e-2, 0.2, 1e-4) for k in range(1, windows + 1)],
        "widen_band": [Pass(0, 0.4, 3e-2, 0.3, 1e-5)] if windows else [],
        "choose": [
            Pass(0, 0.0, 1e-2, 0.3, 1e-5 if windows else 1e-3, True),
            Pass(0, 0.0, 1e-2, 0.3, 1e-7, True),
        ],
        "converge": [Pass(0, 0.0, 2e-3, 1.0, 1e-7, of_noise=True), Pass(0, 0.0, tight, 0.3, 1e-9)],
    }


State = tuple[End, Spreads]


def find_optimum(inputs: Inputs, windows: int, max_steps: Array) -> State:
    """Where the search ends, and under which spreads. Neither has a derivative."""
    inputs = jax.lax.stop_gradient(inputs)
    spreads = first_spreads(inputs)
    problem = posterior(inputs, spreads)
    blank = End.at(problem, problem.start, blank=True)
    if not (windows and inputs.options.restarts):
        return _from(inputs, (blank, spreads), windows, max_steps, True)

    def misses(state: State) -> Array:
        return too_large(state[0].cost, jnp.asarray(inputs.traces.size), MARGIN)

    starts = _starts(inputs, problem)

    def attempt(carry: tuple[Array, State]) -> tuple[Array, State]:
        index, kept = carry
        end = blank._replace(x=problem._unflatten(starts[index]))
        found = _from(inputs, (end, spreads), windows, max_steps, index == 0)
        # A smaller misfit that is still too large is no reason to leave the user's start.
        end, chosen = select((index == 0) | ~misses(found), found, kept)
        return index + 1, (end._replace(steps=kept[0].steps + found[0].steps), chosen)

    def going(carry: tuple[Array, State]) -> Array:
        return misses(carry[1]) & (carry[0] < len(starts))

    return jax.lax.while_loop(going, attempt, (jnp.int32(0), (blank, spreads)))[1]


def _starts(inputs: Inputs, problem: fitting.Problem) -> Float[Array, "3 unknowns"]:
    """The start, then uniform media with its vertical times and with its thicknesses.

    An echo of the wrong sign is matched half a period away. Without echoes, the sign comes first.
    """
    start, held = inputs.start, int(inputs.doubts.top_std is None)
    speed, density = (jnp.log(field[0] / field) for field in (start.speed, start.density))
    parts = jnp.concatenate([speed[:-1], speed[held:], density[held:]])
    moved = np.ones((3, len(parts)), parts.dtype)
    moved[0] = moved[2, : len(start.thickness)] = 0
    size = problem._flatten(problem.start).size
    return jnp.pad(moved * parts[None], ((0, 0), (0, size - len(parts))))


def _from(inputs: Inputs, state: State, windows: int, max_steps: Array, anchored: Any) -> State:
    """If `anchored`, the layers below the window keep the steps of the start."""
    schedule = _schedule(windows, inputs.traces.dtype)
    early = schedule["deepen"] + schedule["widen_band"]
    late = schedule["choose"] + schedule["converge"]
    if not inputs.options.robust:
        return _run(inputs, early + late, state, max_steps, anchored)
    # Blunders cannot be weighed in a filtered residual, so those passes go without them.
    if early:
        options = dataclasses.replace(inputs.options, robust=False)
        plain = inputs._replace(traces=_despiked(inputs), options=options)
        state = _run(plain, early, state, max_steps, anchored)
    return _run(inputs, late, state, max_steps, anchored)


def _run(
    inputs: Inputs, passes: list[Pass], state: State, max_steps: Array, anchored: Any
) -> State:
    filtered = any(each.low_pass for each in passes)
    choosing = any(each.choose for each in passes) and any(is_open(inputs))

    def advance(state: State, this: Pass) -> tuple[State, Array]:
        last, spreads = state
        whole = problem = posterior(inputs, spreads)
        if filtered:
            problem = _partial_problem(inputs, spreads, whole.model(last.x), this, anchored)
        misfit = jnp.clip(jnp.sqrt(last.cost / inputs.traces.size), _EXACT_FIT, 1)
        end = search(
            problem,
            last.x,
            method="normal",
            tolerance=this.tolerance / jnp.where(this.of_noise > 0, misfit, 1),
            max_steps=jnp.ceil(this.step_fraction * max_steps).astype(jnp.int32),
            first_damping=this.damping,
        )
        state = end._replace(steps=last.steps + end.steps), spreads
        if choosing:
            choose = Partial(rechosen, inputs, whole)
            state = jax.lax.cond(this.choose > 0, choose, lambda *same: same, *state)
        return state, end.converged

    columns = Pass(*np.array(passes, inputs.traces.dtype).T)
    (end, spreads), converged = jax.lax.scan(advance, state, columns)
    exact = end.cost < _EXACT_FIT**2 * inputs.traces.size
    return end._replace(converged=converged[-2:].any() | exact), spreads


def _partial_problem(
    inputs: Inputs, spreads: Spreads, medium: Medium, this: Pass, anchored: Any
) -> fitting.Problem:
    """For the data down to a depth in `medium`, at low frequencies."""
    arrivals = two_way_samples(medium, inputs.acquisition).real
    interfaces = len(medium.thickness)
    spacing = jnp.maximum(arrivals[:, -1:] / interfaces, _LEAST_SPACING)
    last = arrivals[:, jnp.ceil(this.depth_fraction * interfaces).astype(int), None]
    time = jnp.arange(inputs.traces.shape[-1], dtype=inputs.traces.dtype)[None]
    # The window fades out between half a layer and a whole layer after its last arrival.
    deepening = this.depth_fraction > 0
    window = jnp.where(deepening, jnp.clip(2 + 2 * (last - time) / spacing, 0, 1), 1)
    width = this.low_pass * _WIDEST * spacing.mean()
    # The priors follow the misfit of each independent datum: one in every 2√π widths.
    weight = jnp.sqrt(jnp.hypot(1, 2 * jnp.pi**0.5 * width) / jnp.mean(window**2))
    about_start = (deepening & anchored).astype(width.dtype)
    problem = posterior(inputs, spreads, about_start=about_start, weight=weight)
    (data,) = problem.data
    noise = data.noise.replace(whitening=Partial(_filtered, window, width))
    return problem.replace(data=(data.replace(noise=noise),))


def _filtered(
    window: Float[Array, "slowness time"], width: Array, errors: Float[Array, "slowness time"]
) -> Float[Array, "slowness time"]:
    return jax.lax.cond(width > 0, low_pass, lambda same, _: same, window * errors, width)


def _despiked(inputs: Inputs) -> Float[Array, "slowness time"]:
    padded = jnp.pad(inputs.traces, ((0, 0), (1, 1)), "reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    median = jnp.clip(inputs.traces, jnp.minimum(before, after), jnp.maximum(before, after))
    allowed = jnp.maximum(_SPIKE * inputs.noise[:, None], jnp.abs(median))
    return jnp.where(jnp.abs(inputs.traces - median) > allowed, median, inputs.traces)


def two_way_samples(medium: Medium, acquisition: Acquisition) -> Complex[Array, "slowness layers"]:
    """To the top of each layer. Evanescence makes it complex."""
    vertical = vertical_slowness(medium.speed[None, :-1] ** -2, acquisition.slowness[:, None])
    delays = 2 * vertical * medium.thickness[None] / acquisition.dt
    return jnp.pad(jnp.cumsum(delays, axis=-1), ((0, 0), (1, 0)))
