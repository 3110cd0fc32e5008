"""What a fit of a few uniform layers makes of beds within them that it does not model.

The beds are taken for a random profile in which the data are linear. Each strength that they may
have then has a marginal likelihood, by which their effects are averaged (MacKay 1992).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core import _linalg

# Columns whose outer products add up to a second moment: independent parts, and last the mean.
Beds = Float[Array, "beds beds+1"]
Absorbed = Float[Array, "unknowns beds+1"]


def expected(
    squares: Callable[[Beds, Absorbed], Array],
    by_unknowns: Float[Array, "rows unknowns"],
    by_beds: Float[Array, "rows beds"],
    residual: Float[Array, " rows"],
    strengths: Float[Array, " strengths"],
) -> Array:
    """The mean of `squares(beds, absorbed)`, where `absorbed` is how the beds move the unknowns.

    The rows are in standard deviations. Before the data, all `strengths` are equally likely, the
    beds are independent with that spread, and the unknowns are known to about 1.
    """
    count, beds = by_unknowns.shape[1], by_beds.shape[1]
    identity = jnp.eye(count + beds + 1, dtype=residual.dtype)

    def given(strength: Array) -> tuple[Array, Array]:
        system = jnp.column_stack([by_unknowns, strength * by_beds, residual])
        factor = _linalg.triangle(jnp.vstack([system, identity]))
        of_unknowns, of_beds = factor[:count], factor[count:-1, count:]
        root = _linalg.solve_triangular(of_beds[:, :-1], identity[:beds, :beds])
        draws = jnp.column_stack([root, root @ of_beds[:, -1]])
        absorbed = _linalg.solve_triangular(
            of_unknowns[:, :count], of_unknowns[:, count:-1] @ draws
        )
        evidence = -(factor[-1, -1] ** 2) / 2 - jnp.log(jnp.abs(jnp.diag(factor)[:-1])).sum()
        return evidence, squares(strength * draws, absorbed)

    evidence, found = jax.lax.map(given, strengths)
    return jnp.tensordot(jax.nn.softmax(evidence), found, 1)
