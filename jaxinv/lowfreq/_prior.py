"""`fitting.ScaledByMisfit` on plain rows, for the searches that run from many starts."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def with_prior(
    residual: Float[Array, "..."], deviations: Float[Array, "..."]
) -> Float[Array, "rows"]:
    """The residual, then the deviations from a prior (in its standard deviations) times its rms.

    To first order this is the posterior mode for an unknown noise level.
    """
    floor = float(jnp.finfo(residual.dtype).eps) ** 2
    rms = jnp.sqrt(jnp.mean(residual**2) + floor)
    return jnp.concatenate([residual.ravel(), rms * deviations.ravel()])
