"""A posterior as a sum of squares."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv.core import _checks, _flat
from jaxinv.core._failure import all_finite, first_failure
from jaxinv.core._flat import Bounds, Vector
from jaxinv.core._layered import Record
from jaxinv.core.result import Status
from jaxinv.fitting import _blunders
from jaxinv.fitting._data import Data, Nuisance
from jaxinv.fitting._noise import Values
from jaxinv.fitting._parameters import Parameters
from jaxinv.fitting._priors import Prior, as_prior
from jaxinv.fitting._terms import deviance, level, predictions, respond, terms


@dataclasses.dataclass(frozen=True)
class Problem(Record):
    """A posterior density, as unknowns, surveys and priors. It is a pytree.

    x is shaped as `start`. That is `parameters.start`, unless a survey has nuisance unknowns: then
    x is a pair of that and of a dict for each survey, in units of their prior standard deviations.

    Attributes:
        parameters: The unknowns.
        data: One `Data` for each survey. All see the same model.
        priors: Functions `prior(x, model)` that return rows in standard deviations: one number, an
            array or a pytree. Their x holds no nuisance unknowns. A prior with a method
            `given(nuisance)` is first replaced by what that returns, and one with a method
            `gaussian(x, model)` uses those rows for `std`.
        continuation: Multiples of the noise at which `solve` fits first, such as `(30, 5)`. The
            priors then hold the model while it is far off, which avoids many local minima.
        restarts: How many more searches `solve` may try while the misfit is too large. Each starts
            a random step of `parameters.scale` away.
        status: A `Status` other than OK is reported without a search. It is for traced inputs that
            were found to be bad.
    """

    parameters: Parameters
    data: tuple[Data, ...]
    priors: tuple[Prior, ...] = ()
    _: dataclasses.KW_ONLY
    continuation: Any = ()
    restarts: int = dataclasses.field(default=0, metadata={"static": True})
    status: Any = Status.OK.value

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Parameters):
            raise ValueError("parameters must be Parameters, such as positive(model) returns.")
        data = tuple(self.data) if isinstance(self.data, Sequence) else (self.data,)
        if not data or not all(isinstance(survey, Data) for survey in data):
            raise ValueError("data must be one Data or more.")
        priors = self.priors if isinstance(self.priors, Sequence) else (self.priors,)
        continuation = _checks.as_real("continuation", self.continuation, ndim=1)
        _checks.positive("continuation", continuation)
        if _checks.count("restarts", self.restarts, least=0) and self.parameters.scale is None:
            raise ValueError("restarts needs parameters.scale, the size of the random step.")
        self._set(data=data, priors=tuple(map(as_prior, priors)), continuation=continuation)

    @property
    def start(self) -> Any:
        """The first x."""
        start = self.parameters.start
        if not any(survey._spreads for survey in self.data):
            return start
        zeros = partial(jnp.zeros_like, dtype=_flat.real_dtype(start))
        return start, tuple(jax.tree.map(zeros, survey._spreads) for survey in self.data)

    def model(self, x: Any) -> Any:
        """The model that x stands for."""
        return self._unpack(self._flatten(x)).model

    def predict(self, x: Any) -> tuple[Values, ...]:
        """The prediction of each survey."""
        vector = self._flatten(x)
        return predictions(self, vector, respond(self._refreshed(), vector))

    def residual(self, x: Any) -> Float[Array, " rows"]:
        """The rows of every survey at its stated noise, and then those of every prior."""
        vector = self._flatten(x)
        return terms(self, vector, respond(self._refreshed(), vector)).flat

    def log_density(self, x: Any) -> Float[Array, ""]:
        """The log of the posterior density of x, up to a constant. A sampler needs only this.

        It is −½‖rows‖², and −∞ outside the bounds. A survey of unknown noise has −(N/2) ln ‖rows‖²
        in its place. With `robust` noise, a blunder at x costs no more than one on the threshold.
        """
        vector = self._flatten(x)
        lower, upper = self._bounds or (-jnp.inf, jnp.inf)
        inside = (vector >= lower) & (vector <= upper)
        vector = jnp.where(inside, vector, jnp.clip(vector, lower, upper))
        found = terms(self, vector, respond(self._refreshed(), vector), form="density")
        cost = jnp.sum(found._replace(data=()).flat ** 2)
        for survey, rows in zip(self.data, found.data, strict=True):
            noise, observed = survey.noise, survey.observed
            blunders = jnp.zeros_like(cost)
            if noise.robust:
                scores = _blunders.at_a_point(noise, observed, rows / level(survey, rows))
                mixed = _blunders.mixing(noise, observed, scores.hard_weights)
                blunders = scores.cost * jax.lax.stop_gradient(level(survey, rows)) ** 2
                rows = _blunders.reweigh(noise, mixed, rows)
            cost += deviance(survey, jnp.sum(rows**2) + blunders)
        return jnp.where(inside.all(), -cost / 2, -jnp.inf)

    def _flatten(self, x: Any) -> Vector:
        start, x = self.start, _flat.model_unknowns("x", x)[0]
        given, wanted = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (x, start))
        if given != wanted:
            raise ValueError(f"x must be shaped as problem.start, {wanted}, not {given}.")
        return _flat.flatten(x).astype(_flat.real_dtype(start))

    def _unflatten(self, vector: Vector) -> Any:
        return _flat.unflatten(vector, self.start)

    def _unpack(self, vector: Vector) -> "Point":
        x = self._unflatten(vector)
        units: tuple[Nuisance, ...] = tuple({} for _ in self.data)
        if any(survey._spreads for survey in self.data):
            x, units = x
        nuisance = tuple(
            {name: unit[name] * std.astype(vector.dtype) for name, std in survey._spreads.items()}
            for survey, unit in zip(self.data, units, strict=True)
        )
        return Point(x, self.parameters.to_model(x), nuisance, _flat.flatten(units))

    def _extended(self, values: Vector, fill: float) -> Vector:
        """`values` for the parameters, then `fill` for the nuisance unknowns."""
        size = _flat.flatten(self.start).size
        return jnp.pad(values, (0, size - values.size), constant_values=fill)

    @property
    def _bounds(self) -> Bounds | None:
        bounds = _flat.as_bounds(self.parameters.bounds, self.parameters.start)
        return bounds and (self._extended(bounds[0], -jnp.inf), self._extended(bounds[1], jnp.inf))

    @property
    def _scale(self) -> Vector | None:
        scale, start = self.parameters.scale, self.parameters.start
        return None if scale is None else self._extended(_flat.spread("scale", scale, start, 1), 1)

    def _refreshed(self) -> Self:
        """So that a function is traced again if what it reads has changed since it was given."""

        def is_function(node: Any) -> bool:
            return isinstance(node, Partial)

        def refresh(node: Any) -> Any:
            if not is_function(node):
                return node
            args, keywords = jax.tree.map(refresh, (node.args, node.keywords), is_leaf=is_function)
            return _flat.as_argument("function", Partial(node.func, *args, **keywords))

        return jax.tree.map(refresh, self, is_leaf=is_function)

    def _screened(self) -> Self:
        """With the status of its traced numbers, and with stand-ins for bad data and noise."""
        physical, finite, data = jnp.bool_(True), all_finite(self.parameters.start), []
        if (bounds := self._bounds) is not None:
            physical &= (bounds[0] <= bounds[1]).all()
        for survey in self.data:
            noise, observed = survey.noise, survey.observed
            good = jnp.isfinite(observed)
            finite &= (good | ~noise._present(jnp.where(good, observed, 1))).all()
            if noise.log and not jnp.iscomplexobj(observed):
                physical &= (~good | (observed > 0) | ~noise._present(observed)).all()
                good &= observed > 0
            observed = jnp.where(good, observed, 1)
            physical &= noise._is_physical(observed) & (_flat.flatten(survey._spreads) >= 0).all()
            if isinstance(noise.std, jax.Array):
                noise = noise._with(std=jnp.where(noise.std > 0, noise.std, 1))
            data.append(survey._with(observed=observed, noise=noise))
        status = first_failure((~physical, Status.NOT_PHYSICAL), (~finite, Status.NON_FINITE))
        status = jnp.where(self.status == Status.OK.value, status, self.status)
        return self._with(data=tuple(data), status=status.astype(jnp.int32))


class Point(NamedTuple):
    x: Any  # without the nuisance unknowns
    model: Any
    nuisance: tuple[Nuisance, ...]
    nuisance_rows: Vector
