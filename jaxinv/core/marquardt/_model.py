"""The Marquardt loop for a fit that brings its own local model of a scalar cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxinv.core import _flat
from jaxinv.core._flat import Vector
from jaxinv.core.marquardt._loop import search
from jaxinv.core.marquardt._problem import Options, Problem


class Minimum(NamedTuple):
    x: Vector
    cost: Array
    damping: Array  # to start a neighbouring problem with
    steps: Array
    converged: Array
    finite: Array  # false if the cost at the start was not finite


def minimise(
    cost: Callable[[Vector], Array],
    propose: Callable[[Vector, Array], tuple[Vector, Array]],
    start: Vector,
    *,
    damping: ArrayLike,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    damping_factor: ArrayLike = 5.0,
) -> Minimum:
    """Minimise a cost that is not negative. The answer has no derivative; see `core._implicit`.

    `propose(x, damping)` returns a step and the fall in cost that it predicts. The search ends
    when that fall is less than `tolerance` times the cost.
    """
    damping, tolerance, damping_factor = (
        jnp.asarray(number, start.dtype) for number in (damping, tolerance, damping_factor)
    )
    options = Options(
        bounds=None,
        scale=None,
        noise=None,
        tolerance=jnp.sqrt(tolerance),
        max_steps=jnp.asarray(max_steps),
        cg_steps=jnp.int32(0),
        penalty=None,
        damping=damping,
        damping_factor=damping_factor,
        gradient_tolerance=None,
        max_cost=None,
        method="model",
        schedule="trust",
    )
    problem = Problem(
        _flat.hoist(cost, start),
        None,
        None,
        _flat.hoist(lambda pair: propose(*pair), (start, damping)),
    )
    end = search(*jax.lax.stop_gradient((problem, options, start)))
    return Minimum(
        end.point.x, end.point.cost, 1 / end.radius, end.steps, end.converged, end.finite
    )
