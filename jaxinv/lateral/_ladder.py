"""How strongly to filter: strip with a ladder of gains, and trust the rungs that agree.

Too low a gain loses the slow changes with depth, and too high a gain amplifies the errors of the
data. Between the two, neighbouring rungs differ least (Tikhonov's quasi-optimality rule).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinv.lateral._aperture import low_band
from jaxinv.lateral._basis import along, hartley

_HIGHEST_GAIN = 10.0  # beyond exp(10), the scheme's own errors take over
_BOLDNESS = 0.7  # favours the higher rungs, since two low ones may agree by losing the same thing
_MEMORY = 0.1  # the part of the depth range over which disagreement is remembered
_LOSS_PER_GAP = 2.0  # squared error over squared disagreement; tuned on random dipping bodies
_WORST_DISAGREEMENT = 0.1  # rms of the logarithm; beyond it the answer is not trusted


class Blend(NamedTuple):
    weights: Float[Array, "rungs depth"]
    disagreement: Float[Array, "depth"]
    stable: Bool[Array, "depth"]

    def of(self, estimates: Float[Array, "rungs ... depth"]) -> Float[Array, "... depth"]:
        return jnp.einsum("rd,r...d->...d", self.weights, estimates, precision="highest")

    def unresolved(self, estimates: Float[Array, "rungs ... depth"]) -> Float[Array, "... depth"]:
        """The squared error that the filter leaves, judged by the answer's change with gain."""
        gaps = jnp.diff(estimates, axis=0) ** 2
        beside = jnp.concatenate([gaps[:1], (gaps[1:] + gaps[:-1]) / 2, gaps[-1:]])
        return _LOSS_PER_GAP * self.of(beside)


def ceiling(
    traces: Float[Array, "*grid time"], variance: Float[Array, ""]
) -> Float[Array, "*grid"]:
    """The gain at each lateral wavenumber that would raise the noise to the level of the signal."""
    axes = traces.ndim - 1
    varying = low_band(traces - traces.mean(axis=range(axes), keepdims=True))
    power = jnp.mean(hartley(varying, axes) ** 2, axis=-1)
    for axis, points in enumerate(power.shape):
        one = np.eye(points)
        smooth = (2 * one + np.roll(one, 1, axis=0) + np.roll(one, -1, axis=0)) / 4
        power = along((smooth + smooth[-np.arange(points)]) / 2, power, axis)  # and even in k
    floor = variance + float(jnp.finfo(traces.dtype).eps) ** 2
    return jnp.minimum(jnp.log1p(power / floor) / 2, _HIGHEST_GAIN)


def blend(estimates: Float[Array, "rungs ... depth"], alive: Bool[Array, "rungs depth"]) -> Blend:
    """Weights for logarithmic `estimates`, which are listed by rising gain."""
    rungs, layers = alive.shape
    dtype = estimates.dtype
    both = alive[1:] & alive[:-1]
    gaps = jnp.mean(jnp.diff(estimates.reshape(rungs, -1, layers), axis=0) ** 2, axis=1)
    age = np.subtract.outer(np.arange(layers), np.arange(layers))
    remembered = along(np.tril(np.exp(-np.abs(age) / (_MEMORY * layers))), gaps, -1)
    favour = (np.log(_BOLDNESS) * np.arange(rungs - 1)).astype(dtype)
    badness = jnp.log(remembered + 1e-10) + favour[:, None]
    # Where every pair has failed, the lowest still supplies finite numbers.
    usable = both.at[0].set(both[0] | ~both.any(axis=0))
    pairs = jax.nn.softmax(jnp.where(usable, -2 * badness, -jnp.inf), axis=0)
    halves = (np.eye(rungs, rungs - 1) + np.eye(rungs, rungs - 1, -1)) / 2
    disagreement = jnp.sqrt(jax.lax.stop_gradient(jnp.sum(pairs * gaps, axis=0)))
    stable = both.any(axis=0) & (disagreement < _WORST_DISAGREEMENT)
    return Blend(along(halves, pairs, 0), disagreement, stable)
