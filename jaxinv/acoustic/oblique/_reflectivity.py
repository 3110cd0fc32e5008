"""The reflection response of fluid layers at complex frequency, for any horizontal slowness."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxinv.acoustic._medium import Medium

# Slowness and frequency broadcast to these two axes. Whatever depends on neither has length 1.
Plane = Inexact[Array, "#slowness #frequency"]
Stack = Complex[Array, "_layers #slowness #frequency"]


def vertical_slowness(squared_slowness: Inexact[Array, "..."], slowness: Array) -> Array:
    """q = √(1/c² − p²), on the branch where exp(−iωqz) travels down or decays."""
    squared = squared_slowness - slowness**2
    # The response is smooth through q = 0, but the formulas for it divide by q.
    least = jnp.finfo(squared.dtype).eps ** 0.7 * jnp.abs(jax.lax.stop_gradient(squared_slowness))
    squared = squared + jnp.where(jnp.abs(squared) < least, 2 * least, 0)
    # Turned so that the cut avoids both travelling and evanescent waves.
    return jnp.sqrt(2j * squared) * (0.5 - 0.5j)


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


@adjoint_response.defjvp
def _adjoint_response_jvp(primals: tuple, tangents: tuple) -> tuple[Plane, Plane]:
    (medium, *others), (change, *other_changes) = primals, tangents
    layers = admittances_and_delays(*primals)
    shape = jnp.broadcast_shapes(others[0].shape, others[1].shape)
    spread = [jnp.broadcast_to(stack, (len(stack), *shape)) for stack in layers]
    upgoing, pull_back = jax.vjp(fold, *spread, jnp.broadcast_to(others[1], shape))
    by_admittance, by_delay, by_frequency = pull_back(jnp.ones_like(upgoing))

    def by_layer(admittance: Stack, delay: Stack) -> Stack:
        return by_admittance * admittance + jnp.pad(by_delay * delay, ((0, 1), (0, 0), (0, 0)))

    in_medium = functools.partial(admittances_and_delays, medium)
    tangent = by_layer(*jax.jvp(in_medium, others, other_changes)[1]).sum(axis=0)
    tangent += by_frequency * other_changes[1]
    still = jax.tree.map(jnp.zeros_like, medium)
    for field, values in vars(change).items():
        if values is not None:
            # A layer's admittance and delay depend on that layer alone, so all can move at once.
            unit = still.replace(**{field: jnp.ones_like(values)})
            moved = jax.jvp(lambda at: admittances_and_delays(at, *others), (medium,), (unit,))[1]
            slope = by_layer(*moved)[: len(values)]
            tangent += jax.lax.complex(
                *(
                    jnp.tensordot(values, part, 1, precision="highest")
                    for part in (slope.real, slope.imag)
                )
            )
    return upgoing, tangent
