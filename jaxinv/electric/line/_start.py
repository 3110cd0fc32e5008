"""A start for the fit, from lossless stripping."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core.result import Status
from jaxinv.electric.line._extent import end_of_line, settling_time, transit_time
from jaxinv.electric.line._invert import strip_sweep
from jaxinv.electric.line._medium import Medium, lossless
from jaxinv.electric.line._pulse import Sampling, plan

_OVERSAMPLE = 4
_MAX_RATIO = 10.0  # beyond which the start takes the line to have ended


class Start(NamedTuple):
    medium: Medium
    load: Float[Array, ""]  # its reflection
    trusted: Bool[Array, ""]  # false if the sweep starts too high
    delay: float


def find_start(
    s: Complex[Array, "f entries"], frequency: Float[Array, "f"], ports: Array, delay: float | None
) -> Start:
    known, data = _checks.concrete(frequency), _checks.concrete(s)
    if known is None or (data is None if delay is None else _checks.concrete(delay) is None):
        raise ValueError(
            "under jit, vmap or grad, give start, or else a delay and a frequency that are not "
            "traced: the length of the line sets the sizes of the arrays."
        )
    measured = delay is None
    if delay is None:
        assert data is not None
        if data.shape[1] == 1:
            delay = settling_time(data[:, 0], known) / 2
        else:
            delay = transit_time(data[:, 1], known)
    _checks.positive("delay", delay)
    per_second = 4 * _OVERSAMPLE * float(known[-1])
    longest = plan(frequency, "hamming", _OVERSAMPLE, None).samples
    sampling = plan(frequency, "hamming", _OVERSAMPLE, min(math.ceil(delay * per_second), longest))
    impedance, load, trusted = _strip_ends(*jax.lax.stop_gradient((s, frequency, ports)), sampling)

    if measured and (ended := _checks.concrete(load)) is not None and abs(ended) == 1:
        count = end_of_line(impedance / ports[0], float(ended))
        impedance, delay = impedance[:count], count / per_second
    medium = lossless(delay / len(impedance), impedance, frequency[-1])
    return Start(medium, load, trusted, float(delay))


@_sharding.jit(static_argnames="sampling")
def _strip_ends(
    s: Complex[Array, "f entries"], frequency: Float[Array, "f"], ports: Array, sampling: Sampling
) -> tuple[Float[Array, "samples"], Float[Array, ""], Bool[Array, ""]]:
    """The impedance, each half read from its nearer port; the load; whether to trust them."""
    reflections = s.T[::2]  # S11, and S22 if it is known
    max_ratio = jnp.asarray(_MAX_RATIO, ports.dtype)
    stripped = jax.vmap(
        lambda s11, z0: strip_sweep(s11, frequency, z0, None, max_ratio, sampling, "auto")
    )(reflections, ports[: len(reflections)])
    impedance, trusted = stripped.value.impedance, stripped.status != Status.UNDETERMINED.value
    if len(reflections) == 2:
        near = jnp.arange(sampling.samples) < sampling.samples / 2
        impedance = jnp.where(near, impedance[0], impedance[1, ::-1])[None]
    if s.shape[1] > 1:
        return impedance[0], jnp.zeros_like(max_ratio), trusted.all()
    termination, last = stripped.stats["termination"][0], impedance[0, -1]
    load = jnp.where(termination == 0, (last - ports[1]) / (last + ports[1]), termination)
    return impedance[0], load, trusted.all()
