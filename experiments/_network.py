"""A small dilated convolutional network on traces, as a list of arrays."""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Layers = list[tuple[Array, Array]]

_TAPS = 5
_SCALE = 20.0  # brings reflection amplitudes near 1


def initial(key: PRNGKeyArray, channels: int, depth: int) -> Layers:
    """Weights with which the network starts as the identity."""
    widths = [1, *[channels] * depth, 1]
    layers = []
    for index, (before, after) in enumerate(itertools.pairwise(widths)):
        shape = (_TAPS * before, after)
        weights = jax.random.normal(jax.random.fold_in(key, index), shape, "float32")
        layers.append((weights * (index < depth) / shape[0] ** 0.5, jnp.zeros(after, "float32")))
    return layers


def apply(layers: Layers, traces: Float[Array, "batch time"]) -> Float[Array, "batch time"]:
    """The traces plus a learned correction. Each hidden layer reaches twice as far as the last."""

    def convolve(signal: Array, layer: tuple[Array, Array], dilation: int) -> Array:
        reach, samples = dilation * (_TAPS // 2), signal.shape[1]
        padded = jnp.pad(signal, [(0, 0), (reach, reach), (0, 0)])
        taps = [padded[:, tap * dilation :][:, :samples] for tap in range(_TAPS)]
        return jnp.concatenate(taps, axis=-1) @ layer[0] + layer[1]

    hidden = convolve(_SCALE * traces[..., None], layers[0], 1)
    for index, layer in enumerate(layers[1:-1]):
        hidden += convolve(jax.nn.relu(hidden), layer, 2**index)
    return traces + convolve(hidden, layers[-1], 1)[..., 0] / _SCALE
