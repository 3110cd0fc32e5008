"""The medium and its response."""

import dataclasses

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks
from jaxinv.core._layered import Record


@dataclasses.dataclass(frozen=True)
class Profile(Record):
    """The fields of a `Medium` at chosen depths under the source."""

    slowness: Float[Array, "*depths"]
    density: Float[Array, "*depths"]
    gradient: Float[Array, "..."] | None


@dataclasses.dataclass(frozen=True)
class Medium(Record):
    """Smooth layers with n²(x, z) = slowness(z)² + x·gradient(z), and interfaces at h₀ + x·dip.

    The source is at x = 0. Each layer is sampled at evenly spaced nodes from its top to its bottom,
    and the values at the last node continue downwards. With two horizontal directions, `gradient`
    and `dip` have a leading axis of length 2.

    Attributes:
        thickness: Of each layer under the source, the last included.
        slowness: n₀ = 1/c under the source.
        density: One for each layer.
        gradient: ∂n²/∂x, which is ε·n̄ in the paper. None means zero.
        dip: ∂h/∂x of each interface, which is ε·h̄. None means zero.
    """

    thickness: Float[Array, "layers"]
    slowness: Float[Array, "layers nodes"]
    density: Float[Array, "layers"]
    gradient: Float[Array, "*directions layers nodes"] | None = None
    dip: Float[Array, "*directions layers-1"] | None = None

    @property
    def depths(self) -> Float[Array, "layers nodes"]:
        """The depth of each node."""
        return node_depths(jnp.asarray(self.thickness), self.slowness.shape[-1])

    def at(self, depths: ArrayLike) -> Profile:
        """The fields at `depths`, linear between nodes. An interface takes the layer below."""
        depths = _checks.as_real("depths", depths)
        _checks.non_negative("depths", depths)
        tops, cells = self.depths[:, 0], self.slowness.shape[-1] - 1
        layer = jnp.searchsorted(tops[1:], depths, side="right")
        place = jnp.minimum((depths - tops[layer]) / jnp.asarray(self.thickness)[layer], 1) * cells
        node = jnp.minimum(place.astype(int), cells - 1)

        def sample(values: ArrayLike) -> Array:
            above, below = (jnp.asarray(values)[..., layer, node + step] for step in (0, 1))
            return above + (below - above) * jnp.broadcast_to(place - node, above.shape)

        gradient = None if self.gradient is None else sample(self.gradient)
        return Profile(sample(self.slowness), jnp.asarray(self.density)[layer], gradient)


@dataclasses.dataclass(frozen=True)
class Response(Record):
    """The cosine and sine transforms along the surface of a record R(x, t).

    R is ∂u/∂z at the surface when u = δ(x)·θ(t) there: the response to a unit step. It is
    low-passed by a Gaussian of standard deviation `width` in time, and what the Gaussian spreads
    before time zero is folded back, so sample k holds R(k·dt) + R(−k·dt).

    Attributes:
        even: ∫ cos(ξ·x) R dx, less the direct term −n₀(0)·δ(t). It is of zeroth order.
        odd: ∫ sin(ξ·x) R dx, which is of first order; or None.
    """

    even: Float[Array, "wavenumbers time"]
    odd: Float[Array, "wavenumbers time"] | None = None


def node_depths(thickness: Float[Array, "layers"], nodes: int) -> Float[Array, "layers nodes"]:
    fraction = jnp.linspace(-1, 0, nodes, dtype=thickness.dtype)
    return jnp.maximum(jnp.cumsum(thickness)[:, None] + jnp.outer(thickness, fraction), 0)
