"""The log-normal prior about the start. x is ln(medium / start), flat, as from `positive`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxinv import fitting
from jaxinv.core import _linalg
from jaxinv.elastic._medium import Medium

# The error of a background's trend stays correlated over this share of the layers.
_TREND_LENGTH = 0.5


class Spreads(NamedTuple):
    """Relative standard deviations. None is absent."""

    prior_std: Float[Array, ""]  # of each layer about the trend
    bed_std: Float[Array, ""] | None  # of each bed about its layer
    trend_std: Float[Array, ""] | None  # of the start's smooth error


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Which entries of the medium are in x."""

    layers: int
    thickness: bool
    top: bool

    def parameters(self, start: Medium) -> fitting.Parameters:
        held = (np.arange(self.layers) == 0) & (not self.top)
        flags: tuple = (not self.thickness, held, held, held)
        solid = start.vs > 0
        logs = fitting.positive(
            start.replace(vs=jnp.where(solid, start.vs, 1)),
            hold=Medium(*flags),
            scale=0.1,
        )
        return logs.replace(to_model=Partial(_keeping_liquids, logs.to_model, solid))

    def prior(self, spreads: Spreads, top_std: Array | None) -> fitting.Near | Partial:
        if spreads.trend_std is not None or top_std is not None:
            return Partial(_whitened, self, *self._whitening(spreads, top_std))
        return fitting.Near(spreads.prior_std)

    def precision(self, spreads: Spreads, top_std: Array | None) -> Float[Array, "n n"]:
        """The inverse covariance of x."""
        by_thickness, by_field = self._whitening(spreads, top_std)
        thickness = by_thickness**2 * jnp.eye(self.thicknesses, dtype=by_field.dtype)
        return _linalg.block_diag(thickness, *[by_field.T @ by_field] * 3)

    @property
    def thicknesses(self) -> int:
        return self.thickness * (self.layers - 1)

    def _whitening(
        self, spreads: Spreads, top_std: Array | None
    ) -> tuple[Array, Float[Array, "free free"]]:
        """The factor on each thickness's logarithm, and the matrix on those of each field."""
        index, dtype = np.arange(self.layers - 1), spreads.prior_std.dtype
        covariance = spreads.prior_std**2 * jnp.eye(len(index), dtype=dtype)
        if spreads.trend_std is not None:
            distance = np.abs(index[:, None] - index[None]) / (_TREND_LENGTH * self.layers)
            covariance += spreads.trend_std**2 * np.exp(-distance).astype(dtype)
        whitening = _linalg.whitening(covariance)
        if top_std is not None:
            # A traced zero holds the top as closely as the search can.
            top_std = jnp.maximum(top_std, jnp.finfo(dtype).eps ** 0.5)
            whitening = _linalg.block_diag(1 / top_std, whitening)
        return 1 / spreads.prior_std, whitening


def _keeping_liquids(to_model: Partial, solid: Array, x: Array) -> Medium:
    medium = to_model(x)
    return medium.replace(vs=jnp.where(solid, medium.vs, 0))


def _whitened(layout: Layout, by_thickness: Array, by_field: Array, x: Array, _: Medium) -> tuple:
    thickness, fields = jnp.split(x, [layout.thicknesses])
    return by_thickness * thickness, fields.reshape(3, -1) @ by_field.T
