"""2×2 matrices of wave amplitudes, written out by component.

On a CPU this runs and compiles several times faster than batched `matmul` and `solve`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    """Entries in row order. Each is named for the incident wave, then the scattered one."""

    pp: Any
    sp: Any
    ps: Any
    ss: Any

    @staticmethod
    def unstack(array: Inexact[Array, "slowness 2 2 ..."]) -> "Matrix":
        return Matrix(array[:, 0, 0], array[:, 0, 1], array[:, 1, 0], array[:, 1, 1])

    def stack(self, axis: int) -> Array:
        """An array with the scattered wave along `axis` and the incident wave along the next."""
        pp, sp, ps, ss = jnp.broadcast_arrays(self.pp, self.sp, self.ps, self.ss)
        return jnp.stack([jnp.stack([pp, sp], axis), jnp.stack([ps, ss], axis)], axis)

    def distinct(self) -> Array:
        """PP, PS and SS along the second axis."""
        return jnp.stack([self.pp, self.ps, self.ss], axis=1)

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix(
            self.pp + other.pp, self.sp + other.sp, self.ps + other.ps, self.ss + other.ss
        )

    def __sub__(self, other: "Matrix") -> "Matrix":
        return Matrix(
            self.pp - other.pp, self.sp - other.sp, self.ps - other.ps, self.ss - other.ss
        )

    def __mul__(self, factor: Any) -> "Matrix":
        return Matrix(self.pp * factor, self.sp * factor, self.ps * factor, self.ss * factor)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return Matrix(
            self.pp * other.pp + self.sp * other.ps,
            self.pp * other.sp + self.sp * other.ss,
            self.ps * other.pp + self.ss * other.ps,
            self.ps * other.sp + self.ss * other.ss,
        )

    def transpose(self) -> "Matrix":
        return Matrix(self.pp, self.ps, self.sp, self.ss)

    def determinant(self) -> Array:
        return self.pp * self.ss - self.sp * self.ps

    def adjugate(self) -> "Matrix":
        return Matrix(self.ss, -self.sp, -self.ps, self.pp)

    def inverse(self) -> "Matrix":
        return self.adjugate() * reciprocal(self.determinant())

    def symmetric(self) -> "Matrix":
        converted = (self.ps + self.sp) * 0.5
        return Matrix(self.pp, converted, converted, self.ss)

    def apply(self, p_wave: Any, s_wave: Any) -> tuple[Array, Array]:
        return self.pp * p_wave + self.sp * s_wave, self.ps * p_wave + self.ss * s_wave

    def scale_both(self, p_wave: Any, s_wave: Any) -> "Matrix":
        """E M E, with E = diag(p_wave, s_wave)."""
        both = p_wave * s_wave
        return Matrix(self.pp * p_wave**2, self.sp * both, self.ps * both, self.ss * s_wave**2)


IDENTITY = Matrix(1.0, 0.0, 0.0, 1.0)


def reverberate(reflection: Matrix, ceiling: Matrix) -> Matrix:
    """R (I − C R)⁻¹: a reflection R with all its multiples under C. Both are symmetric."""
    determinant = reflection.determinant()
    trace = ceiling.pp * reflection.pp + 2 * ceiling.ps * reflection.ps + ceiling.ss * reflection.ss
    gain = reciprocal(1 - trace + ceiling.determinant() * determinant)
    return (reflection - ceiling.adjugate() * determinant) * gain


def reciprocal(value: Array) -> Array:
    """For values of order one. XLA's guarded complex division is slow to compile and to run."""
    if not jnp.iscomplexobj(value):
        return 1 / value
    return value.conj() * (1 / (value.real**2 + value.imag**2))
