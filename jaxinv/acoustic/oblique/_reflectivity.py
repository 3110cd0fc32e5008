"""The reflection response of fluid layers at complex frequency, for any horizontal slowness."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Inexact

from jaxinv.acoustic._medium import Medium

# Slowness and frequency broadcast to these two axes. Whatever depends on neither has length 1.
Plane = Inexact[Array, "#slowness #frequency"]
Stack = Complex[Array, "_layers #slowness #frequency"]


def vertical_slowness(squared_slowness: Inexact[Array, "..."], slowness: Array) -> Array:
    """q = √(1/c² − p²), on the branch where exp(−iωqz) travels down or decays."""
    squared = _squared_vertical(squared_slowness, slowness)
    if jnp.iscomplexobj(squared):
        # Turned so that the cut avoids both travelling and evanescent waves.
        return jnp.sqrt(2j * squared) * (0.5 - 0.5j)
    # A complex root takes about ten kernels to compile.
    root = jnp.sqrt(jnp.abs(squared))
    return jax.lax.complex(jnp.where(squared < 0, 0, root), jnp.where(squared < 0, -root, 0))


def _squared_vertical(squared_slowness: Inexact[Array, "..."], slowness: Array) -> Array:
    squared = squared_slowness - slowness**2
    # The response is smooth through q = 0, but the formulas for it divide by q.
    least = jnp.finfo(squared.dtype).eps ** 0.7 * jnp.abs(jax.lax.stop_gradient(squared_slowness))
    return squared + jnp.where(jnp.abs(squared) < least, 2 * least, 0)


def squared_slowness(medium: Medium, frequency: Plane, reference: Float[Array, ""]) -> Array:
    """1/c² in each layer. With constant Q, c ∝ (iω)^γ and πγ = arctan(1/Q), which is causal."""
    lossless = medium.speed[:, None, None] ** -2
    if medium.quality is None:
        return lossless
    angle = jnp.arctan(1 / medium.quality)[:, None, None]
    dispersion = jnp.exp(-2 / jnp.pi * angle * jnp.log(1j * frequency / reference)[None])
    return lossless * dispersion / jnp.cos(angle / 2) ** 2


def admittances_and_delays(
    medium: Medium, slowness: Plane, frequency: Plane, reference: Float[Array, ""]
) -> tuple[Stack, Stack]:
    """q/ρ in each layer, and the two-way time 2qh through each but the last."""
    vertical = vertical_slowness(squared_slowness(medium, frequency, reference), slowness[None])
    admittance = vertical / medium.density[:, None, None]
    return admittance, 2 * vertical[:-1] * medium.thickness[:, None, None]


def fold(admittance: Stack, delay: Stack, frequency: Plane, terms: int | None = None) -> Plane:
    """The response at the top, by R ← e·(r + R) / (1 + rR) from the half-space up.

    With `terms`, the fraction is expanded by the number of downward reflections.
    """
    reflections = (admittance[:-1] - admittance[1:]) / (admittance[:-1] + admittance[1:])

    def exact(below: Plane, reflection: Plane) -> Plane:
        return (reflection + below) / (1 + reflection * below)

    def bremmer(below: Stack, reflection: Plane) -> Stack:
        primaries, multiples = below
        transmission = 1 - reflection**2
        multiples = transmission * (multiples - reflection * primaries**2)
        return jnp.stack([reflection + transmission * primaries, multiples])

    def step(below: Array, layer: tuple[Plane, Plane]) -> tuple[Array, None]:
        above = (exact if terms is None else bremmer)(below, layer[0])
        phase = jnp.exp(-2j * jnp.pi * frequency * layer[1])
        return above * jnp.broadcast_to(phase, above.shape), None

    shape = jnp.broadcast_shapes(delay.shape[1:], frequency.shape)
    silence = jnp.zeros(shape if terms is None else (2, *shape), frequency.dtype)
    return jax.lax.scan(step, silence, (reflections, delay), reverse=True)[0]


def response(
    medium: Medium,
    slowness: Plane,
    frequency: Plane,
    reference: Float[Array, ""],
    *,
    free_surface: bool,
    terms: int | None = None,
) -> Plane:
    """The upgoing wave at the top of the first layer, for a unit downgoing wave."""
    layers = admittances_and_delays(medium, slowness, frequency, reference)
    if terms is None:
        return under_surface(fold(*layers, frequency), free_surface)
    primaries, multiples = fold(*layers, frequency, terms)
    if terms == 1:
        return primaries
    return primaries + multiples - (primaries**2 if free_surface else 0)


def under_surface(upgoing: Plane, free_surface: bool) -> Plane:
    return upgoing / (1 + upgoing) if free_surface else upgoing


@jax.custom_jvp
def adjoint_response(
    medium: Medium, slowness: Plane, frequency: Plane, reference: Float[Array, ""]
) -> Plane:
    """`response` under a half-space, with a Jacobian that costs one backward sweep.

    Each slowness and frequency gives one number, so a single reverse pass holds its derivative by
    every layer. Pushing each unknown through the recursion would cost a pass for each.
    """
    return response(medium, slowness, frequency, reference, free_surface=False)


@functools.partial(adjoint_response.defjvp, symbolic_zeros=True)
def _adjoint_response_jvp(primals: tuple, tangents: tuple) -> tuple[Plane, Plane]:
    (medium, *others), (change, *other_changes) = primals, tangents
    frequency = others[1]
    admittance, delay = admittances_and_delays(*primals)
    upgoing, by_log_admittance, by_delay = _sensitivities(admittance, delay, frequency)
    by_log_delay = by_delay * jnp.pad(delay, ((0, 1), (0, 0), (0, 0)))

    def squared(medium: Medium, slowness: Plane, frequency: Plane, reference: Array) -> Array:
        return _squared_vertical(squared_slowness(medium, frequency, reference), slowness[None])

    def through_vertical(function: Callable[..., Array], point: Any, dots: Any) -> Stack:
        """Admittance and delay are both in proportion to q, and `function` gives q²."""
        value, moved = jax.jvp(function, point, dots)
        return (by_log_admittance + by_log_delay) * (moved / (2 * value))

    def slope(field: str) -> Stack:
        values = getattr(medium, field)
        if field == "thickness":
            return (by_delay * (2 * admittance * medium.density[:, None, None]))[:-1]
        if field == "density":
            return by_log_admittance * (-1 / values)[:, None, None]
        # A layer's q depends on that layer alone, so all layers can move at once.
        return through_vertical(
            lambda x: squared(medium.replace(**{field: x}), *others),
            [values],
            [jnp.ones_like(values)],
        )

    tangent = jnp.zeros_like(upgoing)
    if not all(isinstance(dot, SymbolicZero) for dot in other_changes):
        dots = [
            jnp.zeros_like(x) if isinstance(dot, SymbolicZero) else dot
            for x, dot in zip(others, other_changes, strict=True)
        ]
        tangent += through_vertical(functools.partial(squared, medium), others, dots).sum(axis=0)
        tangent += by_log_delay.sum(axis=0) * (dots[1] / frequency)

    moving = {n: dot for n, dot in vars(change).items() if isinstance(dot, jax.Array)}
    if not moving:
        return upgoing, tangent
    # A complex product is several times slower on a CPU.
    stacked = jnp.concatenate(list(map(slope, moving)))
    flat = jnp.concatenate(list(moving.values()))
    parts = (jnp.tensordot(flat, x, 1, precision="highest") for x in (stacked.real, stacked.imag))
    return upgoing, tangent + jax.lax.complex(*parts)


def _sensitivities(admittance: Stack, delay: Stack, frequency: Plane) -> tuple[Plane, Stack, Stack]:
    """R₀, and its derivatives by ln(admittance) and by delay in every layer.

    With Aₖ = ∂R₀/∂Rₖ, interface k adds Aₖ₊₁(1 − Rₖ₊₁²)/2 to the first for the layer above it, and
    takes as much from the layer below. The second is −2πi·frequency·AₖRₖ.
    """
    reflections = (admittance[:-1] - admittance[1:]) / (admittance[:-1] + admittance[1:])

    def up(below: Plane, layer: tuple[Plane, Plane]) -> tuple[Plane, tuple[Plane, Plane]]:
        reflection, phase = layer
        denominator = 1 + reflection * below
        inverse = denominator.conj() * (1 / (denominator.real**2 + denominator.imag**2))
        passed = phase * (1 - reflection**2) * inverse**2
        return phase * (reflection + below) * inverse, (below, passed)

    def down(above: Plane, passed: Plane) -> tuple[Plane, Plane]:
        return above * passed, above * passed

    rate = -2j * jnp.pi * frequency[None]
    phases = jnp.exp(rate * delay)
    silence = jnp.zeros(phases.shape[1:], phases.dtype)
    top, stages = jax.lax.scan(up, silence, (reflections, phases), reverse=True)
    below, passed = stages
    reach = jax.lax.scan(down, silence + 1, passed)[1]
    interfaces = jnp.pad(reach * (1 - below**2) / 2, ((1, 1), (0, 0), (0, 0)))
    by_delay = rate * jnp.concatenate([top[None], reach * below])
    return top, jnp.diff(interfaces, axis=0), by_delay
