"""The unknowns, and the map from them to a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._flat import Vector
from jaxinv.core._layered import Record


@dataclasses.dataclass(frozen=True)
class Parameters(Record):
    """The unknowns x, and the model that they stand for.

    Attributes:
        to_model: Maps x to the model, which may be any pytree.
        start: The first x: any pytree of real or complex arrays. Its dtype sets the precision.
            Of an Equinox or Flax model, x holds the floating-point leaves, and `to_model` gets the
            whole.
        bounds: `(lower, upper)` on x, each None, a number or a pytree like `start`. Equal bounds
            fix a value.
        scale: How far each unknown may move in a first step, as a number or a pytree like `start`.
            By default steps are scaled by the columns of the Jacobian.
    """

    to_model: Callable[[Any], Any]
    start: Any
    bounds: tuple[Any, Any] | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        start, restore = _flat.model_unknowns("start", self.start)
        to_model: Any = _flat.as_argument("to_model", self.to_model)
        if restore.args:  # a network, whose activations are no unknowns
            if isinstance(to_model, Partial) and to_model.func is _of_network:
                to_model = to_model.args[0]
            to_model = Partial(_of_network, to_model, restore)
        _flat.as_bounds(self.bounds, start)
        if self.scale is not None:
            _checks.positive("scale", _flat.spread("scale", self.scale, start, 1.0))
        self._set(to_model=to_model, start=start)


def _of_network(to_model: Callable[[Any], Any], restore: Partial, x: Any) -> Any:
    return to_model(restore(x))


def positive(
    model: Any, *, hold: Any = None, bounds: tuple[Any, Any] | None = None, scale: ArrayLike = 0.3
) -> Parameters:
    """Logarithmic unknowns x = ln(m / model), which keep every value positive.

    x is one vector. It lists the entries that are not held, in the order of the model's leaves.

    Args:
        model: The start, such as a `Medium`: any pytree of real arrays.
        hold: True for each entry that keeps its value. It is shaped as `model`, and one flag may
            stand for a whole field. It sets the size of x, so it cannot be traced.
        bounds: `(lower, upper)` in the model's units, each None, a number or shaped as `model`.
        scale: How far each logarithm may move in a first step.
    """
    model = _flat.as_unknowns("model", model)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError("model must be real to be positive; use Parameters for complex values.")
    flags = jax.tree.map(lambda flag: flag * 1.0, hold)
    held = _checks.concrete(_flat.spread("hold", flags, model, 0.0))
    if held is None:
        raise ValueError("hold sets the size of x, so it cannot be traced. Equal bounds can be.")
    if held.all():
        raise ValueError("hold leaves nothing to fit.")
    free = np.flatnonzero(held == 0)
    for path, values in jax.tree.leaves_with_path(model):
        fixed, held = np.split(held, [values.size])
        if (known := _checks.concrete(values)) is not None:
            name = f"model{jax.tree_util.keystr(path)}"
            _checks.positive(name, np.where(fixed.reshape(known.shape), 1, known))

    with _sharding.eagerly():
        if (limits := _flat.as_bounds(bounds, model)) is not None:
            values = _flat.flatten(model)[free]
            _checks.require("bounds", limits[1][free], lambda upper: upper > 0, "above zero")
            bounds = (_log_ratio(limits[0][free], values), _log_ratio(limits[1][free], values))
    start = np.zeros(len(free), _flat.real_dtype(model))
    return Parameters(Partial(_scaled, model, free), start, bounds, scale)


def _scaled(model: Any, free: Int[Array, " n"], x: Vector) -> Any:
    values = _flat.flatten(model)
    logs = jnp.zeros_like(values).at[free].set(x, indices_are_sorted=True, unique_indices=True)
    return _flat.unflatten(values * jnp.exp(logs), model)


def _log_ratio(bound: Vector, values: Vector) -> Vector:
    """ln(bound / values), with a finite derivative where the bound is absent."""
    present = jnp.isfinite(bound) & (bound > 0)
    absent = jnp.where(bound > 0, jnp.inf, -jnp.inf)
    return jnp.where(present, jnp.log(jnp.where(present, bound, 1) / values), absent)
