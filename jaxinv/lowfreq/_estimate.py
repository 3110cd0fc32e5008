"""What both fits share: a weak prior that vanishes for exact data, and standard deviations."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core import _linalg


def with_prior(
    residual: Float[Array, "..."], deviations: Float[Array, "..."]
) -> Float[Array, "rows"]:
    """The residual, then the deviations from a prior (in its standard deviations) times its rms.

    To first order this is the posterior mode for an unknown noise level.
    """
    floor = float(jnp.finfo(residual.dtype).eps) ** 2
    rms = jnp.sqrt(jnp.mean(residual**2) + floor)
    return jnp.concatenate([residual.ravel(), rms * deviations.ravel()])


def covariance_root(jacobian: Float[Array, "rows n"]) -> tuple[Float[Array, "n n"], Array]:
    """L with L·Lᵀ = (JᵀJ)⁻¹, and the condition number of J with unit columns.

    The std of a derived quantity with gradient g is ‖g·L‖, free of the cancellation in g·C·gᵀ.
    It is huge, but finite, along directions that J does not see.
    """
    eps = jnp.finfo(jacobian.dtype).eps
    norms = jnp.maximum(jnp.linalg.norm(jacobian, axis=0), eps)
    _, singular, directions = _linalg.svd(jacobian / norms[None])
    singular = jnp.maximum(singular, eps)
    return directions.T / singular[None] / norms[:, None], singular[0] / singular[-1]
