"""Sample a field sounding's posterior with BlackJAX's NUTS, beside the linearised intervals."""

import dataclasses

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import io
from jaxinv.electric import resistivity
from jaxinv.plot._style import BAND, BASELINE, panels


@dataclasses.dataclass
class Config:
    file: str
    layers: int
    noise: float
    prior_thickness: float  # the median of a log-normal prior, in metres
    prior_width: float  # the standard deviation of each logarithm
    chains: int
    warmup: int
    draws: int
    seed: int


def main(config: Config) -> None:
    sounding = io.read_soundings(data_file(config.file))[0]
    spacings = sounding.ab2, sounding.mn2
    fitted = resistivity.fit(sounding.apparent, *spacings, layers=config.layers, noise=config.noise)
    best, unravel = ravel_pytree(fitted.value)
    spread = ravel_pytree(fitted.std)[0] / best
    medians = [config.prior_thickness, np.median(sounding.apparent)]
    centre = np.log(np.repeat(medians, [config.layers - 1, config.layers]))

    def log_density(logs: Array) -> Array:
        misfit = jnp.log(resistivity.forward(unravel(jnp.exp(logs)), *spacings) / sounding.apparent)
        prior = (logs - centre) / config.prior_width
        return -0.5 * (jnp.sum((misfit / config.noise) ** 2) + jnp.sum(prior**2))

    @jax.jit
    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        warmup_key, draw_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.95
        )
        (state, tuning), _ = adaptation.run(warmup_key, jnp.log(best), config.warmup)
        nuts = blackjax.nuts(log_density, **tuning)

        def draw(state: blackjax.mcmc.hmc.HMCState, key: PRNGKeyArray) -> tuple:
            state, info = nuts.step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(draw, state, jax.random.split(draw_key, config.draws))[1]

    chains = map(chain, jax.random.split(jax.random.key(config.seed), config.chains))
    logs, divergent = map(np.array, zip(*chains, strict=True))
    names = [f"thickness {i + 1}, m" for i in range(config.layers - 1)]
    names += [f"resistivity {i + 1}, Ω·m" for i in range(config.layers)]
    linear = best * np.exp(np.outer([-1.96, 1.96], spread))
    sampled = np.exp(np.quantile(logs, [0.025, 0.975], axis=(0, 1)))
    mixing = blackjax.diagnostics.potential_scale_reduction(logs)
    print_table(
        f"95% intervals; {divergent.sum()} of {divergent.size} draws diverged",
        ["", "fit", "linearised from", "to", "sampled from", "to", "R̂"],
        zip(names, best, *linear, *sampled, mixing, strict=True),
    )

    figure, axes = panels(2, config.layers, size=(9, 5))
    axes.pop(config.layers - 1).set_visible(False)
    for axis, name, draws, mean, std in zip(axes, names, logs.T, np.log(best), spread, strict=True):
        _, edges, _ = axis.hist(
            draws.ravel(), 40, density=True, label="NUTS", **BAND | {"alpha": 0.5}
        )
        axis.plot(edges, jax.scipy.stats.norm.pdf(edges, mean, std), label="linearised", **BASELINE)
        axis.set(xlabel=f"ln({name})", yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper right")
    save_figure(figure, "sounding_posterior")


if __name__ == "__main__":
    run(main, Config)
