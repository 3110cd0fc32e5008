"""The first order: the lateral gradient and the dip, from a linear Volterra equation.

The odd part at time t depends on the gradient down to the depth that t reaches. The kernel comes
from the forward model of the recovered background, so it holds the interface and the multiples. A
dip adds a pulse at the arrival from the interface. All wavenumbers are solved for together.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv.core import tikhonov
from jaxinv.core.result import Result
from jaxinv.lateral.weak._arguments import Sampling
from jaxinv.lateral.weak._forward import sensitivity
from jaxinv.lateral.weak._medium import Medium


def recover(
    odd: Float[Array, "count time"],
    used: Bool[Array, "time"],
    pulse: Int[Array, "time"],
    wavenumber: Float[Array, "count directions"],
    medium: Medium,
    sampling: Sampling,
    resolution: Float[Array, ""],
    noise: Float[Array, ""] | None,
) -> Result[Medium]:
    """`medium` with its gradient and dip. Lengths and times must be in cells.

    With `noise`, cross-validation sets the smoothing, and `std` is the noise carried through.
    """
    (layers, nodes), directions = medium.slowness.shape, wavenumber.shape[1]
    reflection = used & (pulse == 1)

    def usable(traces: Float[Array, "*batch time"]) -> Float[Array, "*batch time"]:
        # The least error in the background changes the shape of a pulse, but not its area.
        smooth, inside = (
            jnp.broadcast_to(m, traces.shape) for m in (used & (pulse == 0), reflection)
        )
        area = jnp.where(inside, traces, 0).sum(axis=-1, keepdims=True)
        return jnp.where(smooth, traces, inside * area / jnp.maximum(reflection.sum(), 1))

    kernel = jax.lax.map(
        lambda vector: sensitivity(medium, vector @ vector, sampling, len(used)), wavenumber
    )
    matrix = jnp.einsum("kd,kpt->ktdp", wavenumber, usable(kernel))
    matrix = matrix.reshape(odd.size, -1)
    scale = jnp.sqrt((matrix**2).sum() / (directions * medium.thickness.sum()) + 1e-30)

    # The penalty is ∫ (∂ᵐgradient/∂zᵐ)² dz in each layer. With m = 3 it extends the gradient to
    # the ends of a layer more accurately, and with m = 2 it is steadier against noise.
    order = 3 if noise is None else 2
    spacing = medium.thickness / (nodes - 1)
    curvature = jnp.kron(
        jnp.diag(jnp.sqrt(spacing) * (resolution / spacing) ** order),
        np.diff(np.eye(nodes, dtype=odd.dtype), order, axis=0),
    )
    curvature = jnp.pad(curvature, ((0, 0), (0, layers - 1)))
    roughness = jnp.kron(jnp.eye(directions, dtype=odd.dtype), curvature)
    # A faint ridge holds what lies below a breakdown.
    ridge = jnp.sqrt(jnp.finfo(odd.dtype).eps) * 0.1 * jnp.eye(matrix.shape[1], dtype=odd.dtype)
    solved = tikhonov.solve(
        matrix / scale,
        usable(odd).ravel() / scale,
        alpha=1.0 if noise is None else "gcv",
        roughness=jnp.concatenate([roughness, ridge]),
        noise=None if noise is None else noise / scale,
    )

    def unpacked(vector: Array) -> Medium:
        gradient, dip = jnp.split(vector.reshape(directions, -1), [layers * nodes], axis=1)
        return medium.replace(gradient=gradient.reshape(directions, layers, nodes), dip=dip)

    std = None if solved.std is None else unpacked(solved.std)
    misfit = solved.stats["misfit"] * scale * jnp.sqrt(len(used) / jnp.maximum(used.sum(), 1))
    stats = {"misfit": jax.lax.stop_gradient(misfit.astype(odd.dtype))}
    return Result(unpacked(solved.value), solved.status, solved.ok, std, stats)
