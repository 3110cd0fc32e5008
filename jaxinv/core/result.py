"""What every inverse and every fit returns."""

import dataclasses
import enum
import operator
import warnings
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxinv.core._export import serialisable

__all__ = ["InversionError", "InversionWarning", "Result", "Status"]

Value = TypeVar("Value")


class InversionError(RuntimeError):
    """Raised by `Result.check` when some batch element failed."""


class InversionWarning(RuntimeWarning):
    """Issued outside `jit` and `vmap` when some batch element failed."""


class Status(enum.IntEnum):
    """Whether a method did its job. `Result.valid` says which numbers the data support."""

    OK = 0
    NON_FINITE = 1
    NOT_PHYSICAL = 2
    BREAKDOWN = 3
    PRECISION_LOST = 4
    NOT_CONVERGED = 5
    INFEASIBLE = 6
    UNDETERMINED = 7
    POOR_FIT = 8
    TURNING_POINT = 9
    INSEPARABLE = 10
    RECORD_TOO_SHORT = 11
    CAUSTIC = 12
    UNSTABLE = 13

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # An entry of `Result.status` has no hash, and from Python 3.13 an enum asks for one.
        return cls(operator.index(value)) if isinstance(value, jax.Array | np.ndarray) else None

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Success.",
    Status.NON_FINITE: "The input holds NaN or infinity. Repair or cut those samples.",
    Status.NOT_PHYSICAL: (
        "An input is not physical, such as a speed or an impedance that is not positive. "
        "Call the function outside jit and vmap to have the argument named."
    ),
    Status.BREAKDOWN: (
        "Stripping met a reflection of magnitude 1 or more, so no medium explains the data below "
        "it. Check their scale and the surface condition; noisy or band-limited data need a fit."
    ),
    Status.PRECISION_LOST: (
        "Rounding errors have taken too many digits. Use float64 "
        "(jax.config.update('jax_enable_x64', True)), fewer layers or a shorter record."
    ),
    Status.NOT_CONVERGED: "The iteration did not converge. Allow more steps or start closer.",
    Status.INFEASIBLE: "The answer violates a constraint. Check that all can hold at once.",
    Status.UNDETERMINED: (
        "The data do not determine the unknowns. Use fewer unknowns, more data or a prior."
    ),
    Status.POOR_FIT: (
        "The best model misses the data by far more than the stated noise. "
        "Check the noise level and the units, or allow a richer model."
    ),
    Status.TURNING_POINT: (
        "The waves turn back above the depth asked for. Use smaller slownesses to see deeper."
    ),
    Status.INSEPARABLE: (
        "These angles or frequencies cannot tell the parameters apart. Spread them more widely."
    ),
    Status.RECORD_TOO_SHORT: (
        "The data end before the depth asked for. Record for longer, or ask for fewer layers."
    ),
    Status.CAUSTIC: "Rays cross, so the wavefront cannot be followed further. Go on with a fit.",
    Status.UNSTABLE: (
        "Marching in depth became unstable. State the noise level, or filter more strongly."
    ),
}


@serialisable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result(Generic[Value]):
    """A recovered quantity, with how far it can be trusted. It is a pytree.

    A failure never raises and never touches other batch elements. What lies above it is kept;
    below it, values are finite and `valid` is false.

    Attributes:
        value: What was recovered.
        status: A `Status` code for each batch element.
        valid: Whether each sample, layer or parameter can be trusted.
        std: One standard deviation, shaped as `value`, or None.
        stats: Diagnostics by name, such as `misfit`, `steps` and `condition`.
    """

    value: Value
    status: Int[Array, "*batch"]
    valid: Any
    std: Value | None = None
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each batch element succeeded."""
        return self.status == Status.OK.value

    def check(self) -> "Result[Value]":
        """Return this result, or raise `InversionError` with the cause and the remedy."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("check() needs concrete values: call it outside jit and vmap.")
        if failures := _describe_failures(self.status):
            raise InversionError(failures)
        return self


def _describe_failures(status: Int[Array, "*batch"]) -> str:
    codes = np.asarray(status)
    lines = []
    for code in np.unique(codes[codes != Status.OK]):
        failure = Status(code)
        where = ""
        if codes.ndim:
            failed = np.argwhere(codes == code)
            where = f" in {len(failed)} of {codes.size} elements, first at {failed[0].tolist()}"
        lines.append(f"{failure.name}{where}: {failure.message}")
    return "\n".join(lines)


def _warn_if_failed(result: Result[Any]) -> None:
    if isinstance(result.status, jax.core.Tracer):
        return
    if isinstance(result.status, jax.Array) and not result.status.is_fully_addressable:
        return
    if failures := _describe_failures(result.status):
        # Skip this frame, `report` and the public function, to point at the user's line.
        warnings.warn(failures, InversionWarning, stacklevel=4)
