"""The errors that a user may declare besides the level of the noise, named alike everywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from jaxinv.core import _checks
from jaxinv.core._series import fast_length

Series = Float[Array, "*batch time"]

_SHORTEST = 0.05  # samples; a shorter correlation is white to float32's precision


class Doubts(NamedTuple):
    """None means that there is no such error, and costs nothing."""

    wavelet_std: Float[Array, ""] | None = None  # of the source's log-strength
    phase_std: Float[Array, ""] | None = None  # in degrees
    top_std: Float[Array, ""] | None = None  # of the logarithms of the values at the top
    noise_correlation: Float[Array, ""] | None = None  # in samples

    @property
    def declared(self) -> bool:
        return any(size is not None for size in self)

    @property
    def physical(self) -> Bool[Array, ""]:
        """What `checked_doubts` could not see of traced sizes."""
        sizes = jnp.asarray([0.0, *jax.tree.leaves(self)])
        return jnp.all(jnp.isfinite(sizes) & (sizes >= 0))

    @property
    def neighbour_correlation(self) -> Float[Array, ""] | float:
        """That of the noise in successive samples."""
        if self.noise_correlation is None:
            return 0.0
        return jnp.exp(-1 / jnp.maximum(self.noise_correlation, _SHORTEST))

    def coloured(self, white: Series) -> Series:
        """White noise, given the correlation exp(−lag / noise_correlation) at the same variance."""
        if self.noise_correlation is None:
            return white
        kept, rows = self.neighbour_correlation, jnp.moveaxis(white, -1, 0)

        def step(before: Array, fresh: Array) -> tuple[Array, Array]:
            return kept * before + jnp.sqrt(1 - kept**2) * fresh, before

        return jnp.moveaxis(jax.lax.scan(step, rows[0], jnp.roll(rows, -1, axis=0))[1], 0, -1)


def checked_doubts(dtype: DTypeLike, **sizes: ArrayLike | None) -> Doubts:
    """A size that is known to be zero is no doubt."""
    checked = {}
    for name, size in sizes.items():
        if size is not None:
            number = _checks.as_real(name, size, dtype, ndim=0)
            _checks.non_negative(name, number)
            checked[name] = None if _checks.concrete(number) == 0 else number
    return Doubts(**checked)


def quadrature(series: Series) -> Series:
    """The change of `series` for each radian added to its phase: minus its Hilbert transform."""
    size = fast_length(4 * series.shape[-1])
    return jnp.fft.irfft(1j * jnp.fft.rfft(series, size), size)[..., : series.shape[-1]]
