"""What the declared doubts of the source and the top do to a stripped profile.

Their effect is far from linear where the step is poorly conditioned, and a wrong speed sets the
responses out of step. So the descent is repeated, one std to either side of each doubt.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core._doubts import Doubts, quadrature
from jaxinv.elastic._medium import MAX_SPEED_RATIO, Material
from jaxinv.elastic._stripping import _update
from jaxinv.elastic._stripping._record import Traces
from jaxinv.elastic._stripping._strip import Descent


def with_spread(
    descend: Callable[[Traces, Material], Descent], traces: Traces, top: Material, doubts: Doubts
) -> tuple[Descent, Float[Array, "3 layers"]]:
    """The descent as stated, and the variance of its vp, vs and density, in its own units."""
    sizes = [doubts.wavelet_std, doubts.phase_std, *[doubts.top_std] * 3]
    declared = [size is not None for size in sizes]
    if not any(declared):
        found = descend(traces, top)
        return found, jnp.zeros_like(found.unknowns)

    def varied(change: Float[Array, "5"]) -> tuple[Descent, Array]:
        angle, factors = jnp.radians(change[1]), jnp.exp(change[2:])
        rotated = traces
        if doubts.phase_std is not None:
            rotated = jnp.cos(angle) * traces + jnp.sin(angle) * quadrature(traces)
        vp, vs, density = jnp.stack(top) * factors
        other = Material(vp, jnp.minimum(vs, MAX_SPEED_RATIO * vp), density)
        found = descend(jnp.exp(change[0]) * rotated, other)
        units = jnp.stack([factors[0], factors[0], factors[2]])
        return found, jnp.stack(_update.to_material(found.unknowns)) * units[:, None]

    each = np.eye(len(sizes), dtype=traces.dtype)[declared]
    signs = np.concatenate([0 * each[:1], each, -each])
    steps = jnp.asarray([0 if size is None else size for size in sizes], traces.dtype)
    descents, materials = jax.lax.map(varied, signs * steps[None])
    variance = jnp.sum((materials[1:] - materials[:1]) ** 2, axis=0) / 2
    return jax.tree.map(lambda leaf: leaf[0], descents), variance
