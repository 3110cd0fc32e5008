"""The traces that a fit predicts, and their Jacobian.

Two kinds of nuisance unknown may enter: `beds`, the detail inside each layer, and `blur`, the width
of the low-pass when there is no wavelet.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.core._synthesis import synthesize
from jaxinv.elastic._medium import Medium, materials
from jaxinv.elastic._modelling import _kennett
from jaxinv.elastic._responses import PLACES
from jaxinv.fitting._data import pull_back

Traces = Float[Array, "slowness response time"]
# Cosine coefficients of ln vp, ln vs and ln density in each layer but the first and the last.
Beds = Float[Array, "3 layers-2 beds-1"]

# The variance of the Gaussian low-pass, in samples², is this plus `blur`. Its prior is loose enough
# for widths up to five samples.
USUAL_VARIANCE, BLUR_STD = 2.0, 10.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Acquisition:
    slowness: Float[Array, "slowness"]
    dt: Float[Array, ""]
    wavelet: Float[Array, "taps"] | None
    samples: int = dataclasses.field(metadata={"static": True})
    responses: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    free_surface: bool = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> np.ndarray:
        """Where each response lies among PP, PS and SS."""
        return np.array([sum(PLACES[name]) for name in self.responses])


def with_beds(medium: Medium, beds: Beds | None) -> Medium:
    """Each inner layer split into equal beds, whose geometric mean is the layer's value."""
    if beds is None:
        return medium
    count = beds.shape[-1] + 1
    cosines = np.cos(np.pi / count * np.outer(np.arange(1, count), np.arange(count) + 0.5))
    # Coefficients of one std give the beds an rms departure of one std.
    detail = beds @ (cosines * np.sqrt(2 / (count - 1))).astype(beds.dtype)
    values = jnp.stack(materials(medium))
    inner = (values[:, 1:-1, None] * jnp.exp(detail)).reshape(3, -1)
    thickness = jnp.append(medium.thickness[:1], jnp.repeat(medium.thickness[1:] / count, count))
    return Medium(thickness, *jnp.concatenate([values[:, :1], inner, values[:, -1:]], axis=1))


def predict(
    acquisition: Acquisition, medium: Medium, beds: Beds | None = None, blur: Array | None = None
) -> Traces:
    medium = with_beds(medium, beds)

    def spectra(slowness: Array, frequency: Array) -> Array:
        free = acquisition.free_surface
        return _kennett.reflection(medium, slowness, frequency, free_surface=free)[acquisition.rows]

    return _synthesize(acquisition, spectra, blur)


def linearise(
    acquisition: Acquisition, medium: Medium, beds: Beds | None = None, blur: Array | None = None
) -> tuple[Traces, Medium, dict[str, Any]]:
    """`predict`, and its derivatives by the medium and by the nuisance unknowns."""
    fine = with_beds(medium, beds)
    distinct, order = np.unique(acquisition.rows, return_inverse=True)

    def spectra(slowness: Array, frequency: Array) -> Array:
        response, slopes = _kennett.sensitivities(
            fine, slowness, frequency, free_surface=acquisition.free_surface, rows=distinct
        )
        by_blur = _log_gaussian(frequency, acquisition.dt)[None] * response
        return jnp.concatenate(
            [jnp.stack([response, by_blur]), slopes.reshape(-1, *response.shape)]
        )

    columns = jnp.moveaxis(_synthesize(acquisition, spectra, blur), 1, -1)[:, order]
    traces = columns[..., 0]
    thickness, *fields = jnp.moveaxis(columns[..., 2:].reshape(*traces.shape, -1, 4), -1, 0)
    by_medium = Medium(thickness[..., :-1], *fields)
    by_nuisance = {} if blur is None else {"blur": columns[..., 1]}
    if beds is not None:
        by_medium, by_nuisance["beds"] = pull_back(
            lambda pair: with_beds(*pair), (medium, beds), by_medium, traces
        )
    return traces, by_medium, by_nuisance


def _synthesize(
    acquisition: Acquisition,
    spectra: Callable[[Array, Array], Complex[Array, "*rows frequency"]],
    blur: Array | None,
) -> Float[Array, "slowness *rows time"]:
    def filtered(slowness: Array, frequency: Array) -> Array:
        values = spectra(slowness, frequency)
        if blur is None:
            return values
        low_pass = jnp.exp((USUAL_VARIANCE + blur) * _log_gaussian(frequency, acquisition.dt))
        return values * jnp.broadcast_to(low_pass, values.shape)

    def at_slowness(slowness: Array) -> Array:
        return synthesize(
            partial(filtered, slowness),
            dt=acquisition.dt,
            samples=acquisition.samples,
            wavelet=acquisition.wavelet,
        )

    return jax.lax.map(at_slowness, acquisition.slowness)


def _log_gaussian(frequency: Array, dt: Array) -> Array:
    """The logarithm of the spectrum of a Gaussian one sample wide."""
    return -0.5 * (2 * jnp.pi * frequency * dt) ** 2
