"""Whether the thin beds of a fit are thin enough for its data.

If they are not, they mimic finer ones at the expense of the layers, and the misfit barely shows it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxinv.core import _flat
from jaxinv.core.result import Result
from jaxinv.elastic._fitting._problem import Inputs
from jaxinv.elastic._medium import Medium
from jaxinv.elastic._modelling._interface import vertical_slowness
from jaxinv.fitting._end import End

# Both are from trials on fine media and real logs. A bed is thin if the slowest response crosses it
# and returns within this phase, in radians at the data's rms frequency: a twelfth of a wavelength.
_THIN = 1.05
# Thicker ones do no harm while their echoes have less than this many times the rms of the noise.
_FAINT = 5.0


def judge(
    inputs: Inputs, end: End, result: Result[tuple[Medium, Array]]
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """How many beds the thickest layer needs, and whether too few have spoiled the fit."""
    (medium, _), stats = jax.lax.stop_gradient((result.value, result.stats))
    predicted, acquisition = stats["predicted"], inputs.acquisition
    power = jnp.sum(predicted**2)
    angle = jnp.sqrt(jnp.sum(jnp.diff(predicted) ** 2) / jnp.where(power > 0, power, 1))
    speeds = jnp.stack([medium.vp, jnp.where(medium.vs > 0, medium.vs, medium.vp)])[:, 1:-1]
    p_wave, s_wave = vertical_slowness(
        speeds, jnp.abs(acquisition.slowness).min(), evanescent=False
    )
    s_legs = int(acquisition.rows.max())
    times = medium.thickness[1:] * ((2 - s_legs) * p_wave + s_legs * s_wave) / acquisition.dt
    needed = jnp.ceil(angle * times / _THIN).astype(jnp.int32)
    if "beds" not in stats["nuisance"]:
        return needed.max(initial=1), jnp.bool_(False)

    assert end.linearisation.jacobians is not None
    thick = (needed > inputs.options.beds_per_layer)[None, :, None]
    x = jax.tree.map(jnp.zeros_like, end.x)
    x[1][0]["beds"] = jnp.where(thick, end.x[1][0]["beds"], 0)
    echoes = (end.linearisation.jacobians[0] @ _flat.flatten(x)).reshape(predicted.shape)
    noise = stats["noise"] * (1 if inputs.noise is None else inputs.noise)
    return needed.max(), jnp.mean((echoes / noise) ** 2) > _FAINT**2
