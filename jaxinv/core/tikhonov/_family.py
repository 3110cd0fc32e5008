"""What a matrix and a linear function both provide: the solutions for every α."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Solution(NamedTuple):
    x: Array
    residual: Array  # b − Ax
    converged: Array
    stats: dict[str, Any]
    rounded: Any = False  # rounding, and not the number of steps, kept it from converging


class Family(NamedTuple):
    """Minimisers of ‖Ax − b‖² + α‖Lx‖² + 2 Re(wᴴx). All is differentiable but the last three."""

    solve: Callable[[Array, Array, Array | None], Solution]  # of α, b and w
    roughen: Callable[[Array], Array]  # L
    roughen_adjoint: Callable[[Array], Array]
    spare: Callable[[Array], Array]  # of α: the degrees of freedom left in the residual
    span: Callable[[], tuple[Array, Array]]  # the least and greatest α worth trying
    grid: int  # how many α to try
    patience: float  # how many decades to go on below the best α


def squared_norm(array: Array, axis: int | None = None) -> Array:
    return jnp.sum((array * array.conj()).real, axis=axis)
