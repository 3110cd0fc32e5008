"""A posterior as a sum of squares, and its linearisation."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxinv.core import _checks, _flat, _sharding
from jaxinv.core._failure import all_finite, first_failure
from jaxinv.core._flat import Bounds, Vector
from jaxinv.core._layered import Record
from jaxinv.core.result import Status
from jaxinv.fitting import _blunders
from jaxinv.fitting._data import Data, Nuisance, pull_back, with_source
from jaxinv.fitting._noise import Rows, Values
from jaxinv.fitting._parameters import Parameters
from jaxinv.fitting._priors import Prior, ScaledByMisfit, as_prior, given
from jaxinv.fitting._trust import rms

Jacobian = Float[Array, "rows n"]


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


def linearised(problem: Problem, x: Any, linearisation: Linearisation) -> tuple[Vector, Jacobian]:
    """`problem.residual(x)` and its Jacobian by the flattened x, from the end of a search."""
    found, jacobian = linearised_terms(problem, problem._flatten(x), linearisation)
    return found.flat, jacobian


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
