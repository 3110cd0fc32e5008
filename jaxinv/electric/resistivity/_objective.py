"""The least-squares problem of a sounding, in the logarithms of thickness and resistivity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks
from jaxinv.core.marquardt._model import Minimum, minimise
from jaxinv.electric._step import bounded_step, snapped
from jaxinv.electric.resistivity._forward import transform
from jaxinv.electric.resistivity._medium import Medium
from jaxinv.electric.resistivity._sounding import Sounding

# ln thickness of each layer that has one, then ln resistivity of every layer.
Logs = Float[Array, "unknowns"]
Limits = tuple[ArrayLike, ArrayLike] | None

_ANCHOR = 1e-3  # a pull too weak to bias anything, which gives free unknowns a unique optimum


class Objective(NamedTuple):
    sounding: Sounding
    lower: Logs
    upper: Logs
    centre: Logs
    present: Bool[Array, "layers-1"]  # the other layers are padding, of zero thickness
    smoothing: Float[Array, ""]  # the weight of each step in ln resistivity

    def medium(self, logs: Logs) -> Medium:
        thickness, resistivity = jnp.split(jnp.exp(logs), [len(self.present)])
        return Medium(jnp.where(self.present, thickness, 0), resistivity)

    def misses(self, logs: Logs) -> Float[Array, "readings"]:
        """The errors of the data, in standard deviations."""
        return self.sounding.whitening @ self.sounding.errors(self.medium(logs))

    def penalties(self, logs: Logs) -> Float[Array, "penalties"]:
        roughness = self.smoothing * jnp.diff(logs[len(self.present) :])
        return jnp.concatenate([_ANCHOR * (logs - self.centre), roughness])

    def jacobian(self, logs: Logs) -> Float[Array, "rows unknowns"]:
        sounding, medium = self.sounding, self.medium(logs)
        # With its own copy of the medium at each wavenumber, one reverse pass gives every ∂T.
        copies = jax.tree.map(lambda x: jnp.outer(x, jnp.ones_like(sounding.wavenumber)), medium)
        slopes = jax.grad(lambda m: transform(m, sounding.wavenumber).sum())(copies)
        by_log = jnp.concatenate(jax.tree.leaves(jax.tree.map(jnp.multiply, slopes, copies)))
        relative = by_log @ sounding.weights.T / sounding.predict(medium)[None]
        return jnp.vstack([sounding.whitening @ relative.T, jax.jacfwd(self.penalties)(logs)])

    def propose(self, logs: Logs, damping: Array) -> tuple[Logs, Array]:
        jacobian, bounds = self.jacobian(logs), (self.lower, self.upper)
        gradient = residual(logs, self) @ jacobian
        return bounded_step(gradient, jacobian.T @ jacobian, logs, bounds, damping)


def residual(logs: Logs, objective: Objective) -> Float[Array, "rows"]:
    return jnp.concatenate([objective.misses(logs), objective.penalties(logs)])


def descend(objective: Objective, start: Logs, steps: ArrayLike, tolerance: float) -> Minimum:
    """The nearest minimum. It has no derivative."""
    end = minimise(
        lambda logs: jnp.sum(residual(logs, objective) ** 2),
        objective.propose,
        jnp.clip(start, objective.lower, objective.upper),
        damping=0.01 * jnp.sum(objective.sounding.whitening**2),
        tolerance=tolerance,
        max_steps=steps,
    )
    return end._replace(x=snapped(end.x, (objective.lower, objective.upper)))


def as_logs(medium: Medium) -> Logs:
    return jnp.log(jnp.concatenate([medium.thickness, medium.resistivity]))


def checked_limits(name: str, limits: Limits, size: int, dtype: jnp.dtype) -> Array | None:
    """A pair of bounds as an array `[2, size]`."""
    if limits is None:
        return None
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {limits!r}.")
    with jax.ensure_compile_time_eval():
        sides = [_checks.as_real(name, side, dtype) for side in limits]
        pair = jnp.stack([_checks.broadcast(name, side, (size,)) for side in sides])
    _checks.positive(name, pair)
    _checks.require(name, pair, lambda x: x >= x[:1], "in the order (lower, upper)")
    return pair


def build(
    sounding: Sounding, layers: int, thickness: Array | None, resistivity: Array | None
) -> Objective:
    """The problem with all `layers` present and no smoothing, within the given bounds."""
    readings = sounding.readings
    # The default bounds are far wider than a sounding resolves, and in its own units.
    if thickness is None:
        span = jnp.stack([readings.ab2.min() / 50, 3 * readings.ab2.max()])
        thickness = jnp.tile(span[:, None], layers - 1)
    if resistivity is None:
        span = jnp.stack([readings.apparent.min() / 1e3, 1e3 * readings.apparent.max()])
        resistivity = jnp.tile(span[:, None], layers)
    lower, upper = jnp.log(jnp.concatenate([thickness, resistivity], axis=1))
    typical = jnp.log(jnp.stack([readings.ab2 / 2, readings.apparent])).mean(axis=1)
    centre = jnp.where(jnp.arange(2 * layers - 1) < layers - 1, typical[0], typical[1])
    present = jnp.ones(layers - 1, bool)
    return Objective(sounding, lower, upper, centre, present, jnp.zeros_like(readings.shifts))
