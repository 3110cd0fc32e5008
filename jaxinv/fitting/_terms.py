"""The rows of a `Problem` at one x, and their Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._flat import Vector
from jaxinv.fitting import _blunders
from jaxinv.fitting._data import Data, Nuisance, pull_back, with_source
from jaxinv.fitting._noise import Rows, Values
from jaxinv.fitting._priors import ScaledByMisfit, given
from jaxinv.fitting._trust import rms

if TYPE_CHECKING:
    from jaxinv.fitting._problem import Problem

Jacobian = Float[Array, "rows n"]


class Linearisation(NamedTuple):
    """What the forward models give at one x. It depends on neither the noise nor the priors."""

    responses: tuple[Vector, ...]  # flattened, and before the source's strength and phase
    jacobians: tuple[Jacobian, ...] | None


class Weighting(NamedTuple):
    """How a search has changed the stated noise of one survey."""

    level: Any = 1.0  # the factor on its std
    mixed: Array | None = None  # of `_blunders.mixing`


class Terms(NamedTuple):
    """The rows, by where they come from."""

    data: tuple[Rows, ...]
    priors: tuple[Vector, ...]  # the nuisance unknowns' come last
    normalisers: tuple[Vector, ...]

    @property
    def flat(self) -> Vector:
        return _flat.flatten(self)


def respond(problem: Problem, vector: Vector) -> tuple[Vector, ...]:
    """The `responses` of a `Linearisation`."""
    return tuple(_response(_physics(problem), vector, index) for index in range(len(problem.data)))


def linearise(problem: Problem, vector: Vector) -> Linearisation:
    return _linearise(_physics(problem), vector)


def _physics(problem: Problem) -> Problem:
    """Only what the forward models need, so that one trace of them serves all variants."""
    parameters = problem.parameters._with(bounds=None, scale=None)
    data = tuple(survey._with(noise=None) for survey in problem.data)
    return problem._with(
        parameters=parameters, data=data, priors=(), continuation=None, restarts=0, status=None
    )


def _arguments(problem: Problem, index: int, vector: Vector) -> tuple[Any, Nuisance]:
    point = problem._unpack(vector)
    names = problem.data[index].nuisance or ()
    return point.model, {name: point.nuisance[index][name] for name in names}


@partial(_sharding.jit, static_argnames="index")
def _response(problem: Problem, vector: Vector, index: int) -> Vector:
    model, nuisance = _arguments(problem, index, vector)
    survey = problem.data[index]
    return _checked(survey, survey.forward(model, **nuisance)).astype(vector.dtype)


@_sharding.jit
def _linearise(problem: Problem, vector: Vector) -> Linearisation:
    def of(index: int, survey: Data) -> tuple[Vector, Jacobian]:
        if survey.jacobian is None:
            return _flat.with_jacobian(partial(_response, problem, index=index), vector)
        arguments = partial(_arguments, problem, index)
        model, nuisance = arguments(vector)
        predicted, by_model, *rest = survey.jacobian(model, **nuisance)
        response = _checked(survey, predicted)
        slopes = pull_back(arguments, vector, (by_model, *(rest or [{}])), predicted)
        return response.astype(vector.dtype), _flat.flatten(slopes).reshape(-1, vector.size)

    return Linearisation(*zip(*map(of, range(len(problem.data)), problem.data), strict=True))


def _checked(survey: Data, predicted: Any) -> Vector:
    predicted, observed = _checks.as_inexact("The prediction", predicted), survey.observed
    if predicted.shape != observed.shape:
        raise ValueError(
            f"forward gives the shape {predicted.shape}, but observed has {observed.shape}."
        )
    if jnp.iscomplexobj(predicted) != jnp.iscomplexobj(observed):
        raise ValueError(f"forward gives {predicted.dtype}, but observed is {observed.dtype}.")
    return _flat.flatten(predicted)


def predictions(problem: Problem, vector: Vector, responses: Any) -> tuple[Values, ...]:
    nuisance = problem._unpack(vector).nuisance
    return tuple(
        with_source(_as_data(response, survey.observed), values)
        for survey, response, values in zip(problem.data, responses, nuisance, strict=True)
    )


def _as_data(response: Vector, observed: Values) -> Values:
    if jnp.iscomplexobj(observed):
        return jax.lax.complex(*response.reshape(2, *observed.shape))
    return response.reshape(observed.shape)


def terms(
    problem: Problem,
    vector: Vector,
    responses: Any,
    weightings: Sequence[Weighting] | None = None,
    *,
    form: str = "search",
    priors: tuple[Vector, ...] | None = None,
) -> Terms:
    """The rows, given the forward models' responses.

    The priors take the `form` of the "search", of the "density", or of the "covariance".
    """
    data, normalisers = [], []
    for survey, predicted, (factor, mixed) in zip(
        problem.data,
        predictions(problem, vector, responses),
        weightings or [Weighting()] * len(problem.data),
        strict=True,
    ):
        noise, observed = survey.noise, survey.observed.astype(predicted.dtype)
        rows = noise.rows(predicted, observed) / factor
        data.append(rows if mixed is None else _blunders.reweigh(noise, mixed, rows))
        normalisers.append(noise._normaliser(predicted, observed))
    rows_of_priors = list(_prior_rows(problem, form, vector) if priors is None else priors)
    for index, prior in enumerate(problem.priors):
        if isinstance(prior, ScaledByMisfit) and form == "search":
            count = total_rows(problem)
            energy = jnp.sum(_flat.flatten(data) ** 2) + count * prior.floor**2
            rows_of_priors[index] *= rms(energy, count).astype(vector.dtype)
    return Terms(tuple(data), tuple(rows_of_priors), tuple(normalisers))


def _prior_rows(problem: Problem, form: str, vector: Vector) -> tuple[Vector, ...]:
    point = problem._unpack(vector)
    priors: Sequence[Callable] = [given(prior, point.nuisance) for prior in problem.priors]
    if form == "covariance":
        priors = [getattr(prior, "gaussian", prior) for prior in priors]
    rows = [_flat.flatten(prior(point.x, point.model)) for prior in priors]
    return tuple(part.astype(vector.dtype) for part in [*rows, point.nuisance_rows])


def linearised_terms(
    problem: Problem,
    vector: Vector,
    linearisation: Linearisation,
    weightings: Sequence[Weighting] | None = None,
    *,
    form: str = "search",
) -> tuple[Terms, Jacobian]:
    """The rows, and the Jacobian of all of them, without calling a forward model."""
    assert linearisation.jacobians is not None
    of_priors = _flat.hoist(partial(_prior_rows, problem, form), vector)
    like = jax.eval_shape(of_priors, vector)
    priors, slopes = _flat.with_jacobian(lambda v: _flat.flatten(of_priors(v)), vector)

    def joined(vector: Vector, responses: Any, priors: Vector) -> tuple[Vector, Terms]:
        parts = _flat.unflatten(priors, like)
        found = terms(problem, vector, responses, weightings, form=form, priors=parts)
        return found.flat, found

    def column(*tangents: Any) -> tuple[Terms, Vector]:
        primals = (vector, linearisation.responses, priors)
        _, change, found = jax.jvp(joined, primals, tangents, has_aux=True)
        return found, change

    identity = jnp.eye(vector.size, dtype=vector.dtype)
    return jax.vmap(column, 1, (None, 1))(identity, linearisation.jacobians, slopes)


def row_count(survey: Data) -> Int[Array, ""]:
    """How many real numbers the survey has measured."""
    return survey.noise._present(survey.observed).sum() * (1 + jnp.iscomplexobj(survey.observed))


def total_rows(problem: Problem) -> Int[Array, ""]:
    return jnp.stack(list(map(row_count, problem.data))).sum()


def level(survey: Data, rows: Rows, count: Any = None) -> Float[Array, ""]:
    """The most likely factor on the noise, given its plain `rows`; 1 if the noise is known."""
    if survey.noise._is_estimated is None:
        return jnp.ones((), rows.dtype)
    count = jnp.asarray(row_count(survey) if count is None else count, rows.dtype)
    found = jnp.sqrt(jnp.sum(rows**2) / count + rounding(survey).astype(rows.dtype) ** 2)
    return jnp.where(survey.noise._is_estimated, found, 1)


def deviance(survey: Data, energy: Array) -> Float[Array, ""]:
    """Twice the negative log-likelihood of rows with this sum of squares."""
    if survey.noise._is_estimated is None:
        return energy
    count = row_count(survey).astype(energy.dtype)
    profiled = count * jnp.log(energy + count * rounding(survey).astype(energy.dtype) ** 2)
    return jnp.where(survey.noise._is_estimated, profiled, energy)


def signal_to_noise(survey: Data) -> Float[Array, ""]:
    """The rms that the rows would have if the errors were as large as the data."""
    noise, observed = survey.noise, survey.observed
    ratio = noise._size(observed) * jnp.sqrt(jnp.mean(noise._std(observed) ** -2))
    return jax.lax.stop_gradient(ratio)


def rounding(survey: Data) -> Float[Array, ""]:
    """The rms of rows that hold only rounding errors."""
    return jnp.finfo(survey.observed.dtype).eps * signal_to_noise(survey)
