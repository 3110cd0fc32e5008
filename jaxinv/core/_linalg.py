"""Dense linear algebra that cannot hang under `vmap`. Use it in place of `jnp.linalg`.

On a CPU, jaxlib 0.10 and 0.11 spread a large batch of matrices over XLA's thread pool, and block
one of the pool's own threads until they are done. As many such calls at once as there are threads
wait for ever: two suffice on two cores. So there each call gets a batch too small to be spread.
On later versions these are JAX's own functions. Every one takes one matrix.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Inexact

from jaxinv.core._rows import Shapes, by_rows

Square = Inexact[Array, "n n"]
Matrix = Inexact[Array, "m n"]
Columns = Inexact[Array, "n *columns"]

# Half the operations from which jaxlib uses the pool, since `by_rows` may double a chunk.
_WORK = 100_000
_CAN_HANG = jax.__version_info__ < (0, 12, 1)  # seen on 0.10.2 and 0.11.0, and gone in 0.12.1


def solve(matrix: Square, right: Columns) -> Columns:
    return _divide(jnp.linalg.solve, matrix, right, work=len(matrix) * max(matrix.size, right.size))


def solve_triangular(matrix: Square, right: Columns, *, lower: bool = False) -> Columns:
    def substitute(matrix: Square, right: Columns) -> Columns:
        return jax.scipy.linalg.solve_triangular(matrix, right, lower=lower)

    return _divide(substitute, matrix, right, work=len(matrix) * right.size)


def block_diag(*blocks: Inexact[Array, "..."]) -> Matrix:
    """The matrix with these numbers or matrices on its diagonal."""
    return jax.scipy.linalg.block_diag(*blocks)


def cholesky_solve(factor: Square, right: Columns) -> Columns:
    """Solve with the matrix whose `cholesky` is `factor`."""

    def substitute(factor: Square, right: Columns) -> Columns:
        return jax.scipy.linalg.cho_solve((factor, True), right)

    return _divide(substitute, factor, right, work=len(factor) * right.size)


def solve_tridiagonal(below: Array, diagonal: Array, above: Array, right: Array) -> Array:
    """All four are vectors of one length, with below[0] = above[-1] = 0."""

    def eliminate(right: Array, below: Array, diagonal: Array, above: Array) -> list[Array]:
        return [jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]]

    arrays = (right, below, diagonal, above)
    return _apply(eliminate, arrays, (right.shape,), work=10 * right.size)[0]


def inverse(matrix: Square) -> Square:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def cholesky(matrix: Square) -> Square:
    """The lower factor."""
    return _factor(lambda x: [jnp.linalg.cholesky(x)], matrix, (matrix.shape,), passes=1)[0]


def whitening(matrix: Square) -> Square:
    """The inverse W of the lower factor, so that WᴴW is the inverse of `matrix`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(cholesky(matrix), identity, lower=True)


def qr(matrix: Matrix) -> Sequence[Array]:
    (rows, columns), rank = matrix.shape, min(matrix.shape)
    return _factor(jnp.linalg.qr, matrix, ((rows, rank), (rank, columns)), passes=2)


def triangle(matrix: Matrix) -> Inexact[Array, "rank n"]:
    """R of the QR factorisation, without the cost of Q."""
    shape = (min(matrix.shape), matrix.shape[1])
    return _factor(lambda x: [jnp.linalg.qr(x, mode="r")], matrix, (shape,), passes=2)[0]


def svd(matrix: Matrix) -> tuple[Inexact[Array, "m rank"], Float[Array, " rank"], Array]:
    """The thin factors."""
    (rows, columns), rank = matrix.shape, min(matrix.shape)
    shapes = ((rows, rank), (rank,), (rank, columns))
    left, singular, right = _factor(
        lambda x: list(jnp.linalg.svd(x, full_matrices=False)), matrix, shapes, passes=12
    )
    return left, singular.real, right


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    shapes = (matrix.shape[:1], matrix.shape)
    values, vectors = _factor(jnp.linalg.eigh, matrix, shapes, passes=6)
    return values.real, vectors


def _factor(
    function: Callable[[Matrix], Sequence[Array]], matrix: Matrix, shapes: Shapes, passes: int
) -> Sequence[Array]:
    return _apply(function, [matrix], shapes, work=passes * matrix.size * min(matrix.shape))


def _divide(
    function: Callable[[Square, Columns], Columns], matrix: Square, right: Columns, work: int
) -> Columns:
    # The answer takes its type from the first array, so that gets the dtype and devices of both.
    right = right + jnp.zeros_like(matrix[0, 0])
    arrays = (right, matrix.astype(right.dtype))
    return _apply(lambda right, matrix: [function(matrix, right)], arrays, (right.shape,), work)[0]


def _apply(
    function: Callable[..., Sequence[Array]], arrays: Sequence[Array], shapes: Shapes, work: int
) -> Sequence[Array]:
    dtype = arrays[0].dtype
    if not _CAN_HANG:
        return [output.astype(dtype) for output in function(*arrays)]
    work *= 3 if jnp.issubdtype(dtype, jnp.complexfloating) else 1

    def each(*rows: Array) -> list[Array]:
        return [output.astype(dtype) for output in jax.vmap(function)(*rows)]

    rows = (array[None] for array in arrays)
    outputs = by_rows(each, *rows, shapes=shapes, chunk=max(1, _WORK // max(work, 1)))
    return [output[0] for output in outputs]
