"""Move Li's wavenumbers down the gradient of the Cramér-Rao bound, and check by Monte Carlo."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from experiments._harness import print_table, run, save_figure
from experiments._lowfreq_cases import WAVENUMBERS
from jaxinv.lowfreq import layers
from jaxinv.plot._style import BASELINE, ESTIMATE, panels


@dataclasses.dataclass
class Config:
    thickness: list[float]
    index: list[float]
    noise: float
    steps: int
    learning_rate: float
    draws: int
    seed: int


def main(config: Config) -> None:
    medium, depth = layers.Medium(config.thickness, config.index), sum(config.thickness)
    # The last thickness follows from the depth, which is known.
    truth, unravel = ravel_pytree((medium.thickness[:-1], medium.index))

    def data(unknowns: Array, wavenumber: Array) -> Array:
        upper, index = unravel(unknowns)
        return layers.forward(
            layers.Medium(jnp.append(upper, depth - upper.sum()), index), wavenumber
        )

    def bound(wavenumber: Array) -> Array:
        """The least rms relative error of the unknowns that an unbiased fit can have."""
        sensitivity = jax.jacfwd(data)(truth, wavenumber) * truth / config.noise
        return jnp.sqrt(jnp.mean(jnp.linalg.svd(sensitivity, compute_uv=False) ** -2))

    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps))

    def step(state: tuple, _: None) -> tuple[tuple, Array]:
        wavenumber, moments = state
        value, gradient = jax.value_and_grad(lambda k: jnp.log(bound(k)))(wavenumber)
        updates, moments = optimiser.update(gradient, moments)
        moved = jnp.clip(wavenumber + updates, WAVENUMBERS.min(), WAVENUMBERS.max())
        return (moved, moments), jnp.exp(value)

    start = jnp.asarray(WAVENUMBERS)
    (designed, _), history = jax.lax.scan(step, (start, optimiser.init(start)), length=config.steps)

    @jax.jit
    def measured(wavenumber: Array, noise: Array) -> Array:
        def error(noisy: Array) -> Array:
            options = {"depth": depth, "layers": len(config.index), "noise": config.noise}
            found = layers.fit(noisy, wavenumber, **options).value
            return jnp.append(found.thickness[:-1], found.index) / truth - 1

        return jnp.sqrt(jnp.mean(jax.vmap(error)(data(truth, wavenumber) + noise) ** 2))

    noise = np.random.default_rng(config.seed).normal(0, config.noise, (config.draws, len(start)))
    designs = {"Li's": start, "designed": designed}
    rows = [[name, jax.jit(bound)(k), measured(k, noise)] for name, k in designs.items()]
    print_table("Rms relative error", ["wavenumbers", "bound", f"{config.draws} fits"], rows)

    figure, (left, right) = panels(1, 2, size=(8, 3.5))
    left.plot(history, **ESTIMATE)
    left.set(xlabel="step", ylabel="Cramér-Rao bound, relative")
    for (name, wavenumber), style in zip(designs.items(), [BASELINE, ESTIMATE], strict=True):
        right.plot(np.sort(wavenumber), label=name, **style)
    right.set(xlabel="measurement", ylabel="wavenumber")
    right.legend()
    save_figure(figure, "survey_design")


if __name__ == "__main__":
    run(main, Config)
