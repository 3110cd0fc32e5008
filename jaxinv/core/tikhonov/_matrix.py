"""Tikhonov solutions from one factorisation of a matrix.

The generalised SVD gives a basis X with AX = U·diag(c) and XᴴLᴴLX = diag(s²), in which each
coefficient of the solution is c·Uᴴb / (c² + α·s²). Without L it is the plain SVD.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxinv.core import _linalg
from jaxinv.core.tikhonov._family import Family, Solution, squared_norm

Matrix = Inexact[Array, "rows n"]


class Factors(NamedTuple):
    left: Inexact[Array, "m k"]  # U
    basis: Inexact[Array, "n k"]  # X
    gain: Float[Array, " k"]  # c
    cost: Float[Array, " k"]  # s², zero in the null space of L
    whitening: Array | None  # spans what X spans and what A does not see; None for the identity
    balance: Array  # L was multiplied by this to be as large as A
    complete: Bool[Array, ""]  # A and L have no common null space


def factor(matrix: Matrix, roughness: Matrix | None) -> Factors:
    """The factors are constants: the SVD has no derivative where singular values meet."""
    matrix, roughness = jax.lax.stop_gradient((matrix, roughness))
    rows, unknowns = matrix.shape
    rounding = 4 * max(matrix.shape) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)
    if roughness is None:
        left, gain, right = _linalg.svd(matrix)
        gain = jnp.where(gain > rounding * gain[0], gain, 0)
        ones = jnp.ones_like(gain)
        return Factors(left, right.conj().T, gain, ones, None, ones[0], jnp.bool_(True))

    balance = jnp.max(jnp.abs(matrix)) / jnp.max(jnp.abs(roughness))
    balance = jnp.where(jnp.isfinite(balance) & (balance > 0), balance, 1)
    stack = jnp.concatenate([matrix, balance * roughness])
    frame, singular, right = _linalg.svd(stack)
    kept = singular > rounding * singular[0]
    frame = frame * kept[None]
    whitening = jnp.where(kept[None], right.conj().T / singular[None], 0)
    left, gain, turn = _linalg.svd(frame[:rows])
    turn = turn.conj().T
    # c² + s² = 1 here, but a small s must be measured, not found by subtraction.
    cost = jnp.where(gain < 0.7, 1 - gain**2, squared_norm(frame[rows:] @ turn, axis=0))
    basis = whitening @ turn
    blur = rounding * singular[0] * jnp.sqrt(squared_norm(basis, axis=0))
    gain = jnp.where(gain > jnp.maximum(blur, rounding), gain, 0)
    cost = jnp.where(cost > blur**2, cost, 0) / balance**2
    return Factors(left, basis, gain, cost, whitening, balance, jnp.sum(kept) == unknowns)


def family(matrix: Matrix, roughness: Matrix | None, factors: Factors) -> Family:
    def roughen(x: Array) -> Array:
        return x if roughness is None else roughness @ x

    def roughen_adjoint(rough: Array) -> Array:
        return rough if roughness is None else rough @ roughness.conj()

    def solve(alpha: Array, data: Array, force: Array | None) -> Solution:
        # As one Hermitian system in (b − Ax, x), every derivative is another use of the factors.
        # The two are one vector because JAX cannot transpose a solve with an unused output.
        def system(pair: Array) -> Array:
            residual, x = jnp.split(pair, [len(data)])
            slope = residual @ matrix.conj() - alpha * roughen_adjoint(roughen(x))
            return jnp.concatenate([residual + matrix @ x, slope])

        def invert(_: object, pair: Array) -> Array:
            return jnp.concatenate(_invert(factors, alpha, *jnp.split(pair, [len(data)])))

        def invert_transposed(_: object, pair: Array) -> Array:
            return invert(None, pair.conj()).conj()

        force = jnp.zeros_like(matrix[0]) if force is None else force
        right = jnp.concatenate([data, force])
        pair = jax.lax.custom_linear_solve(system, right, invert, invert_transposed)
        residual, x = jnp.split(pair, [len(data)])
        return Solution(x, residual, jnp.bool_(True), {})

    def spare(alpha: Array) -> Array:
        # To first order a trace feels only the diagonal of a perturbation.
        gain = _moving(factors.gain**2, squared_norm(matrix @ factors.basis, axis=0))
        cost = alpha * _moving(factors.cost, squared_norm(roughen(factors.basis), axis=0))
        return len(matrix) - gain.size + jnp.sum(_ratio(cost, gain + cost, otherwise=1))

    def span() -> tuple[Array, Array]:
        corners = _ratio(factors.gain**2, factors.cost)
        greatest = jnp.where(corners.max() > 0, corners.max(), 1)
        least = jnp.min(jnp.where(corners > 0, corners, greatest))
        precision = jnp.finfo(least.dtype)
        rounding = precision.eps * factors.balance * factors.gain[0]
        lowest = jnp.maximum(precision.eps * least, rounding**2)
        return jnp.maximum(lowest, precision.tiny / precision.eps), 1e4 * greatest

    return Family(solve, roughen, roughen_adjoint, spare, span, grid=160, patience=jnp.inf)


def _invert(factors: Factors, alpha: Array, data: Array, force: Array) -> tuple[Array, Array]:
    left, basis, gain = factors.left, factors.basis, factors.gain
    seen, pushed = data @ left.conj(), force @ basis.conj()
    cost = alpha * factors.cost
    stiffness = gain**2 + cost
    x = basis @ _ratio(gain * seen - pushed, stiffness)
    residual = left @ _ratio(cost * seen + gain * pushed, stiffness, otherwise=seen)
    if len(left) > gain.size:
        residual += data - left @ seen
    if len(basis) > gain.size:
        if (whitening := factors.whitening) is not None:
            force = whitening @ (force @ whitening.conj())
        x -= _ratio(force - basis @ pushed, alpha / factors.balance**2)
    return residual, x


def is_determined(factors: Factors, alpha: Array) -> Bool[Array, ""]:
    full_rank = jnp.sum(factors.gain > 0) == len(factors.basis)
    return factors.complete & ((alpha > 0) | full_rank)


def amplification(factors: Factors, alpha: Array) -> Float[Array, " n"]:
    """The standard deviation of each unknown, for data with unit noise."""
    filters = _ratio(factors.gain, factors.gain**2 + alpha * factors.cost)
    return jnp.sqrt(squared_norm(factors.basis * filters[None], axis=1))


def diagnostics(factors: Factors, alpha: Array) -> dict[str, Array]:
    stiffness = factors.gain**2 + alpha * factors.cost
    softest = stiffness.min()
    if len(factors.basis) > stiffness.size:
        softest = jnp.minimum(softest, alpha / factors.balance**2)
    return {
        "resolved": jnp.sum(_ratio(factors.gain**2, stiffness)),
        "condition": jnp.sqrt(_ratio(stiffness.max(), softest, otherwise=jnp.inf)),
    }


def _ratio(top: Array, bottom: Array, otherwise: Array | float = 0) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


@jax.custom_jvp
def _moving(value: Array, estimate: Array) -> Array:
    """`value`, with the derivative of `estimate`."""
    return value


_moving.defjvp(lambda primals, tangents: (_moving(*primals), tangents[1]))
