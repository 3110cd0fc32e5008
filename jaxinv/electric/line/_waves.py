"""The S-parameters that a fit compares, and their derivatives by reciprocity.

With V and I the fields of unit waves sent into ports i and j, a small series impedance dZ and shunt
admittance dY change S_ij by (I_i I_j dZ − V_i V_j dY) / 2. So one pass along the line for each port
gives the derivatives by every section.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.electric.line._forward import Section, section_at
from jaxinv.electric.line._medium import Medium

_PAIRS = ((0, 0), (0, 1), (1, 1))  # the ports of S11, S21 and S22


@dataclasses.dataclass(frozen=True)
class Terminated(Medium):
    """A line that ends in a resistor, whose `reflection` is referred to port 2."""

    reflection: Float[Array, ""] | float = 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Analyser:
    """What was measured: the first `entries` of S11, S21 and S22."""

    frequency: Float[Array, "f"]
    ports: Float[Array, "2"]
    entries: int = dataclasses.field(metadata={"static": True})


class _Fields(NamedTuple):
    """At the ends of the sections, for a unit wave into one port."""

    voltage: Complex[Array, "sections+1 f"]
    current: Complex[Array, "sections+1 f"]  # away from that port
    reflected: Complex[Array, "f"]
    transmitted: Complex[Array, "f"]  # the wave that reaches the far end


def predict(analyser: Analyser, medium: Medium) -> Complex[Array, "entries f"]:
    return _entries(analyser, _solve(analyser, medium, _unit_sections(medium, analyser.frequency)))


def linearise(analyser: Analyser, medium: Medium) -> tuple[Complex[Array, "entries f"], Medium]:
    """The prediction, and its derivatives by each field of `medium`."""
    unit = _unit_sections(medium, analyser.frequency)
    fields = _solve(analyser, medium, unit)
    # Both ports' fields, listed from port 1 and with currents towards port 2.
    voltage = fields.voltage[0], fields.voltage[-1, ::-1]
    current = fields.current[0], -fields.current[-1, ::-1]
    pairs, impedance = _PAIRS[: analyser.entries], medium.impedance[:, None]
    z, y = impedance * unit.impedance, 1 / impedance * (1 / unit.impedance)
    by_log = jnp.stack([-jnp.diff(voltage[i] * current[j], axis=0) for i, j in pairs]) / 2
    by_exponent = jnp.stack(
        [(current[i] * current[j])[1:] * z - (voltage[i] * voltage[j])[1:] * y for i, j in pairs]
    )

    def by(name: str, values: Array) -> Complex[Array, "entries f *sections"]:
        if name == "reflection":
            return fields.transmitted**2
        if name == "impedance":
            return (by_log * (1 / impedance[None])).mT
        # A section depends only on its own values, so one tangent serves them all.
        change = jax.jvp(
            lambda values: _unit_sections(medium._with(**{name: values}), analyser.frequency),
            (values,),
            (jnp.ones_like(values),),
        )[1]

        def chained(outer: Array, inner: Array) -> Array:
            if values.ndim:
                return (outer * inner[None]).mT
            return outer.sum(axis=1) * inner if len(inner) == 1 else (outer * inner[None]).sum(1)

        in_log = chained(by_log, change.impedance / unit.impedance)
        return in_log + chained(by_exponent, change.exponent / 2)

    derivatives = {name: by(name, values) for name, values in vars(medium).items()}
    return _entries(analyser, fields), medium._with(**derivatives)


def _unit_sections(medium: Medium, frequency: Float[Array, "f"]) -> Section:
    """Of 1 Ω, with fields `[sections, f]`, or `[1, f]` if delay and losses are single numbers."""
    columns = jax.tree.map(lambda field: jnp.reshape(field, (-1, 1)), medium)
    return section_at(columns._with(impedance=1), frequency[None])


def _solve(analyser: Analyser, medium: Medium, unit: Section) -> _Fields:
    """Stacked for port 1 and, if it takes part, port 2."""
    ports, count = analyser.ports, min(analyser.entries, 2)
    load = jnp.asarray(getattr(medium, "reflection", 0), ports.dtype)
    # The chain matrix is taken times exp(−γl), so that heavy loss cannot overflow it.
    chain = (1 - unit.sinh, unit.sinh * unit.impedance, unit.sinh / unit.impedance)
    decay, order = jnp.exp(-unit.exponent), np.arange(len(medium.impedance))

    def at(rows: Complex[Array, "#sections f"], index: Array) -> Complex[Array, "f"]:
        return rows[0] if len(rows) == 1 else rows[index]

    def back(after: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple]:
        (voltage, current), impedance = after, medium.impedance[index]
        cosh, series, shunt = (at(rows, index) for rows in chain)
        before = (
            cosh * voltage + series * impedance * current,
            cosh * current + shunt * (1 / impedance) * voltage,
        )
        return before, before

    def onward(scale: Array, index: Array) -> tuple[Array, Array]:
        return scale * at(decay, index), scale

    def from_port(order: Array, ports: Array) -> _Fields:
        (near, far), ones = jnp.sqrt(ports), jnp.ones_like(decay[0])
        end = (far * (1 + load) * ones, (1 - load) / far * ones)
        (voltage, current), inside = jax.lax.scan(back, end, order, reverse=True)
        incident, reflected = ((voltage / near + sign * near * current) / 2 for sign in (1, -1))
        transmitted, scale = jax.lax.scan(onward, 1 / incident, order)
        voltage, current = (
            jnp.vstack([x * scale, last * transmitted]) for x, last in zip(inside, end, strict=True)
        )
        return _Fields(voltage, current, reflected / incident, transmitted)

    return jax.vmap(from_port)(*(jnp.stack([x, x[::-1]][:count]) for x in (order, ports)))


def _entries(analyser: Analyser, fields: _Fields) -> Complex[Array, "entries f"]:
    entries = [fields.reflected[0], fields.transmitted[0], fields.reflected[-1]]
    return jnp.stack(entries[: analyser.entries])
