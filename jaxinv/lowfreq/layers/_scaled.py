"""The inputs of a layer fit, and their form for the search.

There, lengths are in units of the depth, and data in units of their largest value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxinv.core import _flat
from jaxinv.core._failure import all_finite, all_positive, screen
from jaxinv.fitting._noise import decorrelate
from jaxinv.lowfreq.layers._medium import Medium, basis

_UNCORRELATED = 1e6  # a gap in samples, across which no noise is correlated


class Inputs(NamedTuple):
    data: Inexact[Array, "wavenumbers"]
    wavenumber: Float[Array, "wavenumbers"]
    depth: Float[Array, ""]
    noise: Float[Array, "wavenumbers"]  # zero throughout if it is unknown
    correlation: Float[Array, ""] | None
    start: Medium | None

    def screened(self) -> tuple["Inputs", Int[Array, ""]]:
        """With stand-ins if a traced number is bad, and the status that says so."""
        sizes = _flat.flatten((self.wavenumber, self.noise, self.correlation))
        physical = all_finite(sizes) & (sizes >= 0).all()
        physical &= all_positive(self.depth, jax.tree.map(jnp.real, self.start))
        return screen(self, physical=physical, finite=all_finite(self.data))

    def ascending(self) -> "Inputs":
        """In order of wavenumber, along which a residual is searched for patterns."""
        order = jnp.argsort(self.wavenumber)
        return self._replace(
            data=self.data[order], wavenumber=self.wavenumber[order], noise=self.noise[order]
        )

    @property
    def size(self) -> Float[Array, ""]:
        largest = jax.lax.stop_gradient(jnp.abs(self.data).max())
        return jnp.where(largest > 0, largest, 1)

    @property
    def stated(self) -> Bool[Array, ""]:
        return self.noise.max() > 0

    @property
    def std(self) -> Float[Array, "wavenumbers"]:
        """The noise, no less than rounding. If it is unknown, the size of the data."""
        rounding = jnp.finfo(self.noise.dtype).eps * self.size
        return jnp.where(self.stated, jnp.maximum(self.noise, rounding), self.size)

    def parts(self, values: Inexact[Array, "n"]) -> Float[Array, "parts n"]:
        """The real part, and the imaginary part if the data have one, in units of their size."""
        return jnp.stack([values.real, values.imag][: 1 + jnp.iscomplexobj(self.data)]) / self.size

    def joined(self, parts: Float[Array, "parts ..."]) -> Inexact[Array, "..."]:
        """The inverse of `parts`."""
        parts = parts * self.size
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)

    def scaled(self, offset: Array, outliers: Bool[Array, "wavenumbers"]) -> "Scaled":
        # Outliers go last and have no weight, so that the rest keep their correlation.
        order = jnp.argsort(outliers, stable=True)
        gaps = jnp.where(outliers[order][1:], _UNCORRELATED, jnp.diff(order))
        return Scaled(
            self.parts(self.data[order]),
            self.wavenumber[order] * self.depth,
            jnp.where(outliers, 0, self.std.min() / self.std)[order],
            offset,
            gaps.astype(self.depth.dtype),
            self.correlation,
        )


class Scaled(NamedTuple):
    data: Float[Array, "parts wavenumbers"]
    wavenumber: Float[Array, "wavenumbers"]
    weights: Float[Array, "wavenumbers"]  # 1 for the most precise datum
    offset: Bool[Array, ""]  # whether the data hold an unknown constant
    gaps: Float[Array, "wavenumbers-1"]  # between successive data, in samples
    correlation: Float[Array, ""] | None

    def whiten(self, rows: Float[Array, "n wavenumbers"]) -> Float[Array, "n wavenumbers"]:
        return self._weighted(rows - self.constant(rows)[:, None])

    def constant(self, rows: Float[Array, "n wavenumbers"]) -> Float[Array, "n"]:
        """The offset that best fits each row, or zero."""
        unit = self._weighted(jnp.ones_like(self.weights)[None])
        best = jnp.sum(self._weighted(rows) * unit, axis=1) / jnp.sum(unit**2)
        return jnp.where(self.offset, best, 0)

    def error(self, thickness: Array, index: Float[Array, "parts layers"]) -> Array:
        return (
            jnp.matmul(index, basis(thickness, self.wavenumber).T, precision="highest") - self.data
        )

    def spare(self, layers: Int[Array, ""]) -> Float[Array, ""]:
        """The degrees of freedom that a fit leaves."""
        spare = len(self.data) * (jnp.sum(self.weights > 0) - layers - self.offset) - layers + 1
        return spare.astype(self.data.dtype)

    @property
    def depth_rate(self) -> Float[Array, ""]:
        """Resolution is about even in ln(1 + depth_rate · depth)."""
        return 2 * self.wavenumber.max() + 1

    def cells(self, count: int) -> Float[Array, "count"]:
        """The thicknesses of cells that are about equally well resolved."""
        edges = jnp.expm1(jnp.linspace(0, jnp.log1p(self.depth_rate), count + 1))
        return jnp.diff(edges) / self.depth_rate

    def _weighted(self, rows: Float[Array, "n wavenumbers"]) -> Float[Array, "n wavenumbers"]:
        rows = rows * self.weights[None]
        return rows if self.correlation is None else decorrelate(rows, self.gaps, self.correlation)
