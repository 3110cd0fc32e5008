"""The size of what the Born approximation neglects, estimated from its own image.

Both terms are of third order in the reflectivity (Weglein et al. 1997). The band hides the phases
of the true reflectors, so their energies are added. `energy` is the Σ R² in each cell of depth.
Each `position`, and the `width` of a lone reflector's pulse, are in cells.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

CELLS = 256
# A wave loses Σ R² of its amplitude on its way down and up. Many reflectors suggest finer beds,
# which also delay it (O'Doherty and Anstey 1971): by up to this many times Σ R², in radians.
_DELAY = 2.5  # tuned on the trust benchmark

Energy = Float[Array, " cells"]
Positions = Float[Array, " n"]


def transmission(energy: Energy, position: Positions, width: Float[Array, ""]) -> Positions:
    """The square of an echo's relative error."""
    edges = jnp.arange(CELLS + 1, dtype=energy.dtype)
    loss, alone = (
        jnp.interp(position - width, edges, jnp.cumsum(jnp.pad(terms, (1, 0))))
        for terms in (energy, energy**2 * jnp.maximum(1.5 * width, 1))
    )
    # `alone` is Σ R⁴, so what it leaves of (Σ R²)² is due to pairs of reflectors.
    return loss**2 + _DELAY**2 * jnp.maximum(loss**2 - alone, 0)


def multiples(energy: Energy, position: Positions, width: Float[Array, ""]) -> Positions:
    """The squared envelope of the echoes R₁R₂R₃ at t₁ − t₂ + t₃, with t₂ above both the others."""
    # Past total reflection there is only amplified noise, whose rounding would reach every cell.
    energy = jnp.where(jnp.cumsum(energy) < 1, energy, 0)
    cells = np.arange(CELLS)
    delay = np.exp(-1j * np.pi / CELLS * np.outer(cells, np.arange(CELLS + 1)))
    echoes = energy[:, None] * jnp.asarray(delay, jnp.result_type(energy, 1j))
    apart = jnp.clip(jnp.asarray(cells[None] - cells[:, None], energy.dtype) - width / 2, 0, 1)
    below = jnp.matmul(apart, echoes, precision="highest")
    arrivals = jnp.fft.irfft(jnp.sum(echoes.conj() * below**2, axis=0))[:CELLS]
    centres = jnp.asarray(cells + 0.5, energy.dtype)
    return jnp.maximum(width, 1) * jnp.interp(position, centres, arrivals).clip(0)
