"""The first order: the lateral gradient and the dip, from a linear Volterra equation.

The odd part at time t depends on the gradient down to the depth that t reaches. The kernel comes
from the forward model of the recovered background, so it holds the interface and the multiples. A
dip adds a pulse at the arrival from the interface. All wavenumbers are solved for together.

The prior is a Chebyshev series in each layer, whose coefficients fall geometrically. Its size and
its rate of fall are unknown, and are averaged over by their marginal likelihood (MacKay 1992).
Lengths and times are in cells, as in `_background`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core import _linalg
from jaxinv.core._propagate import safe_sqrt
from jaxinv.lateral.weak._arguments import Sampling
from jaxinv.lateral.weak._background import Background
from jaxinv.lateral.weak._forward import sensitivity
from jaxinv.lateral.weak._medium import Medium

# The priors that are tried: the ratio of successive coefficients, and the first one's size over
# that of the uniform gradient whose echo is as strong as the data.
_DECAYS = (0.3, 0.5, 0.7, 0.9, 0.97)
_SIZES = (0.5, 1.5, 4.5, 13.5)
_DIP_STD = 1.0  # 45°, far beyond what is weak
# These two were tuned on smooth, thin-bedded and rough random media, and on the paper's figures.
_DISCRETISATION = 0.5  # the kernel's error over the data's rms, in units of width / record
_ECHO_MARGIN = 1.5  # on the first-order estimate of what an unexplained echo does


class Odd(NamedTuple):
    """The odd part, and what is known of its errors."""

    traces: Float[Array, "count time"]
    used: Bool[Array, "time"]
    noise: Float[Array, ""]
    # The noise's power at low frequencies, where the signal is, over its variance.
    redness: Float[Array, ""] | float
    unexplained: Float[Array, "count time"]  # the local mean square of the even part's residual
    inexact: Float[Array, "time"] | float  # a further variance, over the traces' mean square


class FirstOrder(NamedTuple):
    value: Medium
    std: Medium  # only its gradient and dip have a meaning
    misfit: Float[Array, ""]
    rows: Float[Array, "count time"]  # the residual in standard deviations, away from the pulses


def recover(
    odd: Odd,
    background: Background,
    wavenumber: Float[Array, "count directions"],
    medium: Medium,
    sampling: Sampling,
    resolution: Float[Array, ""],
) -> FirstOrder:
    """`medium` with the posterior mean of its gradient and dip."""
    (layers, nodes), (count, directions) = medium.slowness.shape, wavenumber.shape
    samples, tiny = len(odd.used), jnp.finfo(odd.traces.dtype).tiny ** 0.5
    smooth, reflection = (odd.used & (background.pulse == order) for order in (0, 1))

    def usable(traces: Float[Array, "*batch time"]) -> Float[Array, "*batch time"]:
        # The least error in the background changes the shape of a pulse, but not its area.
        outside, inside = (jnp.broadcast_to(mask, traces.shape) for mask in (smooth, reflection))
        area = jnp.where(inside, traces, 0).sum(axis=-1, keepdims=True)
        return jnp.where(outside, traces, inside * area / jnp.maximum(reflection.sum(), 1))

    def rms(traces: Float[Array, "count time"]) -> Float[Array, ""]:
        squares = jnp.sum(traces**2 * smooth[None])
        return jnp.sqrt(squares / (count * jnp.maximum(smooth.sum(), 1)) + tiny)

    kernel = usable(
        jax.lax.map(
            lambda vector: sensitivity(medium, vector @ vector, sampling, samples), wavenumber
        )
    )
    data, magnitude = usable(odd.traces), safe_sqrt((wavenumber**2).sum(axis=1))
    size = jnp.hypot(rms(data), odd.noise)
    typical = size / rms(magnitude[:, None] * kernel[:, : layers * nodes].sum(axis=1))

    # An echo e that the background lacks, such as a thin bed's, is missing from the kernel too. In
    # the WKB approximation it adds ξ·e·∫gradient dz/n·∫dz/n to the odd part.
    path = jnp.cumsum(jnp.diff(background.depth) ** 2)
    missing = (_ECHO_MARGIN * typical * jnp.outer(magnitude, path**2)) ** 2 * odd.unexplained
    missing += size**2 * jnp.broadcast_to(odd.inexact, missing.shape)
    floor = _DISCRETISATION * size * sampling.width / (sampling.dt * samples)
    weight = jax.lax.rsqrt(odd.redness * odd.noise**2 + floor**2 + missing)

    matrix = jnp.einsum("kd,kpt->ktdp", wavenumber, kernel).reshape(data.size, -1)
    roots = _prior_roots(medium, typical, resolution, directions)
    if layers == 2:
        # The background may miss the jump in n² at the interface. Times the dip, that error acts as
        # a spike in the gradient, so the node on each side gets one as a nuisance unknown.
        edges = np.array([nodes - 1, nodes])
        dip = jnp.sqrt(jnp.sum(data**2 * reflection[None]) + tiny) * jax.lax.rsqrt(
            jnp.sum((magnitude[:, None] * kernel[:, -1] * reflection[None]) ** 2) + tiny
        )
        jump = (2 * background.unresolved * medium.slowness**2).ravel()[edges]
        spike = jnp.minimum(dip, _DIP_STD) * jump * 2 * (nodes - 1) / medium.thickness
        spikes = jnp.einsum("kd,kpt,p->ktdp", wavenumber, kernel[:, edges], spike)
        matrix = jnp.hstack([matrix, spikes.reshape(data.size, -1)])
        unit = jnp.eye(2 * directions, dtype=data.dtype)
        roots = jax.vmap(_linalg.block_diag, (0, None))(roots, unit)
    mean, std = _posterior(weight.reshape(-1, 1) * matrix, (weight * data).ravel(), roots)

    def unpacked(vector: Array) -> Medium:
        vector = vector[: directions * kernel.shape[1]].reshape(directions, -1)
        gradient, dip = jnp.split(vector, [layers * nodes], axis=1)
        return medium.replace(gradient=gradient.reshape(directions, layers, nodes), dip=dip)

    residual = (matrix @ mean).reshape(data.shape) - data
    rows = residual * smooth[None] * jax.lax.rsqrt(odd.noise**2 + floor**2 + missing)
    return FirstOrder(unpacked(mean), unpacked(std), rms(residual), rows)


def _prior_roots(
    medium: Medium, typical: Float[Array, ""], resolution: Float[Array, ""], directions: int
) -> Float[Array, "priors unknowns unknowns"]:
    """Each takes independent unit normals to the gradients and the dips."""
    (layers, nodes), dtype = medium.slowness.shape, typical.dtype
    degree = jnp.arange(nodes, dtype=dtype)
    series = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, nodes), nodes - 1).astype(dtype)
    resolved = jnp.exp(-0.5 * jnp.outer(resolution / medium.thickness, degree) ** 2)

    def root(decay: Array, size: Array) -> Array:
        blocks = [size * typical * series * (decay**degree * kept)[None] for kept in resolved]
        dips = _DIP_STD * jnp.eye(layers - 1, dtype=dtype)
        return _linalg.block_diag(*[*blocks, dips] * directions)

    return jax.vmap(root)(*np.array(np.meshgrid(_DECAYS, _SIZES), dtype).reshape(2, -1))


def _posterior(
    matrix: Float[Array, "rows unknowns"],
    data: Float[Array, "rows"],
    roots: Float[Array, "priors unknowns unknowns"],
) -> tuple[Float[Array, "unknowns"], Float[Array, "unknowns"]]:
    """The mean and std of x, given `matrix` @ x = `data` ± 1 and a mixture of Gaussian priors."""
    # Only the span of the columns matters. It is held fixed, as it has no derivative at low rank.
    system = jnp.column_stack([matrix, data])
    system = _linalg.qr(jax.lax.stop_gradient(system))[0].T @ system

    def given(root: Array) -> tuple[Array, Array, Array]:
        whitened = jnp.column_stack([system[:, :-1] @ root, system[:, -1]])
        factor = _linalg.triangle(jnp.vstack([whitened, jnp.eye(len(root) + 1, dtype=root.dtype)]))
        spread = _linalg.solve_triangular(factor[:-1, :-1].T, root.T, lower=True).T
        evidence = -(factor[-1, -1] ** 2) / 2 - jnp.log(jnp.abs(jnp.diag(factor)[:-1])).sum()
        return evidence, spread @ factor[:-1, -1], (spread**2).sum(axis=1)

    evidence, means, variances = jax.lax.map(given, roots)
    share = jax.nn.softmax(evidence)
    mean = share @ means
    return mean, safe_sqrt(share @ (variances + (means - mean[None]) ** 2))
