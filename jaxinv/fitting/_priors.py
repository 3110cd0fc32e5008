"""Ready-made priors. A prior is any function `prior(x, model)` that gives rows in std."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.core import _checks, _flat
from jaxinv.core._layered import Record
from jaxinv.fitting._noise import decorrelate, log1p_ratio

Prior = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True)
class Near(Record):
    """Independent normal unknowns (Tikhonov damping): the rows are (x − centre) / std.

    With `positive` parameters, `std` is the relative spread about the start.

    Attributes:
        std: A number, or a pytree like x. Infinity leaves an unknown free.
        centre: Likewise.
    """

    std: Any
    centre: Any = 0.0

    def __post_init__(self) -> None:
        spreads = _flat.as_unknowns("std", self.std)
        for leaf in jax.tree.leaves(spreads):
            _checks.require("std", leaf, lambda x: x > 0, "positive")
        self._set(std=spreads)

    def __call__(self, x: Any, model: Any) -> Array:
        offset = _flat.flatten(x) - _flat.spread("centre", self.centre, x, 0.0)
        return offset / _flat.spread("std", self.std, x, jnp.inf)


@dataclasses.dataclass(frozen=True)
class Smooth(Record):
    """Normal steps between neighbours, as in Occam's inversion: the rows are Δ of(model) / step.

    Attributes:
        of: Maps the model to series, which are differenced along their last axis.
        step: The typical step: a number, or an array that broadcasts to the steps.
    """

    of: Callable[[Any], Array]
    step: Any

    def __post_init__(self) -> None:
        self._set(of=_flat.as_argument("of", self.of), step=_positive("step", self.step))

    def __call__(self, x: Any, model: Any) -> Array:
        steps = jnp.diff(self.of(model))
        return steps / _checks.broadcast("step", self.step.astype(steps.dtype), steps.shape)


@dataclasses.dataclass(frozen=True)
class TotalVariation(Smooth):
    """Few, sharp steps: the squares of the rows add up to 2 Σ |Δ of(model)| / step.

    Series on leading axes share one jump, so they tend to change together. Near zero the cost is
    far more curved than the prior is narrow, so `std` uses `gaussian` in its place.

    Attributes:
        rounding: Below this many `step`s the cost is quadratic, which makes it differentiable.
        knee: Beyond this many it grows as a logarithm, so that large jumps are barely shrunk.
    """

    _: dataclasses.KW_ONLY
    rounding: Any = 0.2
    knee: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(rounding=_checks.positive_number("rounding", self.rounding))
        if self.knee is not None:
            self._set(knee=_checks.positive_number("knee", self.knee))

    def __call__(self, x: Any, model: Any) -> Array:
        steps = super().__call__(x, model)
        rounding = self.rounding.astype(steps.dtype)
        squares = _joint_squares(steps)
        # squares · weight = hypot(step, rounding) − rounding
        weight = 1 / (jnp.sqrt(squares + rounding**2) + rounding)
        if self.knee is not None:
            weight *= log1p_ratio(squares * weight / self.knee.astype(steps.dtype))
        return steps * jnp.sqrt(2 * weight)

    def gaussian(self, x: Any, model: Any) -> Array:
        """Rows with the variance of Laplace's distribution, 2 step², and looser at a jump."""
        steps = super().__call__(x, model)
        return steps * (4 + _joint_squares(steps)) ** -0.25


@dataclasses.dataclass(frozen=True)
class Background(Record):
    """Holds the model to a background (low-frequency) model whose errors are smooth.

    of(model) − mean is normal, with the covariance std² exp(−distance / length) along its last
    axis. Counting such errors as independent would make a fine grid seem to know the mean exactly.

    Attributes:
        of: Maps the model to series, such as the logarithms of its speeds.
        mean: The background, which broadcasts to the series.
        std: Its error at any one place, which broadcasts too.
        length: The correlation length, in samples or in the units of `positions`.
        positions: Where the samples lie, if they are not evenly spaced. They must increase.
    """

    of: Callable[[Any], Array]
    mean: Any
    std: Any
    length: Any
    _: dataclasses.KW_ONLY
    positions: Any = None

    def __post_init__(self) -> None:
        self._set(
            of=_flat.as_argument("of", self.of),
            mean=_checks.as_real("mean", self.mean),
            std=_positive("std", self.std),
            length=_checks.as_real("length", self.length, ndim=0),
        )
        _checks.finite("mean", self.mean)
        _checks.non_negative("length", self.length)
        if self.positions is not None:
            self._set(positions=_checks.as_real("positions", self.positions, ndim=1))
            _checks.require(
                "positions", self.positions, lambda z: np.diff(z, prepend=-np.inf) > 0, "increasing"
            )

    def __call__(self, x: Any, model: Any) -> Array:
        series = self.of(model)
        mean = _checks.broadcast("mean", self.mean, series.shape)
        errors = (series - mean) / _checks.broadcast("std", self.std, series.shape)
        gaps: Any = 1.0
        if self.positions is not None:
            gaps = jnp.diff(_checks.broadcast("positions", self.positions, series.shape))
        return decorrelate(errors, gaps, self.length).astype(series.dtype)


@dataclasses.dataclass(frozen=True)
class ScaledByMisfit(Record):
    """A prior whose rows are multiplied by the data's misfit, hypot(chi, floor).

    It holds firmly while the model is far off, and leaves no bias on exact data. That is a way to
    search, and not a density: `log_density`, `std` and `sample` use the plain prior.
    """

    prior: Prior
    floor: Any = 0.0

    def __post_init__(self) -> None:
        _checks.non_negative("floor", self.floor)
        self._set(prior=as_prior(self.prior))

    def __call__(self, x: Any, model: Any) -> Any:
        return self.prior(x, model)

    def gaussian(self, x: Any, model: Any) -> Any:
        """The rows that stand for the prior in `std`."""
        return getattr(self.prior, "gaussian", self.prior)(x, model)

    def given(self, nuisance: tuple[dict[str, Array], ...]) -> "ScaledByMisfit":
        """For these values of each survey's nuisance unknowns."""
        return self._with(prior=given(self.prior, nuisance))


@dataclasses.dataclass(frozen=True)
class ScaledBySource(Record):
    """A prior on contrasts, whose rows are multiplied by the strength of the first survey's source.

    A stronger source needs smaller contrasts, so the joint MAP would inflate it to save on the
    prior: by wavelet_std² for each unknown that the data resolve. The volume of the posterior
    cancels that pull, and to first order so does this.
    """

    prior: Prior
    factor: Any = 1.0

    def __post_init__(self) -> None:
        self._set(prior=as_prior(self.prior))

    def __call__(self, x: Any, model: Any) -> Array:
        return self.factor * _flat.flatten(self.prior(x, model))

    def gaussian(self, x: Any, model: Any) -> Array:
        return self.factor * _flat.flatten(getattr(self.prior, "gaussian", self.prior)(x, model))

    def given(self, nuisance: tuple[dict[str, Array], ...]) -> "ScaledBySource":
        strength = nuisance[0].get("strength")
        return self if strength is None else self._with(factor=jnp.exp(strength.mean()))


@dataclasses.dataclass(frozen=True)
class _WithMethods(Record):
    """A user's prior and its methods, each in the form that `jit` takes."""

    rows: Prior
    gaussian: Prior
    given: Callable | None

    def __call__(self, x: Any, model: Any) -> Any:
        return self.rows(x, model)


def given(prior: Any, nuisance: tuple[dict[str, Array], ...]) -> Prior:
    """`prior` for these values of the nuisance unknowns, if it depends on them."""
    method = getattr(prior, "given", None)
    return prior if method is None else method(nuisance)


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Record) and callable(prior):
        return prior
    rows = _flat.as_argument("A prior", prior)
    methods = {
        name: _flat.as_argument(f"A prior's {name}", getattr(prior, name))
        for name in ("gaussian", "given")
        if rows is not prior and hasattr(prior, name)
    }
    if not methods:
        return rows
    return _WithMethods(rows, methods.get("gaussian", rows), methods.get("given"))


def _positive(name: str, value: Any) -> Array:
    array = _checks.as_real(name, value)
    _checks.positive(name, array)
    return array


def _joint_squares(steps: Array) -> Array:
    return jnp.sum(steps**2, axis=tuple(range(steps.ndim - 1)), keepdims=True)
