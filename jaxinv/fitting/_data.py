"""One survey: what was measured, how a model predicts it, and its errors."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxinv.core import _checks, _flat
from jaxinv.core._doubts import quadrature
from jaxinv.core._layered import Record
from jaxinv.fitting._noise import Gaussian, Values

Nuisance = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Data(Record):
    """The measurements of one survey, with their forward model and their noise.

    Attributes:
        forward: Maps the model to a prediction, shaped as `observed`.
        observed: A real or complex array. Its last axis should be the ordered one, such as time,
            since the residual is searched for patterns along it.
        noise: `Gaussian` or `StudentT`.
        jacobian: A cheaper way to the derivatives, if the physics has one. `jacobian(model)`
            returns the prediction and a pytree like the model, with leaves `[*data, *leaf]`, as
            `jax.jacfwd` would. With `nuisance` it returns a dict of derivatives by those too.
        nuisance: The prior standard deviations, by name, of unknowns that belong to this survey
            and not to the model. Their prior mean is zero. `forward` and `jacobian` get their
            values as keywords.
        wavelet_std: The relative error of the source's strength. The prediction is multiplied by
            exp(strength), and "strength" joins the nuisance unknowns. An array such as
            `[trace, 1]` gives each trace its own.
        phase_std: The error of its phase in degrees, likewise. Complex data are multiplied by
            exp(i·phase). Real data are taken for time series, and their spectrum is.
    """

    forward: Callable[..., Values]
    observed: Values
    noise: Gaussian = Gaussian()  # noqa: RUF009
    _: dataclasses.KW_ONLY
    jacobian: Callable[..., tuple] | None = None
    nuisance: dict[str, Any] | None = None
    wavelet_std: Any = None
    phase_std: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Gaussian):
            raise ValueError(f"noise must be a Gaussian or a StudentT, not {self.noise!r}.")
        observed = _checks.as_inexact("observed", self.observed)
        if not observed.size:
            raise ValueError("observed holds no numbers.")
        if self.noise.log and not jnp.iscomplexobj(observed):
            _checks.require("observed", observed, lambda x: ~(x <= 0), "positive, as log is set")
        if isinstance(self.noise.std, jax.Array):
            _checks.broadcast("std", self.noise.std, observed.shape)
        self._set(forward=_flat.as_argument("forward", self.forward), observed=observed)
        if self.jacobian is not None:
            self._set(jacobian=_flat.as_argument("jacobian", self.jacobian))
        if self.nuisance is not None:
            if not isinstance(self.nuisance, dict) or {"strength", "phase"} & set(self.nuisance):
                raise ValueError("nuisance must be a dict, without the names strength and phase.")
            self._set(nuisance={name: _spread(name, std) for name, std in self.nuisance.items()})
        for name in ("wavelet_std", "phase_std"):
            if getattr(self, name) is not None:
                self._set(**{name: _spread(name, getattr(self, name))})
                _checks.broadcast(name, getattr(self, name), observed.shape)

    def through(self, function: Callable[[Any], Any]) -> Self:
        """This survey, of `function(model)`. So different physics can share one model."""
        function = _flat.as_argument("function", function)
        return self.replace(
            forward=Partial(_composed, self.forward, function),
            jacobian=self.jacobian and Partial(_chained, self.jacobian, function),
        )

    @property
    def _spreads(self) -> Nuisance:
        """The prior standard deviation of every nuisance unknown."""
        source = {"strength": self.wavelet_std, "phase": self.phase_std}
        return (self.nuisance or {}) | {n: std for n, std in source.items() if std is not None}


def with_source(response: Values, nuisance: Nuisance) -> Values:
    """The prediction for a source with the strength and phase in `nuisance`."""
    if "strength" in nuisance:
        response = response * jnp.broadcast_to(jnp.exp(nuisance["strength"]), response.shape)
    if "phase" not in nuisance:
        return response
    angle = jnp.broadcast_to(jnp.deg2rad(nuisance["phase"]), response.shape)
    if jnp.iscomplexobj(response):
        return response * jnp.exp(1j * angle)
    return jnp.cos(angle) * response + jnp.sin(angle) * quadrature(response)


def pull_back(function: Callable[[Any], Any], point: Any, derivatives: Any, like: Values) -> Any:
    """From the derivatives of the data `like` by `function(point)`, those by `point`."""
    image, transposed = jax.vjp(function, point)

    def by_row(leaf: Array, slopes: Array) -> Array:
        if slopes.shape != like.shape + leaf.shape:
            raise ValueError(
                f"jacobian must give the shape {like.shape + leaf.shape}, that of the data and "
                f"then of the model's leaf, not {slopes.shape}."
            )
        return slopes.reshape(like.size, *leaf.shape)

    def pulled(part: Callable[[Array], Array]) -> Any:
        rows = jax.tree.map(lambda a, b: part(by_row(a, b)).astype(a.dtype), image, derivatives)
        (slopes,) = jax.vmap(transposed)(rows)
        return jax.tree.map(lambda leaf: leaf.reshape(like.shape + leaf.shape[1:]), slopes)

    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(image)):
        raise ValueError("jacobian needs a model of real numbers.")
    if jnp.iscomplexobj(like):
        return jax.tree.map(jax.lax.complex, pulled(jnp.real), pulled(jnp.imag))
    return pulled(jnp.real)


def _composed(forward: Callable, function: Callable, model: Any, /, **nuisance: Array) -> Values:
    return forward(function(model), **nuisance)


def _chained(jacobian: Callable, function: Callable, model: Any, /, **nuisance: Array) -> tuple:
    predicted, derivatives, *rest = jacobian(function(model), **nuisance)
    return predicted, pull_back(function, model, derivatives, predicted), *rest


def _spread(name: str, std: Any) -> Array:
    std = _checks.as_real(name, std)
    _checks.non_negative(name, std)
    return std
