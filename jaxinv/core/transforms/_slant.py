"""The slant stack: a gather against offset to traces against slowness."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._series import fast_length
from jaxinv.core.transforms._bessel import j0


def slant_stack(
    gather: Float[ArrayLike, "*batch offset time"],
    offsets: Float[ArrayLike, "offset"],
    slowness: Float[ArrayLike, "slowness"],
    *,
    dt: ArrayLike,
    symmetry: str = "none",
    taper: ArrayLike = 0.0,
) -> Float[Array, "*batch slowness time"]:
    """The integral of a gather along the lines t = τ + px, for each slowness p.

        "none":    u(p, τ) = ∫ d(x, τ + px) dx
        "mirror":  the same over both sides, for d(−x) = d(x)
        "axial":   over the whole plane, for d(|x|): U(p, ω) = 2π ∫ D(r, ω) J₀(ωpr) r dr

    The last is the Hankel transform at the wavenumber ωp. Each trace stands for the offsets nearest
    to it, and with a symmetry the first also fills the gap from zero. The rule is of second order
    for any spacing; on an even one that does not alias, it is of fourth order or better.

    Args:
        gather: Taken as zero beyond its last sample, and shifted by sinc interpolation.
        offsets: Of each trace, in any order. With a symmetry only their size counts.
        slowness: Where to evaluate the stack.
        dt: The sample interval.
        symmetry: "none", "mirror" or "axial".
        taper: The share of the aperture over which a cosine fades out each open end.

    Returns:
        A trace for each slowness, against the intercept time τ.
    """
    gather, offsets = gather_and_offsets(gather, offsets)
    slowness = _checks.as_real("slowness", slowness, gather.dtype, ndim=1)
    dt = _checks.as_real("dt", dt, gather.dtype, ndim=0)
    _checks.finite("slowness", slowness)
    _checks.positive("dt", dt)
    _checks.one_of("symmetry", symmetry, ("none", "mirror", "axial"))
    return stack(gather, offsets, slowness, dt, as_taper(taper, gather), symmetry=symmetry)


def gather_and_offsets(gather: ArrayLike, offsets: ArrayLike) -> tuple[Array, Array]:
    gather = _checks.as_series("gather", gather)
    offsets = _checks.as_real("offsets", offsets, gather.dtype, ndim=1)
    _checks.finite("offsets", offsets)
    if gather.shape[-2:-1] != offsets.shape or len(offsets) < 2:
        raise ValueError(
            f"gather must be [offset, time] with a trace for each of at least two offsets, "
            f"but has shape {gather.shape} for offsets of shape {offsets.shape}."
        )
    return gather, offsets


def as_taper(taper: ArrayLike, gather: Array) -> Float[Array, ""]:
    taper = _checks.as_real("taper", taper, gather.dtype, ndim=0)
    _checks.require("taper", taper, lambda share: (share >= 0) & (share <= 1), "from 0 to 1")
    return taper


@functools.partial(_sharding.jit, static_argnames="symmetry")
def stack(
    gather: Array, offsets: Array, slowness: Array, dt: Array, taper: Array, *, symmetry: str
) -> Float[Array, "*batch slowness time"]:
    samples = gather.shape[-1]
    offsets = offsets if symmetry == "none" else jnp.abs(offsets)
    weights = _weights(offsets, taper, symmetry)
    size = fast_length(2 * samples)
    angle = 2 * jnp.pi * jnp.fft.rfftfreq(size, dtype=gather.dtype)
    spectra = jnp.fft.rfft(gather, size)

    def one(slowness: Array) -> Array:
        shift = slowness * offsets / dt
        phase = jnp.outer(shift, angle)
        if symmetry == "none":
            kernel = jnp.exp(1j * phase)
        else:
            kernel = j0(phase) if symmetry == "axial" else jnp.cos(phase)
        # A trace that is shifted clean out of the record would otherwise wrap round into it.
        kernel *= jnp.where(jnp.abs(shift) < samples, weights, 0)[:, None]
        return jnp.sum(spectra * jnp.broadcast_to(kernel, spectra.shape), axis=-2)

    stacked = jnp.moveaxis(jax.lax.map(one, slowness), 0, -2)
    return jnp.fft.irfft(stacked, size)[..., :samples]


def fade(distance: Array, length: Array) -> Array:
    """A cosine that rises from 0 to 1 as `distance` goes from 0 to `length`."""
    share = jnp.clip(distance / jnp.where(length > 0, length, 1), 0, 1)
    return jnp.where(length > 0, jnp.sin(jnp.pi / 2 * share) ** 2, distance >= 0)


def _weights(offsets: Array, taper: Array, symmetry: str) -> Float[Array, "offset"]:
    order = jnp.argsort(offsets)
    ascending = offsets[order]
    first, last = ascending[:1] if symmetry == "none" else 0 * ascending[:1], ascending[-1:]
    edges = jnp.concatenate([first, (ascending[1:] + ascending[:-1]) / 2, last])
    length = taper * (last - first)
    faded = fade(last - ascending, length)
    if symmetry == "none":
        weights = jnp.diff(edges) * fade(ascending - first, length)
    elif symmetry == "mirror":
        weights = 2 * jnp.diff(edges)
    else:
        # The integrand r·D has a slope at the axis, for which Euler and Maclaurin correct.
        spacing = jnp.min(jnp.where(ascending > ascending[0], ascending, jnp.inf)) - ascending[0]
        weights = jnp.pi * jnp.diff(edges**2).at[0].add(-(spacing**2) / 12)
    return jnp.zeros_like(offsets).at[order].set(weights * faded)
