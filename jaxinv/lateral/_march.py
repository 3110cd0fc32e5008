"""Layer stripping along ray tubes that exchange fluid sideways.

With τ the travel time, e the label of a ray, h the width of its tube, Y = ρc/h and s = c/h,

    ∂p/∂τ = −Y ∂q/∂t,    ∂q/∂τ = −(1/Y) ∂p/∂t + ∫ ∂/∂e (s²/Y ∂p/∂e) dt.

Without the last term this is the lattice. Each step strips an interface as the lattice does, and
then applies that term at the centre of the layer below, to second order. Lengths are in units of
the depth step at the surface, and the lateral axes are periodic.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.core._series import fast_length
from jaxinv.lateral import _basis
from jaxinv.lateral._basis import along, hartley

_BLOCK = 4  # steps between filters, which cost more than a step does
_WILDEST_VARIATION = 2.0  # of ln Y about its mean at one depth; beyond it the march has blown up


def surface_waves(
    traces: Float[Array, "*grid time"], spacing: Float[Array, "axes"]
) -> Float[Array, "*grid 2 time"]:
    """The down- and upgoing waves, split as if they travelled vertically.

    A slanting echo does not: its vertical velocity has the causal factor cos θ = √(1 − c²k²/ω²).
    """
    axes, samples, dtype = len(spacing), traces.shape[-1], traces.dtype
    size = fast_length(3 * samples)
    decay = float(jnp.finfo(dtype).eps) ** (0.25 / samples)  # keeps late times from wrapping round
    damping = (decay ** np.arange(samples)).astype(dtype).reshape(*[1] * axes, -1)
    delay = decay * np.exp(-2j * np.pi * np.fft.rfftfreq(size))
    integral = jnp.asarray((1 + delay) / (1 - delay), jnp.result_type(dtype, 1j))
    squared = _outer_sum(_squares(traces.shape[:-1], spacing))
    cosine = jnp.sqrt(1 + jnp.tensordot(squared, integral**2, axes=0))
    spectra = jnp.fft.rfft(hartley(traces, axes) * damping, size) * (cosine - 1) / 2
    slant = hartley(jnp.fft.irfft(spectra, size)[..., :samples] / damping, axes)
    impulse = np.eye(1, samples, dtype=dtype).reshape(damping.shape)
    return jnp.stack([impulse - slant, traces + slant], axis=-2)


def strip(
    waves: Float[Array, "*grid 2 time"],
    spacing: Float[Array, "axes"],
    gain: Float[Array, "*grid"],
    stretch: Float[Array, "*grid time"] | None = None,
    *,
    large: bool = False,
) -> tuple[Float[Array, "*grid time"], Bool[Array, "time"]]:
    """ln(Y / Y_top) in each layer, and whether the march got that far.

    At each lateral wavenumber, evanescent waves are amplified by about exp(`gain`) at most.
    `stretch` is s over its value at the surface, and is 1 by default. A `large` march filters less
    often, and compiles again for the shorter traces that remain further down.
    """
    grid, samples, dtype = waves.shape[:-2], waves.shape[-1], waves.dtype
    block, stages = (2 * _BLOCK, 3) if large else (_BLOCK, 1)
    firsts = np.arange(0, samples, block)
    advance = jax.checkpoint(functools.partial(_advance, block, spacing, gain[..., None]))
    state = (waves, jnp.zeros((*grid, 1), dtype), jnp.array(True), jnp.zeros((), dtype))
    parts = []
    for first in np.array_split(firsts, min(stages, len(firsts))):
        rows = np.minimum(first[:, None] + np.arange(block), samples - 1)
        local = None if stretch is None else jnp.moveaxis(stretch, -1, 0)[rows, ..., None]
        state = (state[0][..., : samples - first[0]], *state[1:])
        state, part = jax.lax.scan(advance, state, (samples - first, local))
        parts.append(part)
    log_tube, alive = map(jnp.concatenate, zip(*parts, strict=True))
    return jnp.moveaxis(log_tube.reshape(-1, *grid)[:samples], 0, -1), alive.ravel()[:samples]


def wiener(growth: Array, more: Array, gain: Array) -> Array:
    """The factor by which 1 / (1 + exp(2·growth − 2·gain)) falls as `growth` rises by `more`."""
    return 1 / (1 + jax.nn.sigmoid(2 * (growth - gain)) * jnp.expm1(2 * jnp.minimum(more, 15)))


def _advance(
    block: int, spacing: Array, gain: Float[Array, "*grid 1"], state: tuple, item: tuple
) -> tuple[tuple, tuple]:
    """Filter against the growth to come, then strip `block` layers."""
    waves, log_tube, alive, travelled = state
    known, stretch = item
    grid, axes, samples = waves.shape[:-2], len(spacing), waves.shape[-1]
    typical = 1 if stretch is None else jnp.sqrt(jnp.mean(stretch**2))
    # The cap bounds the growth between filters. At the usual block, nothing propagates beyond it.
    cap = (np.pi / 2 * _BLOCK / block) ** 2
    squares = [jnp.minimum(square, cap) for square in _squares(grid, spacing / typical)]
    squared = _outer_sum(squares)[..., None]
    margin = 2.5 * squared / cap  # the shortest waves need more damping than they seem to

    # The scheme's own cosh √(k² − ω²/c²) per step, which is below 1 if the wave propagates.
    obliquity = np.cos(np.arange(samples) * np.pi / 2 / samples).astype(waves.dtype)
    cosh = obliquity.reshape(*[1] * axes, -1) * (1 + squared / 2 * (1 + margin))
    rate = jnp.where(cosh > 1, jnp.arccosh(jnp.where(cosh > 1, cosh, 2)), 0)
    kept = wiener(rate * travelled / typical, rate * block, gain)
    # What is still known of each trace is mirrored over the rest, which lies past the record.
    index = jnp.arange(samples) % (2 * known)
    waves = jnp.take(waves, jnp.minimum(index, 2 * known - 1 - index), axis=-1, mode="clip")
    cosine = _basis.cosine_matrix(samples)
    spectra = hartley(along(cosine, waves, -1), axes) * kept[..., None, :]
    waves = along(cosine.T, hartley(spectra, axes), -1)
    # What the medium holds at a filtered wavenumber must fade too, or it scatters for ever.
    leak = -jnp.expm1(jnp.log(kept[..., :1]) * (1 + 2 * margin) / (2 * block))

    step = functools.partial(_step, [_curvature_matrix(square) for square in squares], leak)
    state, layers = jax.lax.scan(
        step,
        (waves[..., 0, :], waves[..., 1, :], log_tube, alive),
        None if stretch is None else stretch / typical,
        length=block,
    )
    return (jnp.stack(state[:2], axis=-2), *state[2:], travelled + block * typical), layers


def _step(
    curvatures: list[Array], leak: Float[Array, "*grid 1"], state: tuple, stretch: Array | None
) -> tuple[tuple, tuple]:
    """Strip one interface and cross the layer below it. The waves are normalised by energy."""
    down, up, log_tube, alive = state
    axes = len(curvatures)

    def laplacian(field: Array) -> Array:
        return functools.reduce(jnp.add, (along(m, field, a) for a, m in enumerate(curvatures)))

    variation = log_tube - log_tube.mean()
    alive &= jnp.all((abs(up[..., :1]) < down[..., :1]) & (abs(variation) < _WILDEST_VARIATION))
    r = jnp.where(alive, up[..., :1], 0) / jnp.where(alive, down[..., :1], 1)
    change = 2 * jnp.arctanh(r) - hartley(leak * hartley(variation, axes), axes)
    scale = jnp.where(alive, jax.lax.rsqrt(1 - r**2), 0)
    down, up = scale * (down - r * up), _delay(scale * (up - r * down), -1)

    # At the centre of the layer, the upgoing samples fall midway between the downgoing ones.
    impulse = jnp.cumsum(down + up, axis=-1) - up / 2
    # Liouville's form of the lateral term takes one Laplacian of the traces, not two gradients.
    stretch = jnp.ones_like(r) if stretch is None else stretch
    root = stretch * jnp.exp(-(variation + change) / 2)
    inflow = stretch * (laplacian(stretch * impulse) - stretch * laplacian(root) / root * impulse)
    down += (inflow + _delay(inflow, 1)) / 2
    log_tube += jnp.where(alive, change, 0)
    return (down, up - inflow, log_tube, alive), (log_tube, alive)


def _squares(grid: tuple[int, ...], spacing: Float[Array, "axes"]) -> list[Array]:
    """k² along each axis, for each term of the Hartley transform."""
    phases = (_basis.phases(points).astype(spacing.dtype) for points in grid)
    return [(phase / spacing[axis]) ** 2 for axis, phase in enumerate(phases)]


def _outer_sum(terms: list[Array]) -> Float[Array, "*grid"]:
    return functools.reduce(jnp.add, jnp.meshgrid(*terms, indexing="ij"))


def _curvature_matrix(squared: Float[Array, "points"]) -> Float[Array, "points points"]:
    basis = _basis.hartley_matrix(len(squared)).astype(squared.dtype)
    return along(basis, -squared[:, None] * basis, 0)


def _delay(wave: Float[Array, "*grid time"], samples: int) -> Float[Array, "*grid time"]:
    widths = [(0, 0, 0)] * (wave.ndim - 1) + [(samples, -samples, 0)]
    return jax.lax.pad(wave, jnp.zeros((), wave.dtype), widths)
