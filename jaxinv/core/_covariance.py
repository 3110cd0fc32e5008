"""The covariance (JᵀJ)⁺ of a least-squares solution, from the SVD of its Jacobian J."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import _linalg

Jacobian = Float[Array, "m n"]


class Root(NamedTuple):
    root: Float[Array, "n n"]  # root @ root.T = (JᵀJ)⁺
    determined: Bool[Array, " n"]  # the unknown has no part in the null space of J
    rank: Int[Array, ""]
    condition: Float[Array, ""]  # of J with unit columns


def root(jacobian: Jacobian) -> Root:
    """A square root of the covariance. `root @ root.T` and `condition` are differentiable.

    Any rotation of a root is another, and its derivative is the one that does not rotate. That
    stays finite where singular values meet, which the derivative of the SVD does not.
    """
    return following(jacobian, *decompose(jacobian))


def decompose(jacobian: Jacobian) -> tuple[Root, Float[Array, "2 n"]]:
    """`root` without a derivative, and the first and last right singular vectors."""
    jacobian = jax.lax.stop_gradient(jacobian)
    rows, unknowns = jacobian.shape
    norms = _column_norms(jacobian)
    padded = jnp.pad(jacobian / norms[None], ((0, max(unknowns - rows, 0)), (0, 0)))
    _, singular, directions = _linalg.svd(padded)
    kept = singular > rank_tolerance(norms)
    unseen = jnp.sum(jnp.where(kept[:, None], 0, directions**2), axis=0)
    found = Root(
        root=(jnp.where(kept[:, None], directions / singular[:, None], 0) / norms[None]).T,
        determined=unseen < jnp.finfo(norms.dtype).eps ** 0.5,
        rank=jnp.sum(kept, dtype=jnp.int32),
        condition=jnp.where(singular[0] > 0, singular[0], 1) / singular[-1],
    )
    return found, jnp.stack([directions[0], directions[-1]])


def following(jacobian: Jacobian, found: Root, extremes: Float[Array, "2 n"]) -> Root:
    """What `decompose` found for a matrix with the same JᵀJ, with a derivative by `jacobian`."""
    full_rank = found.rank == jacobian.shape[1]
    condition = _condition(jacobian, found.condition, extremes, full_rank)
    return found._replace(root=_root(jacobian, found.root), condition=condition)


def rank_tolerance(x: Float[Array, " n"]) -> float:
    """Singular values below this are rounding, in a Jacobian by `x` with unit columns."""
    return 8 * x.size**0.5 * float(jnp.finfo(x.dtype).eps)


def safe_sqrt(square: Array) -> Array:
    """The square root, with a zero derivative at zero and at infinity."""
    regular = (square > 0) & jnp.isfinite(square)
    constant = jnp.sqrt(jax.lax.stop_gradient(square))
    return jnp.where(regular, jnp.sqrt(jnp.where(regular, square, 1)), constant)


def _column_norms(jacobian: Jacobian) -> Float[Array, " n"]:
    squares = jnp.sum(jacobian**2, axis=0)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


@jax.custom_jvp
def _root(jacobian: Jacobian, root: Array) -> Array:
    return root


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = _root(*primals)
    jacobian, basis = (jnp.where(jnp.isfinite(each), each, 0) for each in (primals[0], root))
    half = (tangents[0] @ basis).T @ (jacobian @ basis)
    return root, -basis @ (half + half.T) / 2


@jax.custom_jvp
def _condition(jacobian: Jacobian, condition: Array, extremes: Array, full_rank: Array) -> Array:
    return condition


@_condition.defjvp
def _condition_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    jacobian, condition, extremes, full_rank = primals
    jacobian, extremes = (jnp.where(full_rank, each, 1) for each in (jacobian, extremes))

    def ratio(jacobian: Jacobian) -> Array:
        # To first order a singular value moves as if its vector stood still.
        images = jacobian / _column_norms(jacobian)[None] @ extremes.T
        greatest, least = jnp.linalg.norm(images, axis=0)
        return greatest / least

    slope = jnp.where(full_rank, jax.grad(ratio)(jacobian), 0)
    return condition, jnp.sum(slope * tangents[0])
