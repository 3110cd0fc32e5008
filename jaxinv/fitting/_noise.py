"""Models of the data's errors. Each turns a prediction into rows in standard deviations."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxinv.core import _checks, _flat, _linalg
from jaxinv.core._failure import all_positive
from jaxinv.core._layered import Record
from jaxinv.fitting._trust import MARGIN

Values = Inexact[Array, "*data"]
# Shaped as the data. Complex data have a first axis more, for the real and the imaginary part.
Rows = Float[Array, "*rows"]


@dataclasses.dataclass(frozen=True)
class Gaussian(Record):
    """Normal errors: the rows are whitening((predicted + mean − observed) / std).

    The real and imaginary parts of complex data are separate rows, each with that `std`.

    Attributes:
        std: A number, an array that broadcasts to the data, or a function of the prediction.
            Infinity marks a datum as absent, and it may then be NaN. None is estimated from the
            residual.
        log: Whether errors are relative, ln(predicted / observed). Real data must be positive. Of
            complex ones, the rows are the errors of ln amplitude and of the phase in radians.
        whitening: For correlated errors: a matrix that acts on the raveled errors over `std`, or
            a linear function of them in the data's shape. Its result has unit variance.
        correlation: A correlation length in samples: errors k samples apart along the last axis
            have the correlation exp(−k / length).
        mean: What the data hold on average beyond the prediction.
        robust: Whether to look for blunders. They get almost no weight, and are named in
            `stats["outliers"]`. Data without any give the plain Gaussian result. With correlated
            errors the cost grows as the cube of the number of data.
        margin: By what factor the true noise may exceed `std` before a fit is a `POOR_FIT`.
        estimated: If true, `std` gives only the data's relative errors, and a common factor is
            estimated from the residual. It may be traced.
        model_error: Set by `with_model_error`.
    """

    std: Any = None
    _: dataclasses.KW_ONLY
    log: bool = dataclasses.field(default=False, metadata={"static": True})
    whitening: Any = None
    correlation: Any = None
    mean: Any = None
    robust: bool = dataclasses.field(default=False, metadata={"static": True})
    margin: Any = MARGIN
    estimated: Any = None
    model_error: Any = None

    def __post_init__(self) -> None:
        if callable(self.std):
            self._set(std=_flat.as_argument("std", self.std))
        elif self.std is not None:
            self._set(std=_checked_std(self.std))
        if callable(self.whitening):
            self._set(whitening=_flat.as_argument("whitening", self.whitening))
        elif self.whitening is not None:
            self._set(whitening=_checks.as_real("whitening", self.whitening, ndim=2))
            _checks.finite("whitening", self.whitening)
        if self.correlation is not None:
            self._set(correlation=_checks.as_real("correlation", self.correlation, ndim=0))
            _checks.non_negative("correlation", self.correlation)
        if self.mean is not None:
            self._set(mean=_checks.as_inexact("mean", self.mean))
        if self.estimated is False:
            self._set(estimated=None)
        self._set(log=bool(self.log), robust=bool(self.robust), margin=_checked_margin(self.margin))

    def with_model_error(self, errors: ArrayLike) -> Self:
        """This noise plus the error of an approximate forward model (Kaipio and Somersalo 2007).

        Draw models from the prior, in finer detail than the fit has. `errors[count, *data]` is
        the accurate prediction of each, less that of its coarse version; with `log`, of their
        logarithms. Their mean and covariance are added to the noise. If the draws are too few to
        span the errors, what a left-out draw has outside the span of the rest is added as white
        noise.
        """
        errors = _checks.as_inexact("errors", errors)
        _checks.finite("errors", errors)
        if errors.ndim < 2 or len(errors) < 2:
            raise ValueError(f"errors needs two draws or more on a first axis, not {errors.shape}.")
        if self.std is None or callable(self.std) or self.estimated is not None:
            raise ValueError("with_model_error needs a known std, to be added to the errors.")
        if self.model_error is not None:
            raise ValueError("This noise has a model error already. Simulate the sum of the two.")
        std = _checks.broadcast("std", self.std, errors.shape)
        mean = errors.mean(axis=0)
        draws = jax.vmap(self._whiten)((errors - mean[None]) / std).reshape(len(errors), -1)
        return self.replace(
            mean=mean if self.mean is None else mean + jnp.broadcast_to(self.mean, mean.shape),
            model_error=_low_rank_whitening(draws),
        )

    def rows(self, predicted: Values, observed: Values) -> Rows:
        """The errors in standard deviations."""
        return self._whiten(self._errors(predicted, observed))

    def _std(self, predicted: Values) -> Float[Array, "*data"]:
        std = self.std(predicted) if callable(self.std) else 1.0 if self.std is None else self.std
        return _checks.broadcast("std", jnp.asarray(std, predicted.real.dtype), predicted.shape)

    def _errors(self, predicted: Values, observed: Values) -> Values:
        std = self._std(predicted)
        absent = std == jnp.inf
        observed = jnp.where(absent, 1, observed)
        errors = jnp.log(predicted / observed) if self.log else predicted - observed
        if self.mean is not None:
            errors += _checks.broadcast("mean", self.mean, errors.shape).astype(errors.dtype)
        return jnp.where(absent, 0, errors / jnp.where(absent, 1, std))

    def _whiten(self, errors: Values) -> Rows:
        dtype = errors.real.dtype
        if self.correlation is not None:
            errors = decorrelate(errors, 1.0, self.correlation.astype(dtype))
        if callable(self.whitening):
            errors = self.whitening(errors)
        elif self.whitening is not None:
            if self.whitening.shape[1] != errors.size:
                raise ValueError(
                    f"whitening has shape {self.whitening.shape}, but there are {errors.size} data."
                )
            shape = errors.shape if len(self.whitening) == errors.size else -1
            errors = (self.whitening.astype(dtype) @ errors.ravel()).reshape(shape)
        rows = jnp.stack([errors.real, errors.imag]) if jnp.iscomplexobj(errors) else errors
        if self.model_error is None:
            return rows
        gain, left, right = (part.astype(dtype) for part in self.model_error)
        return gain * (rows - ((right @ rows.ravel()) @ left).reshape(rows.shape))

    def _normaliser(self, predicted: Values, observed: Values) -> Float[Array, " rows"]:
        """A row whose square is ln det of the covariance, where the prediction changes that."""
        if not callable(self.std):
            return jnp.zeros(0, predicted.real.dtype)
        std = self._std(predicted)
        # Logarithms are taken above the rounding of the data, which keeps the sum positive.
        least = jnp.finfo(std.dtype).eps * self._size(observed)
        logs = jnp.log(jnp.where(jnp.isfinite(std), jnp.maximum(std / least, np.e), np.e))
        return jnp.sqrt((4 if jnp.iscomplexobj(observed) else 2) * logs.sum())[None]

    def _size(self, observed: Values) -> Float[Array, ""]:
        """The rms of the data, in the units of their errors."""
        squares = jnp.where(self._present(observed), jnp.abs(observed) ** 2, 0)
        size = jax.lax.stop_gradient(jnp.sqrt(squares.mean()))
        return jnp.ones_like(size) if self.log else jnp.where(size > 0, size, 1)

    def _present(self, observed: Values) -> Bool[Array, "*data"]:
        return self._std(observed) != jnp.inf

    @property
    def _independent(self) -> bool:
        return self.whitening is None and self.correlation is None and self.model_error is None

    @property
    def _is_estimated(self) -> Any:
        """None if the level is certain to be known."""
        return True if self.std is None else self.estimated

    def _is_physical(self, observed: Values) -> Bool[Array, ""]:
        physical = (self._std(observed) > 0).all() & (self.margin >= 1)
        return physical if self.correlation is None else physical & (self.correlation >= 0)


@dataclasses.dataclass(frozen=True)
class StudentT(Gaussian):
    """Errors with heavy tails, so that a blunder has little pull.

    With e = (predicted − observed) / std and ν degrees of freedom, the square of a row is
    (ν + 1) ln(1 + e² / ν). The cost is not convex, and may have several minima.

    Attributes:
        std: The scale of the errors. The other attributes are those of `Gaussian`.
        degrees: ν. 1 is Cauchy's distribution, and the Gaussian is the limit of many.
    """

    degrees: Any = dataclasses.field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_estimated is not None or self.robust:
            raise ValueError("StudentT needs a known std, and is robust by itself.")
        self._set(degrees=_checks.positive_number("degrees", self.degrees))

    def rows(self, predicted: Values, observed: Values) -> Rows:
        """Signed roots of twice the negative log-likelihood."""
        errors = super().rows(predicted, observed)
        degrees = self.degrees.astype(errors.dtype)
        return errors * jnp.sqrt((degrees + 1) / degrees * log1p_ratio(errors**2 / degrees))

    def _is_physical(self, observed: Values) -> Bool[Array, ""]:
        return super()._is_physical(observed) & all_positive(self.degrees)


def log1p_ratio(u: Array) -> Array:
    """ln(1 + u) / u, with its derivatives at zero."""
    small = u < jnp.finfo(u.dtype).eps ** 0.25
    safe = jnp.where(small, 1, u)
    return jnp.where(small, 1 - u * (1 / 2 - u * (1 / 3 - u / 4)), jnp.log1p(safe) / safe)


def decorrelate(series: Array, gaps: ArrayLike, length: Array) -> Array:
    """Whiten series whose correlation along the last axis is exp(−distance / length).

    That process is Markov, so each row is what a sample adds to the one before it.
    """
    shape = series[..., 1:].shape
    rate = jnp.broadcast_to(gaps / jnp.where(length > 0, length, 1), shape)
    memory = jnp.where(length > 0, jnp.exp(-rate), 0)
    fresh = jnp.where(length > 0, jnp.sqrt(-jnp.expm1(-2 * rate)), 1)
    innovations = (series[..., 1:] - memory * series[..., :-1]) / fresh
    return jnp.concatenate([series[..., :1], innovations], axis=-1)


def _low_rank_whitening(draws: Float[Array, "count rows"]) -> tuple[Array, Array, Array]:
    """`(gain, A, B)`, for which gain · (I − AᵀB) whitens white noise plus errors like `draws`."""
    count, size = draws.shape
    spread = draws / (count - 1) ** 0.5
    gain = jnp.ones((), draws.dtype)
    if count <= size:
        # 1 / (G⁻¹)ᵢᵢ is the squared distance of draw i from the plane through all the others.
        differences = draws[1:] - draws[:1]
        gram = differences @ differences.T
        ridge = jnp.finfo(draws.dtype).eps * (1 + jnp.trace(gram))
        inverse = _linalg.whitening(gram + ridge * jnp.eye(count - 1, dtype=draws.dtype))
        gain = jax.lax.rsqrt(1 + jnp.mean(1 / jnp.sum(inverse**2, axis=0)) / (size - count + 2))
    # The square-root form of Woodbury's identity.
    spread, identity = gain * spread, jnp.eye(count, dtype=draws.dtype)
    factor = _linalg.cholesky(identity + spread @ spread.T)
    left = _linalg.solve_triangular(factor + identity, spread, lower=True)
    return gain, left, _linalg.solve_triangular(factor, spread, lower=True)


def _checked_std(std: Any) -> Array:
    std = _checks.as_real("std", std)
    _checks.require("std", std, lambda x: x > 0, "positive")
    return std


def _checked_margin(margin: Any) -> Any:
    # A plain number stays one, so that the default noise makes no array on import.
    _checks.require("margin", margin, lambda x: (x >= 1) & (x.ndim == 0), "one number, 1 or more")
    return margin
