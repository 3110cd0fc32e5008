"""Asymptotic peeling, the baseline that a fit has to beat."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, report, until_first_false
from jaxinv.core.result import Result, Status
from jaxinv.lowfreq.layers._count import checked_noise
from jaxinv.lowfreq.layers._medium import Medium, checked_data, checked_depth

_TOLERANCE = 0.05  # the estimated relative error of a jump, beyond which it is not valid


def peel(
    data: ArrayLike,
    wavenumber: ArrayLike,
    *,
    depth: ArrayLike,
    layers: int,
    noise: ArrayLike | None = None,
) -> Result[Medium]:
    """Strip one exponential after another from φ = n₁ + Σⱼ (nⱼ₊₁ − nⱼ) exp(−2λzⱼ) − nₘ exp(−2λd).

    This is the method of appendix 2 of Li (1987). The largest wavenumber gives n₁. The slope of the
    logarithm of what is left, where that is straightest, gives the next depth, and its intercept
    the jump there. Li drops the intercept, which costs an error of ln|jump|/2λ in depth.

    Each layer loses about half of the remaining digits, so use `fit` for anything but a comparison.

    Args:
        data: Real φ at each wavenumber.
        wavenumber: Must reach values so large that only the top layer is seen.
        depth: The depth d of the bottom of the last layer.
        layers: How many layers to recover.
        noise: The standard deviation of the data's errors. None means exact data.

    Returns:
        The medium, with a `std` from the noise and from how far each line bends. From the first
        jump that cannot be read to about 5%, the layers repeat the last good index, `valid` is
        false and the status is UNDETERMINED.
    """
    data, wavenumber = checked_data(_checks.as_real("data", data), wavenumber)
    layers = _checks.count("layers", layers)
    if len(data) < 3:
        raise ValueError(f"data must hold three or more values, not {len(data)}.")
    level = checked_noise(0.0 if noise is None else noise, wavenumber)
    return report(_peel(data, wavenumber, checked_depth(depth, data.dtype), level, layers))


@functools.partial(_sharding.jit, static_argnames="layers")
def _peel(
    data: Float[Array, "wavenumbers"],
    wavenumber: Float[Array, "wavenumbers"],
    depth: Float[Array, ""],
    noise: Float[Array, "wavenumbers"],
    layers: int,
) -> Result[Medium]:
    finite = jnp.isfinite(data).all()
    physical = (depth > 0) & (wavenumber >= 0).all() & (noise >= 0).all()
    order = jnp.argsort(wavenumber)
    data, rate, noise = jnp.where(finite, data, 1)[order], 2 * wavenumber[order], noise[order]

    def strip(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Any]:
        remainder, error, top, index, alive = carry
        interface, jump, doubt, at = _straightest(remainder, error, rate, top, depth)
        alive = alive & (doubt < _TOLERANCE) & (index + jump > 0)
        interface, jump = jnp.where(alive, interface, (top + depth) / 2), jnp.where(alive, jump, 0)
        term = jump * jnp.exp(-rate * interface)
        error = error + jnp.abs(term) * jnp.where(alive, doubt, 0) * jnp.maximum(1, rate / at)
        found = (interface, index + jump, alive)
        doubt = jnp.where(alive, doubt, 1)
        std = (
            jnp.where(alive, doubt / jnp.where(alive, at, 1), depth),
            doubt * jnp.where(alive, jnp.abs(jump), index),
        )
        return (remainder - term, error, *found), (found, std)

    surface = data[-1]
    # Whatever φ still changes over the last tenth of the wavenumbers is an error of n₁.
    drift = jnp.abs(surface - data[min(len(data) * 9 // 10, len(data) - 2)])
    error = noise + noise[-1] + drift + 4 * jnp.finfo(data.dtype).eps * jnp.abs(data).max()
    alive = finite & physical & (drift < _TOLERANCE * surface)
    surface = jnp.where(surface > 0, surface, 1)
    first = (jnp.zeros_like(depth), surface, alive)
    carry: tuple[Array, ...] = (data - surface, error, *first)
    _, (found, (depth_std, jump_std)) = jax.lax.scan(strip, carry, length=layers - 1)
    top, index, valid = (jnp.append(*pair) for pair in zip(first, found, strict=True))
    valid = until_first_false(valid)
    status = first_failure(
        (~finite, Status.NON_FINITE),
        (~physical, Status.NOT_PHYSICAL),
        (~valid.all(), Status.UNDETERMINED),
    )
    depth_std = jnp.pad(depth_std, 1)
    std = Medium(depth_std[:-1] + depth_std[1:], jnp.cumsum(jnp.append(error[-1], jump_std)))
    return Result(Medium(jnp.diff(jnp.append(top, depth)), index), status, valid, std)


def _straightest(
    remainder: Array, error: Array, rate: Array, top: Array, bottom: Array
) -> tuple[Array, Array, Array, Array]:
    """The depth and size of the leading exponential, its relative error, and the rate used."""
    clear = jnp.abs(remainder) > error
    size = jnp.where(clear, jnp.abs(remainder), 1)
    usable = clear[1:] & clear[:-1] & (remainder[1:] * remainder[:-1] > 0) & (jnp.diff(rate) > 0)
    step = jnp.where(usable, jnp.diff(rate), 1)
    slope = -jnp.diff(jnp.log(size)) / step
    usable &= (slope > top) & (slope < bottom)
    # Deeper terms bend the line and errors shake it; both move the intercept by rate × slope error.
    reach = rate[2:] + 1 / jnp.where(usable, slope, 1)[1:]
    bend = jnp.abs(jnp.diff(slope)) / step[1:] * reach
    shake = (error / size)[2:] / step[1:]
    # An interface near the bottom merges with it into one straight line.
    merged = jnp.exp(-rate[2:] * jnp.where(usable, bottom - slope, 0)[1:])
    doubt = jnp.where(usable[1:] & usable[:-1], (bend + shake) * reach + merged, jnp.inf)
    best = jnp.argmin(doubt)
    good = jnp.isfinite(doubt[best])
    interface, at = jnp.where(good, slope[best + 1], 0), rate[best + 2]
    jump = remainder[best + 2] * jnp.exp(at * interface)
    return interface, jump, jax.lax.stop_gradient(doubt[best]), at
