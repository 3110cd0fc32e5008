"""The posterior of a layered solid, as a `fitting.Problem`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from jaxinv import fitting
from jaxinv.core import _checks, _sharding
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_finite, all_positive, screen
from jaxinv.elastic._fitting import _traces
from jaxinv.elastic._fitting._block import block
from jaxinv.elastic._fitting._prior import Layout, Spreads
from jaxinv.elastic._fitting._traces import Acquisition, Traces
from jaxinv.elastic._medium import Medium, checked_medium, is_physical, materials
from jaxinv.elastic._modelling._forward import checked_wavelet
from jaxinv.elastic._responses import checked_data, checked_noise

# The search begins as if the noise were these shares of the data's rms, so that what the data
# determine best is settled first. Tuned on PP under a Ricker wavelet at 1% noise.
CONTINUATION = (0.3, 0.05)
# The number of beds sets shapes, so its default can only follow shapes. A step costs as the cube of
# their total, so a grid gets a few in each layer, and thick layers share a stock of finer ones.
# Tuned on the trust benchmark.
_GRID_SAMPLES_PER_BED, _MOST_BEDS_IN_A_CELL = 3, 4
_BLOCK_SAMPLES_PER_BED, _STOCK_OF_BEDS = 2, 60
# A start with more layers than this is taken for a grid, and not for the rocks' own layers.
MOST_BLOCKS = 12
# Free interfaces may settle a cycle away from their echoes. So many other starts are then tried.
_RESTARTS = 6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    layers: int | None
    fit_thickness: bool
    beds_per_layer: int
    robust: bool


class Inputs(NamedTuple):
    """The arguments of a fit, checked."""

    traces: Traces
    acquisition: Acquisition
    start: Medium
    noise: Traces | None
    doubts: Doubts
    spreads: Spreads
    options: Options

    @property
    def layout(self) -> Layout:
        free_top = self.doubts.top_std is not None
        return Layout(len(self.start.vp), self.options.fit_thickness, free_top)


def problem(
    traces: ArrayLike,
    slowness: ArrayLike,
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike | None,
    layers: int | None = None,
    responses: Sequence[str] | None = None,
    free_surface: bool = False,
    fit_thickness: bool = True,
    prior_std: ArrayLike = 0.3,
    bed_std: ArrayLike | None = None,
    beds_per_layer: int | None = None,
    trend_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, to extend, to sample or to join with other surveys.

    The arguments are those of `fit`. The prior is taken as stated, so `bed_std` and `trend_std` are
    zero unless given. Where `fit` has estimated it, pass the `prior_std`, `bed_std` and `trend_std`
    of its `stats`.

    Returns:
        A problem whose model is a `Medium`, with x = ln(medium / start) for the entries that are
        free. Its one survey is `[slowness, response, time]`, with the responses in use in the order
        PP, PS, SP, SS. "beds", "blur", "strength" and "phase" are its nuisance unknowns, if any.
    """
    return _problem(checked(**locals()))


def checked(
    traces: ArrayLike,
    slowness: ArrayLike,
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike | None,
    layers: int | None,
    responses: Sequence[str] | None,
    free_surface: bool,
    fit_thickness: bool,
    prior_std: ArrayLike,
    bed_std: ArrayLike | None,
    beds_per_layer: int | None,
    trend_std: ArrayLike | None,
    robust: bool,
    **doubts: ArrayLike | None,
) -> Inputs:
    data = _checks.as_series("traces", traces)
    start = checked_medium("start", start, data.dtype)
    if not len(start.thickness):
        raise ValueError("start needs at least two layers, as the top one is known.")
    if layers is not None and _checks.count("layers", layers, least=2) > len(start.vp):
        raise ValueError(f"layers is {layers}, but start has only {len(start.vp)}.")
    selected, slowness, names = checked_data(data, slowness, responses, start.vs)
    if noise is not None:
        _checks.positive("noise", noise)
        noise = checked_noise(noise, data, names)
    dt = _checks.positive_number("dt", dt, data.dtype)
    wavelet = checked_wavelet(wavelet, data.dtype)
    spreads = Spreads(
        _checks.positive_number("prior_std", prior_std, data.dtype),
        _checked_spread("bed_std", bed_std, data.dtype),
        _checked_spread("trend_std", trend_std, data.dtype),
    )
    if beds_per_layer is None:
        beds_per_layer = _usual_beds(data.shape[-1], layers or len(start.vp))
    beds_per_layer = _checks.count("beds_per_layer", beds_per_layer)
    return Inputs(
        selected,
        Acquisition(slowness, dt, wavelet, data.shape[-1], names, bool(free_surface)),
        start,
        noise,
        checked_doubts(data.dtype, **doubts),
        spreads,
        Options(layers, bool(fit_thickness), beds_per_layer, bool(robust)),
    )


def _usual_beds(samples: int, layers: int) -> int:
    """The top layer and the half-space have none."""
    inner = max(layers - 2, 1)
    in_a_cell = min(math.ceil(samples / inner / _GRID_SAMPLES_PER_BED), _MOST_BEDS_IN_A_CELL)
    in_a_block = min(math.ceil(samples / inner / _BLOCK_SAMPLES_PER_BED), _STOCK_OF_BEDS // inner)
    return max(in_a_cell, in_a_block, 2)


def _checked_spread(name: str, size: ArrayLike | None, dtype: DTypeLike) -> Array | None:
    """None if it is known to be zero, which saves its unknowns."""
    if size is None:
        return None
    size = _checks.as_real(name, size, dtype, ndim=0)
    _checks.non_negative(name, size)
    return None if _checks.concrete(size) == 0 else size


@_sharding.jit
def _problem(inputs: Inputs) -> fitting.Problem:
    return build(*prepared(inputs))


def prepared(inputs: Inputs) -> tuple[Inputs, Int[Array, ""]]:
    """With the start in its final layers and stand-ins for bad traced numbers, and the status."""
    start, acquisition = inputs.start, inputs.acquisition
    sizes = jax.tree.leaves((start, inputs.noise, inputs.doubts, inputs.spreads))
    physical = all_finite(sizes, acquisition) & is_physical(materials(start)).all()
    physical &= jnp.stack([(size >= 0).all() for size in sizes]).all()
    physical &= all_positive(inputs.noise, acquisition.dt, inputs.spreads.prior_std)
    start = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 1), start)
    start = start if inputs.options.layers is None else block(start, inputs.options.layers)
    inputs = inputs._replace(start=start)

    standin = jax.tree.map(jnp.ones_like, inputs)
    vertical = dataclasses.replace(standin.acquisition, slowness=0 * standin.acquisition.slowness)
    standin = standin._replace(
        acquisition=vertical, start=jax.tree.map(lambda a: jnp.where(physical, a, 1), start)
    )
    return screen(inputs, physical=physical, finite=all_finite(inputs.traces), standin=standin)


def noise_factors(inputs: Inputs, shares: Sequence[float]) -> Float[Array, " stages"]:
    """The factors that raise the noise to these shares of the data's rms, where it is less."""
    noise = 1 if inputs.noise is None else inputs.noise
    size = jnp.sqrt(jnp.mean(jax.lax.stop_gradient(inputs.traces / noise) ** 2))
    least = jnp.finfo(size.dtype).tiny ** 0.25 if inputs.noise is None else 1
    return jnp.maximum(size * np.asarray(shares, size.dtype), least)


def build(inputs: Inputs, status: Int[Array, ""]) -> fitting.Problem:
    """From `prepared` inputs."""
    layout, doubts, nuisance = inputs.layout, inputs.doubts, {}
    if inputs.acquisition.wavelet is None:
        nuisance["blur"] = jnp.asarray(_traces.BLUR_STD, inputs.traces.dtype)
    shape = (3, layout.layers - 2, inputs.options.beds_per_layer - 1)
    if inputs.spreads.bed_std is not None and all(shape):
        nuisance["beds"] = jnp.full(shape, inputs.spreads.bed_std)
    survey = fitting.Data(
        Partial(_traces.predict, inputs.acquisition),
        inputs.traces,
        fitting.Gaussian(
            inputs.noise, correlation=doubts.noise_correlation, robust=inputs.options.robust
        ),
        jacobian=Partial(_traces.linearise, inputs.acquisition),
        nuisance=nuisance or None,
        wavelet_std=doubts.wavelet_std,
        phase_std=doubts.phase_std,
    )
    prior = layout.prior(inputs.spreads, doubts.top_std)
    # The core takes unknown noise for 1% of the data's rms at first.
    unknown = inputs.noise is None
    factors = np.divide(CONTINUATION, 0.01) if unknown else noise_factors(inputs, CONTINUATION)
    # Only a known noise can tell a wrong valley, and with beds each search is dear.
    blocky = layout.thickness and layout.layers <= MOST_BLOCKS and "beds" not in nuisance
    return fitting.Problem(
        layout.parameters(inputs.start),
        (survey,),
        (prior,),
        continuation=factors,
        restarts=_RESTARTS if blocky and not unknown else 0,
        status=status,
    )
