"""The S-parameters of a line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxinv.core import _checks, _sharding
from jaxinv.electric.line._medium import Medium, checked_medium


def forward(
    medium: Medium, frequency: ArrayLike, *, z0: ArrayLike = 50.0, load: ArrayLike | None = None
) -> Complex[Array, "frequency 2 2"] | Complex[Array, "frequency"]:
    """The S-matrix of a line, or its S11 when port 2 ends in `load`.

    Each section solves the telegrapher's equations exactly. With u = i f / reference_frequency,

        −dV/dx = L (iω + series + 2π · reference_frequency · skin · √(2u)) I
        −dI/dx = C (iω u^(−2δ/π) / cos δ + shunt) V,    tan δ = loss_tangent.

    Both laws are causal: the skin effect adds inductance, and C falls slowly with frequency.
    `dispersion` lengthens each section by the factor 1 + dispersion · |u|².

    Args:
        medium: The sections, from port 1 to port 2.
        frequency: In Hz; zero is allowed.
        z0: The real reference impedance: one number, or one for each port.
        load: An impedance, possibly complex and one for each frequency. 0 is a short, `inf` an
            open.

    Returns:
        An array `[frequency, 2, 2]`, or `[frequency]` with a `load`.
    """
    medium = checked_medium("medium", medium)
    dtype = medium.impedance.dtype
    frequency = _checks.as_real("frequency", frequency, dtype, ndim=1)
    _checks.non_negative("frequency", frequency)
    ports = checked_ports(z0, 2, dtype)
    matrix = _scattering(medium, frequency, ports)
    if load is None:
        return matrix
    load = _checks.as_inexact("load", load).astype(matrix.dtype)
    load = _checks.broadcast("load", load, frequency.shape)
    finite = jnp.where(jnp.isinf(load), 0, load)
    return terminate(matrix, jnp.where(jnp.isinf(load), 1, 1 - 2 * ports[1] / (finite + ports[1])))


def checked_ports(z0: ArrayLike, ports: int, dtype: jnp.dtype) -> Float[Array, "ports"]:
    z0 = _checks.as_real("z0", z0, dtype)
    _checks.positive("z0", z0)
    return _checks.broadcast("z0", z0, (ports,))


def terminate(matrix: Complex[Array, "*f 2 2"], reflection: ArrayLike) -> Complex[Array, "*f"]:
    """S11 when port 2 sends back `reflection` times what reaches it."""
    through = matrix[..., 0, 1] * matrix[..., 1, 0]
    return matrix[..., 0, 0] + through * reflection / (1 - matrix[..., 1, 1] * reflection)


class Section(NamedTuple):
    impedance: Array  # characteristic, and complex where there is loss
    exponent: Array  # γl
    sinh: Array  # sinh(γl) exp(−γl)


def section_at(section: Medium, frequency: Float[Array, "*f"]) -> Section:
    """What a wave meets in a section, whose fields broadcast against `frequency`."""
    # The characteristic impedance is singular at DC, though the S-matrix is not.
    lowest = float(jnp.finfo(frequency.dtype).eps) ** 1.5
    scaled = 1j * jnp.where(frequency > 0, frequency / section.reference_frequency, lowest)
    unit, angle = 2 * jnp.pi * section.reference_frequency, jnp.arctan(section.loss_tangent)
    along = scaled + section.series / unit + section.skin * jnp.sqrt(2 * scaled)
    across = scaled ** (1 - 2 * angle / jnp.pi) / jnp.cos(angle) + section.shunt / unit
    along, across = jnp.sqrt(along), jnp.sqrt(across)
    delay = section.delay * (1 + section.dispersion * scaled.imag**2)
    exponent = unit * delay * along * across
    return Section(section.impedance * along / across, exponent, -jnp.expm1(-2 * exponent) / 2)


@_sharding.jit
def _scattering(
    medium: Medium, frequency: Float[Array, "f"], ports: Float[Array, "2"]
) -> Complex[Array, "f 2 2"]:
    def append(chain: tuple[Array, ...], section: Medium) -> tuple[tuple[Array, ...], None]:
        # The chain (ABCD) matrix is kept times exp(−γl), so that heavy loss cannot overflow it.
        a, b, c, d, total = chain
        impedance, exponent, sinh = section_at(section, frequency)
        cosh, series, shunt = 1 - sinh, sinh * impedance, sinh / impedance
        top = (a * cosh + b * shunt, a * series + b * cosh)
        bottom = (c * cosh + d * shunt, c * series + d * cosh)
        return (*top, *bottom, total + exponent), None

    sections = jax.tree.map(lambda field: jnp.broadcast_to(field, medium.delay.shape), medium)
    zero = jnp.zeros_like(1j * frequency)
    identity: tuple[Array, ...] = (zero + 1, zero, zero, zero + 1, zero)
    (a, b, c, d, total), _ = jax.lax.scan(append, identity, sections)
    near, far = ports
    a, c, d = a * far, c * near * far, d * near
    through = 2 * jnp.sqrt(near * far) * jnp.exp(-total)
    entries = jnp.stack([a + b - c - d, through, through, d + b - c - a], axis=-1)
    return (entries / (a + b + c + d)[..., None]).reshape(-1, 2, 2)
