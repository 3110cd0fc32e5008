"""A small dilated convolutional network on series, as a list of arrays, and its training."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

Layers = list[tuple[Array, Array]]

_TAPS = 5


def initial(key: PRNGKeyArray, inputs: int, channels: int, depth: int, outputs: int) -> Layers:
    """Weights with which the output starts at zero."""
    layers = []
    widths = [inputs, *[channels] * depth, outputs]
    for index, (before, after) in enumerate(itertools.pairwise(widths)):
        shape = (_TAPS * before, after)
        weights = jax.random.normal(jax.random.fold_in(key, index), shape, "float32")
        layers.append((weights * (index < depth) / shape[0] ** 0.5, jnp.zeros(after, "float32")))
    return layers


def apply(
    layers: Layers,
    series: Float[Array, "*batch time inputs"],
    *,
    causal: bool = False,
    activation: Callable[[Array], Array] = jax.nn.relu,
) -> Float[Array, "*batch time outputs"]:
    """Each hidden layer reaches twice as far as the last. If `causal`, only into the past."""

    def convolve(signal: Array, layer: tuple[Array, Array], dilation: int) -> Array:
        span, samples = dilation * (_TAPS - 1), signal.shape[-2]
        ends = (span, 0) if causal else (span // 2, span // 2)
        padded = jnp.pad(signal, [(0, 0)] * (signal.ndim - 2) + [ends, (0, 0)])
        taps = [padded[..., tap * dilation : tap * dilation + samples, :] for tap in range(_TAPS)]
        return jnp.concatenate(taps, axis=-1) @ layer[0] + layer[1]

    hidden = convolve(series, layers[0], 1)
    for index, layer in enumerate(layers[1:-1]):
        hidden += convolve(activation(hidden), layer, 2**index)
    return convolve(hidden, layers[-1], 1)


def train(
    loss: Callable[[Any, Any, PRNGKeyArray], Array],
    weights: Any,
    examples: Any,
    key: PRNGKeyArray,
    *,
    steps: int,
    batch: int,
    rate: float,
) -> Any:
    """Adam on `loss(weights, some examples, key)`."""
    schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(0.3), optax.adam(schedule))
    count = len(jax.tree.leaves(examples)[0])

    def step(state: tuple, keys: PRNGKeyArray) -> tuple[tuple, None]:
        weights, moments = state
        chosen = jax.random.randint(keys[0], (batch,), 0, count)
        gradient = jax.grad(loss)(weights, jax.tree.map(lambda x: x[chosen], examples), keys[1])
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(weights, updates), moments), None

    keys = jax.random.split(key, (steps, 2))
    return jax.lax.scan(step, (weights, optimiser.init(weights)), keys)[0][0]
