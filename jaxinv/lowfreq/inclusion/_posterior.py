"""The bodies as a `fitting.Problem`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core._layered import Record
from jaxinv.lowfreq.inclusion import _model
from jaxinv.lowfreq.inclusion._bodies import Ball, Box
from jaxinv.lowfreq.inclusion._forward import response
from jaxinv.lowfreq.inclusion._kernel import Survey
from jaxinv.lowfreq.inclusion._model import Unknowns
from jaxinv.lowfreq.inclusion._scaled import Scaled

_FLOOR = 0.01  # of the mean datum: the least size that an error is relative to
_PENALTY_WEIGHT = 10.0  # against all the data, which keeps a face within about 0.1% of the region


def relative_error(predicted: Float[Array, "pairs"], observed: Float[Array, "pairs"]) -> Array:
    """Over a mean of the data and the prediction.

    Dividing by the noisy data alone would lower the volume by 2·noise², and by the prediction alone
    raise it by noise². This mean cancels that bias, as the log-determinant of the covariance would,
    and unlike that leaves exact data an exact answer. The floor is for data that pass through zero.
    """
    unit = jnp.mean(jnp.abs(observed))
    predicted, observed = predicted / unit, observed / unit
    return (predicted - observed) / jnp.sqrt((2 * predicted**2 + observed**2) / 3 + _FLOOR**2)


@dataclasses.dataclass(frozen=True)
class RelativeNoise(fitting.Gaussian):
    """Normal errors in proportion to data of either sign: the rows are `relative_error` / std."""

    def _errors(self, predicted: Array, observed: Array) -> Array:
        return relative_error(predicted, observed) / self._std(predicted)

    def _size(self, observed: Array) -> Float[Array, ""]:
        return jnp.ones((), observed.dtype)


@dataclasses.dataclass(frozen=True)
class Quadrature(Record):
    """The forward model."""

    survey: Survey
    order: int = dataclasses.field(metadata={"static": True})

    def __call__(self, model: Box | Ball | Unknowns) -> Float[Array, "pairs"]:
        body = model.body if isinstance(model, Unknowns) else model
        return response(body, self.survey, self.order)


@dataclasses.dataclass(frozen=True)
class Inside(Record):
    """An exterior penalty that keeps the bodies in the region."""

    region: Box
    weight: Float[Array, ""]

    def __call__(self, x: Unknowns, model: Any) -> Float[Array, "bodies 6"]:
        return self.weight * _model.protrusion(x, self.region)

    def gaussian(self, x: Unknowns, model: Any) -> Float[Array, "0"]:
        """Like a bound, it has no part in `std`."""
        return jnp.zeros(0, x.centre.dtype)


def posterior(
    scaled: Scaled, forward: Callable, start: Unknowns, level: Array, robust: bool
) -> fitting.Problem:
    """Its model is x itself. `level` is about the noise of the most precise datum."""
    noise = RelativeNoise(scaled.std, estimated=~scaled.stated, robust=robust)
    inside = Inside(scaled.region, _PENALTY_WEIGHT * len(scaled.data) ** 0.5 / level)
    return fitting.Problem(
        fitting.Parameters(Partial(_itself), start, scale=start.scale),
        (fitting.Data(forward, scaled.data, noise, wavelet_std=scaled.wavelet_std),),
        (fitting.ScaledByMisfit(Partial(_shape_prior)), inside),
        status=scaled.status,
    )


def noise_level(scaled: Scaled, predicted: Array, outliers: Array | bool = False) -> Array:
    """The `level` of `posterior`: as stated, or else the rms error of this prediction."""
    errors = jnp.where(outliers, 0, relative_error(predicted, scaled.data))
    rms = jnp.sqrt(jnp.mean(errors**2) + jnp.finfo(errors.dtype).eps ** 2)
    return jnp.where(scaled.stated, scaled.std.min(), rms)


def _itself(x: Unknowns) -> Unknowns:
    return x


def _shape_prior(x: Unknowns, model: Any) -> Array:
    return _model.shape_prior(x)
