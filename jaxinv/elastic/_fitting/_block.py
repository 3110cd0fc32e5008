"""From a finely sampled profile, whose interfaces are blurred, to a few layers."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.elastic._medium import Medium


def block(profile: Medium, layers: int) -> Medium:
    """Interfaces go where the P and S impedances change fastest, and each layer takes the material
    at its middle. The top and bottom materials are kept."""

    def contrast(speed: Array) -> Array:
        impedance = profile.density * speed
        total = impedance[1:] + impedance[:-1]
        return jnp.diff(impedance) / jnp.where(total > 0, total, 1)

    # Density counts for little, as it overshoots beside an interface, which impedances do not.
    strength = contrast(profile.vp) ** 2 + contrast(profile.vs) ** 2
    strength = strength + 0.05 * contrast(jnp.ones_like(profile.vp)) ** 2
    padded = jnp.pad(strength, 1)
    before, after = padded[:-2], padded[2:]
    peaks = (strength > before) & (strength >= after)
    chosen = jnp.sort(jnp.lexsort((-strength, ~peaks))[: layers - 1])

    # The centroid of a peak and its neighbours.
    total = jnp.where(peaks, before + strength + after, jnp.inf)
    shift = (after * jnp.roll(profile.thickness, -1) - before * profile.thickness) / total
    interfaces = (profile.interfaces + shift)[chosen]
    thickness = jnp.diff(interfaces, prepend=0)
    middles = jnp.append(interfaces - thickness / 2, jnp.inf).at[0].set(0)
    index = jnp.searchsorted(profile.interfaces, middles, side="right")
    return Medium(thickness, profile.vp[index], profile.vs[index], profile.density[index])
