"""Between a record R(x, t) along the surface and its even and odd parts at each wavenumber."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.lateral.weak import _arguments
from jaxinv.lateral.weak._arguments import Sampling, positive_number
from jaxinv.lateral.weak._forward import fold, orders, pulse
from jaxinv.lateral.weak._medium import Medium, Response

Offsets = ArrayLike | Sequence[ArrayLike]

# The footprint's spectrum has fallen to 1e-8 at this many inverse footprints.
_BAND = 6.0


class Receivers(NamedTuple):
    axes: tuple[Float[Array, "_"], ...]
    footprint: Float[Array, ""]

    @property
    def points(self) -> Float[Array, "receivers directions"]:
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))


def forward_record(
    medium: Medium,
    offsets: Offsets,
    *,
    dt: ArrayLike,
    samples: int,
    lead: int,
    footprint: ArrayLike,
    width: ArrayLike | None = None,
    wavenumbers: int | None = None,
) -> Float[Array, "*receivers lead+samples"]:
    """The record R(x, t) = ∂u/∂z for u = δ(x)·θ(t) at the surface, to first order.

    Args:
        medium: With any number of layers.
        offsets: The receivers' x, or the pair (x, y) of the axes of a grid. The source is at 0.
        dt: The sample interval.
        samples: How many, from time zero on.
        lead: How many more before time zero. `decompose` needs 4.5 widths.
        footprint: Each receiver averages over a Gaussian of this standard deviation, without which
            the field at the source is infinite.
        width: The standard deviation in time of the Gaussian low-pass. By default 1.5·dt.
        wavenumbers: The size of the quadrature: 2·(largest offset + distance travelled)/footprint
            is enough. That is the default, but inside `jit` it must be given.
    """
    dtype = _arguments.medium_dtype(medium)
    samples, lead = _checks.count("samples", samples), _checks.count("lead", lead, least=0)
    sampling = _arguments.checked_sampling(dt, width, samples, dtype)
    receivers = Receivers(
        checked_axes(offsets, dtype), positive_number("footprint", footprint, dtype)
    )
    medium = _arguments.checked_medium(medium, len(receivers.axes))
    size = quadrature_size(wavenumbers, receivers, samples * sampling.dt / medium.slowness.min())
    return shoot(medium, receivers, sampling, samples, lead, size)


def decompose(
    record: ArrayLike,
    offsets: Offsets,
    wavenumber: ArrayLike,
    *,
    dt: ArrayLike,
    lead: int,
    top_slowness: ArrayLike,
    footprint: ArrayLike = 0.0,
    width: ArrayLike | None = None,
) -> Response:
    """The even and odd parts of a measured record, which are its two orders up to O(ε²).

    The receivers must reach as far as the waves do. If they do not, use `invert_record`.

    Args:
        record: ∂u/∂z for u = δ(x)·θ(t) at the surface, as `[x, time]` or `[x, y, time]`. Integrate
            the response to an impulse once in time.
        offsets: The receivers' x in ascending order, or the pair (x, y) of the axes of a grid.
        wavenumber: `[count]`, or `[count, 2]` for a grid.
        dt: The sample interval.
        lead: How many samples precede time zero. They must hold the source pulse: 4.5 widths.
        top_slowness: n₀ at the surface, to remove the direct term.
        footprint: Of the Gaussian over which each receiver averages, which is divided out.
        width: Of the Gaussian pulse of which the source is the integral. By default 1.5·dt.
    """
    record, vectors, receivers, sampling = checked_survey(
        record, offsets, wavenumber, dt, lead, footprint, width
    )
    top = positive_number("top_slowness", top_slowness, record.dtype)
    return _decompose(record, vectors, receivers, sampling, top, lead)


def epsilon(response: Response) -> Float[Array, ""]:
    """A measure of the lateral variation: max |odd| / max |even|. The method's error goes as ε².

    The paper takes max |odd|; dividing makes that independent of units. It is proportional to the
    lateral variation, and also depends on the wavenumbers, so it gives an order of magnitude.
    """
    response = _arguments.checked_response(response)
    if response.odd is None:
        raise ValueError("response.odd is needed to estimate epsilon.")
    peak = jnp.abs(response.even).max()
    return jnp.abs(response.odd).max() / jnp.where(peak == 0, 1, peak)


def checked_axes(offsets: Offsets, dtype: DTypeLike) -> tuple[Array, ...]:
    grid = isinstance(offsets, tuple | list) and len(offsets) == 2 and np.ndim(offsets[0]) > 0
    given = offsets if grid and isinstance(offsets, tuple | list) else [offsets]
    axes = tuple(_checks.as_real("offsets", axis, dtype, ndim=1) for axis in given)
    for axis in axes:
        _checks.finite("offsets", axis)
    return axes


def checked_survey(
    record: ArrayLike,
    offsets: Offsets,
    wavenumber: ArrayLike,
    dt: ArrayLike,
    lead: int,
    footprint: ArrayLike,
    width: ArrayLike | None,
) -> tuple[Array, Array, Receivers, Sampling]:
    record = _checks.as_series("record", record)
    axes = checked_axes(offsets, record.dtype)
    if record.shape[:-1] != (shape := tuple(map(len, axes))):
        raise ValueError(f"record has {record.shape[:-1]} receivers, but offsets has {shape}.")
    for axis in axes:
        known = _checks.concrete(axis)
        if len(axis) < 2 or (known is not None and not (np.diff(known) > 0).all()):
            raise ValueError("offsets must be two or more along each axis, in ascending order.")
    vectors = _arguments.checked_wavenumber(wavenumber, record.dtype)
    if vectors.shape[1] != len(axes):
        raise ValueError("wavenumber must be [count] for a line of offsets, [count, 2] for a grid.")
    if _checks.count("lead", lead) >= record.shape[-1]:
        raise ValueError(f"lead is {lead}, but record has only {record.shape[-1]} samples.")
    sampling = _arguments.checked_sampling(dt, width, record.shape[-1] - lead, record.dtype)
    needed = _checks.concrete(4.49 * sampling.width / sampling.dt)
    if needed is not None and lead < needed:
        raise ValueError(f"lead must hold the source pulse: at least {math.ceil(needed)} samples.")
    footprint = _checks.as_real("footprint", footprint, record.dtype, ndim=0)
    _checks.non_negative("footprint", footprint)
    return record, vectors, Receivers(axes, footprint), sampling


def quadrature_size(wavenumbers: int | None, receivers: Receivers, travelled: Array) -> int:
    if wavenumbers is not None:
        return _checks.count("wavenumbers", wavenumbers)
    farthest = jnp.sqrt((receivers.points**2).sum(axis=1).max())
    needed = _checks.concrete(2 * (farthest + travelled) / receivers.footprint)
    if needed is None:
        raise ValueError("wavenumbers must be given inside jit, vmap or grad.")
    return 16 * math.ceil(needed / 16)


@partial(_sharding.jit, static_argnames=("samples", "lead", "size"))
def shoot(
    medium: Medium, receivers: Receivers, sampling: Sampling, samples: int, lead: int, size: int
) -> Float[Array, "*receivers lead+samples"]:
    """Integrate over |ξ| by Gauss's rule, and on a grid of receivers over half a circle too."""
    dtype, directions = sampling.dt.dtype, len(receivers.axes)
    nodes, weights = np.array(np.polynomial.legendre.leggauss(size), dtype)
    half = _BAND / (2 * receivers.footprint)
    radius = half * (1 + nodes)
    weight = half * weights * jnp.exp(-0.5 * (radius * receivers.footprint) ** 2) / jnp.pi
    angle = np.linspace(0, np.pi, 1 if directions == 1 else 2 * size, endpoint=False, dtype=dtype)
    heading = np.stack([np.cos(angle), np.sin(angle)])[:directions]
    if directions == 2:
        weight = weight * radius / 2

    traces = orders(medium, radius**2, sampling, samples, lead)
    time = sampling.dt * jnp.arange(-lead, samples, dtype=dtype)
    even = traces[0] - medium.slowness[0, 0] * pulse(time, sampling.width)[None]

    def at(point: Float[Array, "directions"]) -> Float[Array, "lead+samples"]:
        phase = jnp.outer(radius, point @ heading)
        sine = (weight * radius)[None] * (heading @ jnp.sin(phase).T) / len(angle)
        return (weight * jnp.cos(phase).mean(axis=1)) @ even + jnp.tensordot(sine, traces[1:], 2)

    return jax.lax.map(at, receivers.points).reshape(*map(len, receivers.axes), -1)


def transform(
    record: Array, wavenumber: Float[Array, "count directions"], receivers: Receivers, lead: int
) -> Response:
    """The folded cosine and sine transforms, with the direct term left in."""
    traces = fold(record, lead).reshape(-1, record.shape[-1] - lead)
    return Response(*jnp.tensordot(_weights(wavenumber, receivers), traces, 1))


def noise_gains(wavenumber: Array, receivers: Receivers) -> Float[Array, "2"]:
    """The rms noise of the even and odd parts for unit white noise on the record."""
    return jnp.sqrt((_weights(wavenumber, receivers) ** 2).sum(axis=2).mean(axis=1))


def _weights(wavenumber: Array, receivers: Receivers) -> Float[Array, "2 count receivers"]:
    lengths = jnp.meshgrid(*[jnp.asarray(jnp.gradient(x)) for x in receivers.axes], indexing="ij")
    undo = jnp.exp(0.5 * receivers.footprint**2 * (wavenumber**2).sum(axis=1))
    weight = jnp.outer(undo, jnp.stack(lengths).prod(axis=0))
    phase = wavenumber @ receivers.points.T
    return jnp.stack([weight * jnp.cos(phase), weight * jnp.sin(phase)])


@partial(_sharding.jit, static_argnames="lead")
def _decompose(
    record: Array,
    wavenumber: Array,
    receivers: Receivers,
    sampling: Sampling,
    top_slowness: Array,
    lead: int,
) -> Response:
    parts = transform(record, wavenumber, receivers, lead)
    time = sampling.dt * jnp.arange(-lead, record.shape[-1] - lead, dtype=record.dtype)
    direct = -top_slowness * fold(pulse(time, sampling.width), lead)
    return parts.replace(even=parts.even - direct[None])
