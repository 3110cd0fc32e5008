"""Learn the two regularisation weights of `normal.fit` through its implicit gradient."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from experiments._harness import print_table, run, save_figure
from jaxinv.acoustic import normal, random
from jaxinv.core import wavelets
from jaxinv.plot._style import BASELINE, ESTIMATE, panels


@dataclasses.dataclass
class Config:
    samples: int
    ricker: float  # the peak, in cycles per sample
    noise: float
    prior_width: float
    prior_error: float  # the rms contrast of a second medium, whose trend spoils the prior
    start: list[float]  # weight and prior_noise
    media: int  # for training, and as many again for the test
    steps: int
    learning_rate: float
    seed: int


def main(config: Config) -> None:
    wavelet = wavelets.ricker(config.ricker, dt=1)
    bell = wavelets.gaussian(config.prior_width, dt=1)

    def example(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        keys = jax.random.split(key, 3)
        truth = random.impedance(keys[0], config.samples)
        trace = normal.forward(truth, wavelet=wavelet)
        trace += config.noise * jax.random.normal(keys[1], trace.shape)
        guess = jnp.log(
            truth * random.impedance(keys[2], config.samples, contrast=config.prior_error)
        )
        smooth = jnp.convolve(jnp.pad(guess, len(bell) // 2, "symmetric"), bell, "valid")
        return trace, jnp.exp(smooth), truth

    @jax.jit
    @jax.value_and_grad
    def error(logs: Array, traces: Array, priors: Array, truths: Array) -> Array:
        weight, prior_noise = jnp.exp(logs)
        known = {"wavelet": wavelet, "noise": config.noise, "prior_width": config.prior_width}
        fitted = normal.fit(traces, priors, weight=weight, prior_noise=prior_noise, **known)
        return jnp.sqrt(jnp.mean(jnp.log(fitted.value / truths) ** 2))

    examples = jax.jit(jax.vmap(example))
    train, test = map(examples, jax.random.split(jax.random.key(config.seed), (2, config.media)))
    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps), b1=0.5)
    logs = jnp.log(jnp.array(config.start))
    moments, history = optimiser.init(logs), []
    for _ in range(config.steps):
        value, gradient = error(logs, *train)
        history.append([*np.exp(logs), value, error(logs, *test)[0]])
        updates, moments = optimiser.update(gradient, moments)
        logs = optax.apply_updates(logs, updates)

    header = ["", "weight", "prior_noise", "training media", "other media"]
    rows = [["start", *history[0]], ["learned", *history[-1]]]
    print_table("Rms error of log-impedance", header, rows)
    figure, (weights, errors) = panels(1, 2, size=(8, 3.5))
    for axis, first in [(weights, 0), (errors, 2)]:
        for column, style in enumerate([ESTIMATE, BASELINE], first):
            axis.plot(np.array(history)[:, column], label=header[column + 1], **style)
        axis.set_xlabel("step")
        axis.legend()
    weights.set_yscale("log")
    errors.set_ylabel("rms error of log-impedance")
    save_figure(figure, "learn_weights")


if __name__ == "__main__":
    run(main, Config)
