"""The responses of zeroth and first order.

By reciprocity, the record at x is to first order that of the layered medium under the midpoint x/2.
So the first order is a derivative of the zeroth, and needs no equation of its own.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.core._synthesis import synthesize
from jaxinv.lateral.weak import _arguments
from jaxinv.lateral.weak._arguments import Sampling, lead_for
from jaxinv.lateral.weak._medium import Medium, Response


def forward(
    medium: Medium,
    wavenumber: ArrayLike,
    *,
    dt: ArrayLike,
    samples: int,
    width: ArrayLike | None = None,
) -> Response:
    """The response of n²·u_tt = ρ·∇·(∇u/ρ) to a point source, to first order in the variation.

    With r(ξ², t) the response of the layered medium under the source, and δr its change when n²
    changes by `gradient` and the interfaces move by `dip`,

        even = r,    odd = −ξ·∂(δr)/∂(ξ²).

    All multiples are included. The error is of second order in the spacing of the nodes, and the
    traces are smooth if that spacing is below `width` times the speed.

    Args:
        medium: With any number of layers.
        wavenumber: ξ in radians per unit length: `[count]`, or `[count, 2]` in three dimensions.
        dt: The sample interval.
        samples: How many, from time zero on.
        width: The standard deviation in time of the Gaussian low-pass. By default 1.5·dt.
    """
    dtype = _arguments.medium_dtype(medium)
    vectors = _arguments.checked_wavenumber(wavenumber, dtype)
    samples = _checks.count("samples", samples)
    sampling = _arguments.checked_sampling(dt, width, samples, dtype)
    return respond(_arguments.checked_medium(medium, vectors.shape[1]), vectors, sampling, samples)


@partial(_sharding.jit, static_argnames="samples")
def respond(
    medium: Medium, wavenumber: Float[Array, "count directions"], sampling: Sampling, samples: int
) -> Response:
    lead = lead_for(samples)
    traces = fold(orders(medium, (wavenumber**2).sum(1), sampling, samples, lead), lead)
    return Response(traces[0], jnp.einsum("kd,dkt->kt", wavenumber, traces[1:]))


def orders(
    medium: Medium, squared: Float[Array, "count"], sampling: Sampling, samples: int, lead: int
) -> Float[Array, "1+directions count lead+samples"]:
    """The even part, and then the odd part per unit of ξ in each direction. They are not folded."""
    assert medium.gradient is not None
    assert medium.dip is not None
    changes = (medium.gradient, jnp.pad(medium.dip, ((0, 0), (0, 1))))

    def spectrum(laplace: Complex[Array, "frequency"]) -> Array:
        def changed(squared: Array, *change: Array) -> tuple[Array, Array]:
            layered = partial(_step_response, medium, squared[:, None], laplace[None])
            return jax.jvp(layered, tuple(map(jnp.zeros_like, change)), change)

        def both(*change: Array) -> tuple[Array, Array]:
            (even, _), (_, odd) = jax.jvp(
                lambda squared: changed(squared, *change), (squared,), (-jnp.ones_like(squared),)
            )
            return even, odd

        even, odd = jax.vmap(both, out_axes=(None, 0))(*changes)
        return jnp.concatenate([even[None] + medium.slowness[0, 0], odd])

    return _low_passed(spectrum, sampling, samples, lead)


def even_part(
    medium: Medium, squared: Float[Array, "count"], sampling: Sampling, samples: int
) -> Float[Array, "count time"]:
    """That of `respond`, without the cost of the first order."""

    def spectrum(laplace: Complex[Array, "frequency"]) -> Array:
        unchanged = jnp.zeros_like(medium.slowness), jnp.zeros_like(medium.thickness)
        response = _step_response(medium, squared[:, None], laplace[None], *unchanged)
        return response + medium.slowness[0, 0]

    return fold(_low_passed(spectrum, sampling, samples, lead_for(samples)), lead_for(samples))


def pulse(time: Float[Array, "time"], width: Float[Array, ""]) -> Float[Array, "time"]:
    """δ(t) after the low-pass."""
    return jnp.exp(-0.5 * (time / width) ** 2) / (width * math.sqrt(2 * math.pi))


def folded_pulse(sampling: Sampling, samples: int) -> Float[Array, "time"]:
    return 2 * pulse(sampling.dt * jnp.arange(samples, dtype=sampling.dt.dtype), sampling.width)


def sensitivity(
    medium: Medium, squared: Float[Array, ""], sampling: Sampling, samples: int
) -> Float[Array, "parameters time"]:
    """The odd part per unit of ξ due to the gradient at each node, and then to each dip."""

    def spectrum(laplace: Complex[Array, "frequency"]) -> Array:
        # Each frequency has its own copy of the parameters, so one reverse pass gives every row.
        gradient = jnp.zeros((*medium.slowness.shape, len(laplace)), laplace.dtype)

        def rows(squared: Array) -> Array:
            layered = partial(_step_response, medium, squared, laplace)
            response, pull_back = jax.vjp(layered, gradient, gradient[:, 0])
            by_node, by_interface = pull_back(jnp.ones_like(response))
            return jnp.concatenate([by_node.reshape(-1, len(laplace)), by_interface[:-1]])

        return jax.jvp(rows, (squared,), (-jnp.ones_like(squared),))[1]

    return fold(_low_passed(spectrum, sampling, samples, lead_for(samples)), lead_for(samples))


def fold(traces: Float[Array, "*batch lead+time"], lead: int) -> Float[Array, "*batch time"]:
    """x(t) + x(−t), for traces that start `lead` samples before time zero."""
    after = traces[..., lead:]
    before = traces[..., lead::-1][..., : after.shape[-1]]
    return after.at[..., : before.shape[-1]].add(before)


def _low_passed(
    spectrum: Callable[[Array], Array], sampling: Sampling, samples: int, lead: int
) -> Array:
    def filtered(frequency: Complex[Array, "frequency"]) -> Array:
        laplace = 2j * jnp.pi * frequency
        values = spectrum(laplace)
        gaussian = jnp.exp(0.5 * (laplace * sampling.width) ** 2) / sampling.dt
        return values * jnp.broadcast_to(gaussian, values.shape)

    # Synthesis starts early enough that the low-passed response is causal.
    early = max(lead, lead_for(samples))
    traces = synthesize(filtered, dt=sampling.dt, samples=samples, lead=early, causal=True)
    return traces[..., early - lead :]


def _step_response(
    medium: Medium, squared: Array, laplace: Array, change: Array, shift: Array
) -> Array:
    """U_z/(s·U) at the surface, with n² raised by `change` and each layer's base by `shift` deeper.

    It is right to first order in both. The recursion carries Y = −U_z/(ρU) upwards. Within a cell
    √n is linear in travel time, which makes the potential constant and leaves no staircase.
    """
    slowness = jnp.expand_dims(medium.slowness, tuple(range(2, change.ndim)))
    slowness = slowness + change / (2 * slowness)
    steps = medium.thickness / (medium.slowness.shape[1] - 1)

    def cross_layer(admittance: Array, layer: tuple[Array, ...]) -> tuple[Array, None]:
        slowness, step, density, shift, slowness_below, density_below = layer

        def slope(slowness: Array, density: Array) -> Array:
            return density * admittance**2 - ((slowness * laplace) ** 2 + squared) / density

        def cross_cell(admittance: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
            ratio = jnp.sqrt(ends[1] / ends[0])
            phase = step * jnp.sqrt(ends[0] * ends[1] * laplace**2 + squared)
            tangent = jnp.tanh(phase)
            base = (density * step * admittance - (ratio - 1)) / ratio
            top = phase * (base + phase * tangent) / (phase + base * tangent)
            return (top + (ratio - 1)) / (density * step * ratio), None

        moved = shift * (slope(slowness_below, density_below) - slope(slowness[-1], density))
        cells = (slowness[:-1], slowness[1:])
        return jax.lax.scan(cross_cell, admittance + moved, cells, reverse=True)[0], None

    density = medium.density
    half_space = jnp.sqrt((slowness[-1, -1] * laplace) ** 2 + squared) / density[-1]
    below = (
        jnp.concatenate([slowness[1:, 0], slowness[-1:, -1]]),
        jnp.append(density[1:], density[-1]),
    )
    layers = (slowness, steps, density, shift, *below)
    admittance, _ = jax.lax.scan(cross_layer, half_space, layers, reverse=True)
    return -density[0] * admittance / laplace
