"""What a user may declare to be uncertain, besides the level of the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks
from jaxinv.lateral._basis import along

_SHORTEST = 0.05  # samples; a shorter correlation is white to float32's precision


class Doubts(NamedTuple):
    """The arguments of these names. None means that there is no such error."""

    noise_correlation: Float[Array, ""] | None = None
    wavelet_std: Float[Array, ""] | None = None
    phase_std: Float[Array, ""] | None = None
    top_std: Float[Array, ""] | None = None

    @property
    def declared(self) -> bool:
        return any(doubt is not None for doubt in self)

    @property
    def physical(self) -> Bool[Array, ""]:
        sizes = jnp.array([doubt for doubt in self if doubt is not None])
        return jnp.all(jnp.isfinite(sizes) & (sizes >= 0))

    @property
    def neighbour_correlation(self) -> Float[Array, ""] | float:
        """That of the noise in successive samples."""
        if self.noise_correlation is None:
            return 0.0
        return jnp.exp(-1 / jnp.maximum(self.noise_correlation, _SHORTEST))

    def coloured(self, white: Float[Array, "... time"]) -> Float[Array, "... time"]:
        """White noise, given the correlation exp(−lag / noise_correlation) at the same variance."""
        if self.noise_correlation is None:
            return white
        kept, index = self.neighbour_correlation, np.arange(white.shape[-1], dtype=white.dtype)
        fresh = jnp.where(index == 0, 1, jnp.sqrt(1 - kept**2))
        decay = jnp.tril(jnp.exp(jnp.log(kept) * np.abs(np.subtract.outer(index, index))))
        return along(decay * fresh[None], white, -1)


def checked_doubts(dtype: DTypeLike, **given: Any) -> Doubts:
    sizes = {n: _checks.as_real(n, x, dtype, ndim=0) for n, x in given.items() if x is not None}
    for name, size in sizes.items():
        _checks.non_negative(name, size)
    return Doubts(**sizes)
