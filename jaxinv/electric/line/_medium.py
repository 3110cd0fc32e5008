"""A transmission line made of uniform sections."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Record

_LOSSES = ("series", "shunt", "skin", "loss_tangent", "dispersion")


@dataclasses.dataclass(frozen=True)
class Medium(Record):
    """Uniform sections of line, from port 1 to port 2. Each loss is one number or one a section.

    Length enters S-parameters only through delay, so the sections are measured in seconds.

    Attributes:
        delay: One way through each section, length · √(LC).
        impedance: √(L/C) of each section.
        series: R/L, for the resistance that does not depend on frequency.
        shunt: G/C, for the conductance that does not depend on frequency.
        skin: R/(ωL) at `reference_frequency`, for the resistance that grows as √f.
        loss_tangent: Of the dielectric, the same at all frequencies.
        dispersion: The relative rise of the delay at `reference_frequency`. It grows as f², as it
            does in a microstrip, whose field retreats into the substrate.
        reference_frequency: The frequency at which `skin`, `dispersion` and C are stated.
    """

    delay: Float[Array, "sections"]
    impedance: Float[Array, "sections"]
    series: Float[Array, "#sections"] | float = 0.0
    shunt: Float[Array, "#sections"] | float = 0.0
    skin: Float[Array, "#sections"] | float = 0.0
    loss_tangent: Float[Array, "#sections"] | float = 0.0
    dispersion: Float[Array, "#sections"] | float = 0.0
    reference_frequency: Float[Array, ""] | float = 1e9

    @classmethod
    def from_rlgc(
        cls,
        length: ArrayLike,
        resistance: ArrayLike,
        inductance: ArrayLike,
        conductance: ArrayLike,
        capacitance: ArrayLike,
    ) -> Self:
        """Sections of the given `length`, with R, L, G and C per unit of that length."""
        length = _checks.as_real("length", length, ndim=1)
        _checks.non_negative("length", length)

        def per_section(name: str, value: ArrayLike, check: Any) -> Float[Array, "sections"]:
            check(name, value)
            return _checks.broadcast(name, _checks.as_real(name, value, length.dtype), length.shape)

        inductance = per_section("inductance", inductance, _checks.positive)
        capacitance = per_section("capacitance", capacitance, _checks.positive)
        return cls(
            delay=length * jnp.sqrt(inductance) * jnp.sqrt(capacitance),
            impedance=jnp.sqrt(inductance / capacitance),
            series=per_section("resistance", resistance, _checks.non_negative) / inductance,
            shunt=per_section("conductance", conductance, _checks.non_negative) / capacitance,
        )

    @property
    def time(self) -> Float[Array, "sections"]:
        """The two-way time from port 1 to the middle of each section."""
        return 2 * jnp.cumsum(self.delay, axis=-1) - self.delay

    def distance(self, speed: ArrayLike) -> Float[Array, "sections"]:
        """From port 1 to the middle of each section, given one `speed` or one for each section."""
        _checks.positive("speed", speed)
        speed = _checks.as_real("speed", speed, self.delay.dtype)
        length = self.delay * _checks.broadcast("speed", speed, self.delay.shape)
        return jnp.cumsum(length, axis=-1) - length / 2


def checked_medium(name: str, medium: Medium) -> Medium:
    """`medium` in one dtype, with every loss given for each section.

    Losses may be negative: an inverse returns such values from noisy data.
    """
    if not isinstance(medium, Medium):
        raise ValueError(f"{name} must be a line.Medium, not {type(medium).__name__}.")
    impedance = _checks.as_real(f"{name}.impedance", medium.impedance, ndim=1)
    fields = {"impedance": impedance}
    for field in ("delay", *_LOSSES):
        label = f"{name}.{field}"
        values = _checks.as_real(label, getattr(medium, field), impedance.dtype)
        _checks.finite(label, values)
        fields[field] = _checks.broadcast(label, values, impedance.shape)
    reference_frequency = _checks.as_real(
        f"{name}.reference_frequency", medium.reference_frequency, impedance.dtype, ndim=0
    )
    _checks.non_negative(f"{name}.delay", medium.delay)
    _checks.positive(f"{name}.impedance", impedance)
    _checks.positive(f"{name}.reference_frequency", reference_frequency)
    return Medium(**fields, reference_frequency=reference_frequency)


def lossless(
    delay: ArrayLike, impedance: Float[Array, "sections"], reference_frequency: Array
) -> Medium:
    """Sections of equal `delay`, with every field an array of one dtype."""
    zero = jnp.zeros((), impedance.dtype)
    losses = dict.fromkeys(_LOSSES, zero)
    return Medium(
        jnp.full_like(impedance, delay),
        impedance,
        **losses,
        reference_frequency=reference_frequency,
    )
