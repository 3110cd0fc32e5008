"""Inversion of a record whose receivers stop short of the waves."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lateral.weak import _arguments, _invert, _record
from jaxinv.lateral.weak._forward import respond
from jaxinv.lateral.weak._medium import Medium
from jaxinv.lateral.weak._record import Offsets, Receivers
from jaxinv.lateral.weak._recover import Known, Plan, Recovered, recover, with_std

# The least error of the continued odd part, over its rms. Fitted more closely, the error of one
# pass grows in the next. Tuned on the paper's medium, with the interface at three depths.
_CONTINUATION_ERROR = 0.03

_Pass = tuple[Medium, Array]  # what it found, and the odd part that it used


def invert_record(
    record: ArrayLike,
    offsets: Offsets,
    wavenumber: ArrayLike,
    *,
    dt: ArrayLike,
    lead: int,
    footprint: ArrayLike,
    top_slowness: ArrayLike,
    density: ArrayLike = 1.0,
    width: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    resolution: ArrayLike | None = None,
    nodes: int | None = None,
    passes: int = 20,
    tolerance: ArrayLike = 1e-3,
    wavenumbers: int | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Medium]:
    """Recover the medium from receivers of limited aperture, by continuing the record outwards.

    Each pass models the record beyond the receivers from the last medium, starting with a uniform
    one, and calls `invert`. A medium that is right down to the one-way time b predicts offsets
    beyond A until the time 2√(b² + A²/4c²), so each pass reaches deeper, and (c·duration/A)² passes
    reach the bottom. Fewer usually do.

    Args:
        record: As for `decompose`.
        offsets: As for `decompose`. They must surround the source, at most `footprint` apart.
        wavenumber: As for `invert`.
        dt: The sample interval.
        lead: How many samples precede time zero.
        footprint: Of the Gaussian over which each receiver averages.
        top_slowness: n₀ at the surface.
        density: As for `invert`.
        width: Of the source pulse. By default 1.5·dt.
        noise: The standard deviation of a sample of the record.
        resolution: As for `invert`.
        nodes: As for `invert`.
        passes: How many to make.
        tolerance: `valid` ends, with the status `NOT_CONVERGED`, where the last pass changed n²
            within the aperture by more than this fraction.
        wavenumbers: As for `forward_record`. The default allows twice the speed at the surface.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        top_std: The relative error of `top_slowness`.

    Returns:
        As `invert`, with the largest such change in `stats["change"]`.
    """
    record, vectors, receivers, sampling = _record.checked_survey(
        record, offsets, wavenumber, dt, lead, footprint, width
    )
    _checks.positive("footprint", receivers.footprint)
    _arguments.require_spanning(wavenumber, vectors.shape[1])
    for axis in receivers.axes:
        if (given := _checks.concrete(axis)) is not None and not given[0] < 0 < given[-1]:
            raise ValueError("offsets must lie on both sides of the source, which is at 0.")
    if noise is not None:
        noise = _checks.as_real("noise", noise, record.dtype, ndim=0)
    samples = record.shape[-1] - lead
    doubts = {
        "noise_correlation": noise_correlation,
        "wavelet_std": wavelet_std,
        "top_std": top_std,
    }
    known = _invert.checked_known(
        sampling, top_slowness, density, resolution, noise, record.dtype, **doubts
    )
    plan = Plan(_invert.checked_nodes(nodes, samples, known))
    size = _record.quadrature_size(
        wavenumbers, receivers, 2 * samples * sampling.dt / known.top_slowness
    )
    tolerance = _arguments.positive_number("tolerance", tolerance, record.dtype)
    passes = _checks.count("passes", passes, least=2)
    result = _continue(record, vectors, receivers, known, tolerance, plan, lead, size, passes)
    return report(_invert.as_given(result))


@partial(_sharding.jit, static_argnames=("plan", "lead", "size", "passes"))
def _continue(
    record: Array,
    wavenumber: Array,
    receivers: Receivers,
    known: Known,
    tolerance: Array,
    plan: Plan,
    lead: int,
    size: int,
    passes: int,
) -> Result[Medium]:
    samples, layers, directions = record.shape[-1] - lead, len(known.density), wavenumber.shape[1]
    if known.noise is not None:
        gains = _record.noise_gains(wavenumber, receivers)
        known = known._replace(noise=known.noise * gains)

    def refine(last: _Pass, _: None) -> tuple[_Pass, tuple[Recovered, Array]]:
        medium, odd = last
        # The model everywhere, plus the misfit at the receivers, is the continued record.
        misfit = record - _record.shoot(medium, receivers, known.sampling, samples, lead, size)
        response = jax.tree.map(
            jnp.add,
            respond(medium, wavenumber, known.sampling, samples),
            _record.transform(misfit, wavenumber, receivers, lead),
        )
        # From the first sample that is still changing, the odd part is in doubt by that much.
        new = jnp.where(jnp.isfinite(response.odd), response.odd, 0)
        power = jnp.mean(new**2) + jnp.finfo(new.dtype).tiny ** 0.25
        unsettled = jax.lax.cummax(((new - odd) ** 2).max(axis=0)) / power
        found = recover(response, wavenumber, known, plan, _CONTINUATION_ERROR**2 + unsettled)
        return (found.result.value, new), (found, response.even)

    ones = jnp.ones_like(known.density)
    uniform = Medium(
        ones * samples * known.sampling.dt / (2 * layers * known.top_slowness),
        jnp.full((layers, plan.nodes), known.top_slowness),
        ones,
        jnp.zeros((directions, layers, plan.nodes), record.dtype),
        jnp.zeros((directions, layers - 1), record.dtype),
    )
    first = uniform, jnp.zeros((len(wavenumber), samples), record.dtype)
    history = jax.lax.scan(refine, first, length=passes)[1]
    before = jax.tree.map(lambda x: x[-2], history[0].result)
    found, even = jax.tree.map(lambda x: x[-1], history)
    last = with_std(found, even, wavenumber, known, plan)

    squared = last.value.slowness**2
    midpoint = jnp.abs(receivers.points).max() / 2
    sideways = midpoint * jnp.abs(last.value.gradient - before.value.gradient).max(axis=0)
    change = jax.lax.stop_gradient(
        (jnp.abs(squared - before.value.slowness**2) + sideways) / squared
    )
    settled = until_first_false((change < tolerance).ravel()).reshape(change.shape)
    valid = Medium(
        last.valid.thickness & settled[:, -1],
        last.valid.slowness & settled,
        last.valid.density,
        last.valid.gradient & settled[None],
        last.valid.dip & settled[None, 1:, 0],
    )
    status = first_failure((last.ok & ~settled.all(), Status.NOT_CONVERGED), otherwise=last.status)
    return Result(last.value, status, valid, last.std, last.stats | {"change": change.max()})
