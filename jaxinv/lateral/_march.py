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
_WILDEST_CONTRAST = 4.0  # of ln Y at one depth; beyond it the march has blown up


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
    squared = squared_wavenumber(traces.shape[:-1], spacing)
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
) -> tuple[Float[Array, "*grid time"], Bool[Array, "time"]]:
    """ln(Y / Y_top) in each layer, and whether the march got that far.

    At each lateral wavenumber, evanescent waves are amplified by about exp(`gain`) at most.
    `stretch` is s over its value at the surface, and is 1 by default.
    """
    grid, samples, dtype = waves.shape[:-2], waves.shape[-1], waves.dtype
    axes, blocks = len(grid), -(-samples // _BLOCK)
    squared = squared_wavenumber(grid, spacing)[..., None]
    cosine = _basis.cosine_matrix(samples)
    obliquity = np.cos(np.arange(samples) * np.pi / 2 / samples).astype(dtype)
    curvatures = [_curvature_matrix(points, spacing[a]) for a, points in enumerate(grid)]

    def laplacian(field: Array) -> Array:
        return functools.reduce(jnp.add, (along(m, field, a) for a, m in enumerate(curvatures)))

    def step(leak: Array, state: tuple, local: Array | None) -> tuple[tuple, tuple]:
        down, up, log_tube, alive = state
        variation = log_tube - log_tube.mean()
        sound = (jnp.abs(up[..., :1]) < down[..., :1]) & (2 * abs(variation) < _WILDEST_CONTRAST)
        alive &= sound.all()
        r = jnp.where(alive, up[..., :1], 0) / jnp.where(alive, down[..., :1], 1)
        change = 2 * jnp.arctanh(r) - hartley(leak * hartley(variation, axes), axes)
        scale = jnp.where(alive, jax.lax.rsqrt(1 - r**2), 0)
        down, up = scale * (down - r * up), _delay(scale * (up - r * down), -1)
        # At the centre of the layer, the upgoing samples fall midway between the downgoing ones.
        impulse = jnp.cumsum(down + up, axis=-1) - up / 2
        # The lateral term for waves normalised by energy, in Liouville's form.
        s = 1 if local is None else local
        root = s * jnp.exp(-(variation + change) / 2)
        inflow = s * (laplacian(s * impulse) - s * laplacian(root) / root * impulse)
        down += (inflow + _delay(inflow, 1)) / 2
        log_tube += jnp.where(alive, change, 0)
        return (down, up - inflow, log_tube, alive), (log_tube, alive)

    @jax.checkpoint
    def filter_and_step(state: tuple, item: tuple) -> tuple[tuple, tuple]:
        waves, log_tube, alive, growth = state
        known, local = item
        typical = squared if local is None else squared * jnp.mean(local**2)
        # The scheme's own cosh √(k² − ω²/c²) per step, which is below 1 if the wave propagates.
        # Here and in the leak, the last factor is a margin that the shortest waves need.
        cosh = obliquity.reshape(*[1] * axes, -1) * (1 + typical / 2 * (1 + typical))
        grown = growth + _BLOCK * jnp.where(cosh > 1, jnp.arccosh(jnp.where(cosh > 1, cosh, 2)), 0)
        kept = log_filter(grown, gain[..., None]) - log_filter(growth, gain[..., None])
        # What is still known of each trace is mirrored over the rest, which lies past the record.
        index = jnp.arange(samples) % (2 * known)
        waves = jnp.take(waves, jnp.minimum(index, 2 * known - 1 - index), axis=-1, mode="clip")
        spectra = hartley(along(cosine, waves, -1), axes) * jnp.exp(kept)[..., None, :]
        waves = along(cosine.T, hartley(spectra, axes), -1)
        # What the medium holds at a filtered wavenumber must fade too, or it scatters for ever.
        leak = -jnp.expm1(kept[..., :1] / (2 * _BLOCK) * (1 + 2 * typical))
        state = (waves[..., 0, :], waves[..., 1, :], log_tube, alive)
        state, layers = jax.lax.scan(functools.partial(step, leak), state, local, length=_BLOCK)
        return (jnp.stack(state[:2], axis=-2), *state[2:], grown), layers

    if stretch is not None:
        rows = np.minimum(np.arange(blocks * _BLOCK), samples - 1).reshape(blocks, _BLOCK)
        stretch = jnp.moveaxis(stretch, -1, 0)[rows, ..., None]
    start = (waves, jnp.zeros_like(squared), jnp.array(True), jnp.zeros((*grid, samples), dtype))
    known = np.arange(samples, 0, -_BLOCK)
    _, (log_tube, alive) = jax.lax.scan(filter_and_step, start, (known, stretch))
    return jnp.moveaxis(log_tube.reshape(-1, *grid)[:samples], 0, -1), alive.ravel()[:samples]


def squared_wavenumber(
    grid: tuple[int, ...], spacing: Float[Array, "axes"]
) -> Float[Array, "*grid"]:
    """|k|² for each term of the Hartley transform."""
    squares = (_squared(points, spacing[axis]) for axis, points in enumerate(grid))
    return functools.reduce(jnp.add, jnp.meshgrid(*squares, indexing="ij"))


def log_filter(growth: Array, gain: Array) -> Array:
    """The logarithm of Wiener's filter for a wave that has grown by exp(`growth`)."""
    return -jax.nn.softplus(2 * (growth - gain))


def _squared(points: int, spacing: Float[Array, ""]) -> Float[Array, "points"]:
    # Nothing propagates beyond k = π/2. The cap bounds the growth between two filters.
    return jnp.minimum((_basis.phases(points).astype(spacing.dtype) / spacing) ** 2, 2.5)


def _curvature_matrix(points: int, spacing: Float[Array, ""]) -> Float[Array, "points points"]:
    basis = _basis.hartley_matrix(points).astype(spacing.dtype)
    return along(basis, -_squared(points, spacing)[:, None] * basis, 0)


def _delay(wave: Float[Array, "*grid time"], samples: int) -> Float[Array, "*grid time"]:
    widths = [(0, 0, 0)] * (wave.ndim - 1) + [(samples, -samples, 0)]
    return jax.lax.pad(wave, jnp.zeros((), wave.dtype), widths)
