"""The least-squares problem of a line with uniform loss and sections of equal delay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxinv.core import _linalg
from jaxinv.electric._step import bounded_step
from jaxinv.electric.line._forward import cascade, section_at, terminate
from jaxinv.electric.line._medium import Medium

# ln(delay / start), skin, loss tangent, dispersion, the load's reflection; then each ln(Z / z0).
Unknowns = Float[Array, "5+sections"]
GLOBALS = 5

_SMALL_STEP = 0.01  # in ln Z; the penalty on smaller steps is quadratic
_LARGE_STEP = 0.05  # the penalty on larger ones is logarithmic, so it barely shrinks them
_ANCHOR = 1e-4  # gives unknowns that the data leave free a unique optimum


class Objective(NamedTuple):
    data: Complex[Array, "f entries"]  # S11, then S21, then S22, as far as they are known
    frequency: Float[Array, "f"]
    weight: Float[Array, "f"]
    ports: Float[Array, "2"]
    delay: Float[Array, ""]  # of the whole line, at the start
    reference_frequency: Float[Array, ""]
    smoothing: Float[Array, ""]
    lower: Unknowns
    upper: Unknowns

    def medium(self, unknowns: Unknowns) -> Medium:
        stretch, skin, loss_tangent, dispersion, _ = unknowns[:GLOBALS]
        impedance = self.ports[0] * jnp.exp(unknowns[GLOBALS:])
        delay = jnp.full_like(impedance, self.delay * jnp.exp(stretch) / len(impedance))
        zero = jnp.zeros_like(skin)
        return Medium(
            delay, impedance, zero, zero, skin, loss_tangent, dispersion, self.reference_frequency
        )

    def predict(self, unknowns: Unknowns, frequency: Float[Array, ""]) -> Complex[Array, "entries"]:
        medium = self.medium(unknowns)
        # The sections differ only in impedance, so the costly functions are evaluated once.
        unit = section_at(medium.replace(delay=medium.delay[0], impedance=1.0), frequency)
        matrix = cascade(
            lambda impedance: unit._replace(impedance=impedance * unit.impedance),
            medium.impedance,
            self.ports,
            frequency,
        )
        if self.data.shape[1] == 1:
            return terminate(matrix, unknowns[GLOBALS - 1])[None]
        return jnp.stack([matrix[0, 0], matrix[1, 0], matrix[1, 1]][: self.data.shape[1]])

    def misses(self, unknowns: Unknowns) -> Float[Array, "rows"]:
        """The weighted errors, scaled so that their squares sum to a mean."""
        predicted = jax.vmap(self.predict, (None, 0))(unknowns, self.frequency)
        return _as_rows(self.weight[:, None] * (predicted - self.data))

    def slopes(self, unknowns: Unknowns) -> Float[Array, "rows unknowns"]:
        """The Jacobian of `misses`: a few reverse passes at each frequency, whatever the length."""

        def at(frequency: Array, weight: Array) -> Array:
            return jax.jacrev(lambda x: _as_rows(weight * self.predict(x, frequency)))(unknowns)

        return jax.vmap(at)(self.frequency, self.weight).reshape(-1, len(unknowns))

    def penalties(self, unknowns: Unknowns) -> Float[Array, "penalties"]:
        """Their squares sum to about smoothing · Σ |Δ ln Z|, with large steps discounted."""
        steps = jnp.diff(unknowns[GLOBALS:])
        size = jnp.hypot(steps, _SMALL_STEP) + _SMALL_STEP
        variation = (
            steps * jnp.sqrt(self.smoothing * _LARGE_STEP * jnp.log1p(size / _LARGE_STEP)) / size
        )
        return jnp.concatenate([_ANCHOR * unknowns, variation])

    def normal_equations(self, unknowns: Unknowns) -> tuple[Unknowns, Array]:
        """The gradient of half the cost, and its Hessian less the curvature of `misses`."""
        slopes = self.slopes(unknowns)
        bending = jax.jacfwd(self.penalties)(unknowns)
        gradient = self.misses(unknowns) @ slopes + self.penalties(unknowns) @ bending
        return gradient, slopes.T @ slopes + bending.T @ bending

    def propose(self, unknowns: Unknowns, damping: Array) -> tuple[Unknowns, Array]:
        bounds = (self.lower, self.upper)
        return bounded_step(*self.normal_equations(unknowns), unknowns, bounds, damping)


def residual(unknowns: Unknowns, objective: Objective) -> Float[Array, "rows"]:
    return jnp.concatenate([objective.misses(unknowns), objective.penalties(unknowns)])


def _as_rows(values: Complex[Array, "..."]) -> Float[Array, "rows"]:
    return jnp.stack([values.real, values.imag], axis=-1).ravel()


def condense(
    data: Complex[Array, "f entries"], frequency: Float[Array, "f"], block: int
) -> tuple[Complex[Array, "blocks entries"], Float[Array, "blocks"]]:
    """One point for each `block` of a dense sweep: the middle of a parabola fitted through it."""
    if block < 4:
        return data, frequency
    count = len(frequency) // block
    groups = frequency[: count * block].reshape(count, block)
    middle = groups.mean(axis=1)
    offset = (groups - middle[:, None]) / jnp.ptp(groups, axis=1, keepdims=True)
    powers = jnp.stack([jnp.ones_like(offset), offset, offset**2], axis=1)
    weights = jax.vmap(_linalg.solve)(powers @ powers.mT, powers)[:, 0]
    return jnp.einsum(
        "gb,gbe->ge", weights, data[: count * block].reshape(count, block, -1)
    ), middle
