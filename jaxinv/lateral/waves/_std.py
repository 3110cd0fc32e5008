"""The errors of the fit, which has too many unknowns for a Jacobian.

Linearised about the laterally averaged medium, each lateral wavenumber is a problem in depth alone,
and small enough for the Laplace approximation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.core import _linalg
from jaxinv.core._covariance import safe_sqrt
from jaxinv.core._doubts import Doubts, quadrature
from jaxinv.fitting._noise import decorrelate
from jaxinv.fitting._trust import conflict
from jaxinv.lateral._basis import along
from jaxinv.lateral._medium import Medium
from jaxinv.lateral.waves._posterior import Inputs, Plan, prior_variance
from jaxinv.lateral.waves._prior import bases, phases, smooth_variance

_PERIODS = 4  # the length of the transform in time, over that of the record
_WRAPPED = 1e-3  # what complex frequencies leave of an echo that wraps round it
# The error of the finite differences, over the second difference in depth. Averaging over a cell
# and onto its faces accounts for a tenth; the rest was tuned on smooth bodies, beds and real logs.
_GRID_ERROR = 0.17
# Stripping takes a narrow body of speed partly for density, which the data hardly correct. This is
# the width of that error over the prior's, tuned on the trust benchmark.
_NARROWER = 0.35
_WINDOW = 1.5  # cells: the std of the Gaussian over which its square is averaged


def of_medium(plan: Plan, arguments: tuple[Inputs, Medium, Array]) -> Medium:
    """The std, from the inputs, the fitted medium and the factor on the noise."""
    (inputs, medium, widening), fields = arguments, plan.fields
    variance = _laplace(inputs, medium, fields, prior_variance(inputs, plan), widening**2)
    std = {}
    for name, part in zip(fields, variance, strict=True):
        field = getattr(medium, name)
        logs = jnp.log(field / getattr(inputs.grid, f"top_{name}"))
        systematic = _of_the_grid(logs) + _declared(inputs.doubts, logs, "speed" in fields)
        std[name] = field * safe_sqrt(part + systematic)
    return jax.tree.map(jnp.zeros_like, medium).replace(**std)


def _laplace(
    inputs: Inputs,
    medium: Medium,
    fields: tuple[str, ...],
    prior: Float[Array, "*cells"],
    overall: Float[Array, ""],
) -> Float[Array, "fields *cells"]:
    """The posterior variance of the logarithms, with the bias of a prior that is too smooth."""
    shape, dtype = medium.speed.shape, medium.speed.dtype
    *across, down = (basis.astype(dtype) for basis in bases(shape))
    squared = jnp.tensordot(inputs.grid.steps[:-1] ** -2, phases(medium.speed)[:-1, ..., 0] ** 2, 1)
    profile = medium.speed.reshape(-1, shape[-1]).mean(axis=0)
    identity = jnp.eye(len(fields) * shape[-1], dtype=dtype)

    moved = jnp.log(jnp.stack([getattr(medium, n) / getattr(inputs.start, n) for n in fields]))
    for axis, basis in enumerate([*across, down], 1):
        moved = along(basis.T, moved, axis)
    moved = (moved * jax.lax.rsqrt(prior)[None]).reshape(len(fields), -1, shape[-1])

    aspect = _NARROWER if len(fields) > 1 else 1.0
    narrow = smooth_variance(prior, inputs.prior_std, inputs.prior_width, aspect)
    excess = jnp.maximum(narrow / prior - 1, 0)

    def at(mode: tuple[Array, ...]) -> Float[Array, "fields depth"]:
        squared, prior_rows, prior, excess = mode
        root = down * jnp.sqrt(prior)[None]
        rows = jnp.einsum("fzat,zk->fkat", _born(inputs, profile, fields, squared), root)
        if inputs.doubts.noise_correlation is not None:
            rows = decorrelate(rows, 1.0, inputs.doubts.noise_correlation)
        rows = rows.reshape(len(identity), -1).T / inputs.noise
        factor = _linalg.triangle(jnp.vstack([rows, identity]))
        spread = _linalg.solve_triangular(factor, identity)
        middle = overall * identity + conflict(prior_rows.ravel(), spread, overall)
        middle += spread.T @ (jnp.tile(excess, len(fields))[:, None] * spread)
        spread = root[None] @ spread.reshape(len(fields), shape[-1], -1)
        return jnp.sum((spread @ middle[None]) * spread, axis=2)

    modes = (
        squared.ravel(),
        moved.swapaxes(0, 1),
        *(x.reshape(-1, shape[-1]) for x in (prior, excess)),
    )
    variance = jnp.moveaxis(jax.lax.map(at, modes), 1, 0).reshape(len(fields), *shape)
    for axis, basis in enumerate(across, 1):
        variance = along(basis**2, variance, axis)
    return variance


def _born(
    inputs: Inputs, speed: Float[Array, "depth"], fields: tuple[str, ...], squared: Array
) -> Float[Array, "fields depth angles time"]:
    """The traces' derivatives by the logarithms, at one squared lateral wavenumber.

    With the vertical wavenumbers p of the incident wave and q of the scattered one, the WKB echo of
    a slab is i·dz·(p(p + q)·δ ln ρ + 2(ω/c)²·δ ln c) / 2q, delayed by ∫(p + q) dz.
    """
    samples, wavelet, dz = inputs.traces.shape[-1], inputs.wavelet, inputs.grid.steps[-1]
    size, dtype = _PERIODS * samples + len(wavelet) - 1, wavelet.dtype
    damping = -np.log(_WRAPPED) / size
    turns = (2 * np.pi * np.fft.rfftfreq(size) - 1j * damping).astype(jnp.result_type(dtype, 1j))
    source = np.exp(-1j * np.outer(turns, np.arange(len(wavelet), dtype=dtype) - len(wavelet) // 2))

    # Lengths are in cells. The axes are depth, angle and frequency.
    delay = (dz / (speed * inputs.grid.dt))[:, None, None]
    sine = speed[:, None, None] * jnp.atleast_1d(inputs.slowness)[None, :, None]
    whole = delay * turns[None, None]
    incident = whole * jnp.sqrt(1 - sine**2)
    scattered = -1j * jnp.sqrt(squared * dz**2 - incident**2)
    both = incident + scattered
    echo = 0.5j * jnp.exp(-1j * (jnp.cumsum(both, axis=0) - both / 2)) / scattered
    echo *= (source @ wavelet)[None, None]
    spectra = [echo * (incident * both if name == "density" else 2 * whole**2) for name in fields]
    undamped = np.exp(damping * np.arange(samples)).astype(dtype)[None, None, None]
    return jnp.fft.irfft(jnp.stack(spectra), size)[..., :samples] * undamped


def _of_the_grid(logs: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    curvature = jnp.diff(logs, 2, prepend=0, append=logs[..., -1:])
    window = np.exp(-0.5 * (np.subtract.outer(*[np.arange(logs.shape[-1])] * 2) / _WINDOW) ** 2)
    return along(window / window.sum(axis=1, keepdims=True), (_GRID_ERROR * curvature) ** 2, -1)


def _declared(doubts: Doubts, logs: Float[Array, "*cells"], stretches: bool) -> Array:
    """The variance from the source and the top. A start that was stripped shares their errors."""
    variance = jnp.zeros_like(logs)
    if doubts.wavelet_std is not None:
        variance += (doubts.wavelet_std * logs) ** 2
    if doubts.phase_std is not None:
        turned = jnp.cumsum(quadrature(jnp.diff(logs, prepend=0)), axis=-1)
        variance += (jnp.deg2rad(doubts.phase_std) * turned) ** 2
    if doubts.top_std is not None:
        # A wrong speed also stretches the depths.
        stretch = jnp.diff(logs, prepend=0) * jnp.cumsum(jnp.ones_like(logs), axis=-1)
        variance += doubts.top_std**2 * (1 + stretches * stretch**2)
    return variance
