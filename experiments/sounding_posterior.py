"""A field sounding's posterior by BlackJAX's NUTS, beside `fitting.sample` and `laplace`."""

import dataclasses
import warnings

import blackjax
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import InversionWarning, Result, fitting, io
from jaxinv.electric import resistivity
from jaxinv.plot._style import BAND, BASELINE, ESTIMATE, panels

QUANTILES = (0.025, 0.5, 0.975)


@dataclasses.dataclass
class Config:
    file: str
    layers: int
    noise: float
    prior_thickness: float  # the median of a log-normal prior, in metres
    prior_width: float  # the standard deviation of each logarithm
    chains: int
    warmup: int
    draws: int  # of each chain
    samples: int  # of each approximation
    seed: int


def posterior(config: Config) -> tuple[fitting.Problem, Result]:
    """The problem of `resistivity.fit` with a log-normal prior, starting at its mode; and that."""
    sounding = io.read_soundings(data_file(config.file))[0]
    medians = resistivity.Medium(
        np.full(config.layers - 1, config.prior_thickness),
        np.full(config.layers, np.median(sounding.apparent)),
    )
    data = sounding.apparent, sounding.ab2, sounding.mn2
    # x is ln(model / start), so `Near` centres the prior on the start.
    problem = resistivity.problem(*data, start=medians, noise=config.noise)
    parameters = problem.parameters.replace(bounds=None)  # NUTS would diverge at each
    problem = problem.replace(parameters=parameters, priors=[fitting.Near(config.prior_width)])
    starts = np.random.default_rng(config.seed).standard_normal((16, problem.start.size))
    mode = fitting.solve(problem, starts=starts, method="normal").check()
    return problem.replace(parameters=parameters.replace(start=mode.stats["x"])), mode


def nuts(problem: fitting.Problem, key: PRNGKeyArray, config: Config) -> tuple[Array, Array]:
    """Draws of x, `[chains, draws, unknowns]`, and which of them diverged."""

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        warmup_key, draw_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            problem.log_density,
            is_mass_matrix_diagonal=False,
            target_acceptance_rate=0.95,
        )
        (state, tuning), _ = adaptation.run(warmup_key, problem.start, config.warmup)
        sampler = blackjax.nuts(problem.log_density, **tuning)

        def draw(state: blackjax.mcmc.hmc.HMCState, key: PRNGKeyArray) -> tuple:
            state, info = sampler.step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(draw, state, jax.random.split(draw_key, config.draws))[1]

    return jax.lax.map(chain, jax.random.split(key, config.chains))


def logs(media: resistivity.Medium) -> np.ndarray:
    return np.log(np.hstack([media.thickness, media.resistivity]))


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """Kolmogorov's: the largest difference between the two cumulative distributions."""
    both = np.append(first, second)
    shares = [np.searchsorted(np.sort(draws), both) / len(draws) for draws in (first, second)]
    return np.abs(shares[0] - shares[1]).max()


def main(config: Config) -> None:
    (problem, mode), keys = posterior(config), jax.random.split(jax.random.key(config.seed), 3)
    chains, divergent = nuts(problem, keys[0], config)
    with warnings.catch_warnings(action="ignore", category=InversionWarning):  # counted below
        sampled = fitting.sample(problem, keys[1], config.samples, method="normal")
    draws = {
        "NUTS": logs(jax.vmap(problem.model)(chains.reshape(-1, problem.start.size))),
        "sample": logs(sampled.value)[np.asarray(sampled.ok)],
        "laplace": logs(fitting.laplace(problem, problem.start).draw(keys[2], config.samples)),
    }

    names = [f"thickness {i + 1}, m" for i in range(config.layers - 1)]
    names += [f"resistivity {i + 1}, Ω·m" for i in range(config.layers)]
    rows = [
        [name, method, *np.exp(np.quantile(x[:, i], QUANTILES)), distance(x[:, i], exact)]
        for i, (name, exact) in enumerate(zip(names, draws["NUTS"].T, strict=True))
        for method, x in draws.items()
    ]
    print_table("Quantiles", ["", "", *map(str, QUANTILES), "distance from NUTS"], rows)
    checks = {
        "chi": mode.stats["chi"],
        "widening": mode.stats["widening"],
        "divergent draws of NUTS": int(divergent.sum()),
        "its largest R̂": blackjax.diagnostics.potential_scale_reduction(chains).max(),
        "its least effective size": blackjax.diagnostics.effective_sample_size(chains).min(),
        "failed draws of sample": config.samples - len(draws["sample"]),
    }
    print_table("Checks", list(checks), [list(map(float, checks.values()))])

    figure, axes = panels(2, config.layers, size=(9, 5))
    axes.pop(config.layers - 1).set_visible(False)
    for i, (axis, name) in enumerate(zip(axes, names, strict=True)):
        span = np.quantile(np.concatenate([x[:, i] for x in draws.values()]), [0.002, 0.998])
        edges = np.linspace(*span, 31)
        axis.hist(draws["NUTS"][:, i], edges, density=True, label="NUTS", **BAND | {"alpha": 0.5})
        for method, style in (("sample", ESTIMATE), ("laplace", BASELINE)):
            density = np.histogram(draws[method][:, i], edges, density=True)[0]
            axis.plot((edges[1:] + edges[:-1]) / 2, density, label=method, **style)
        axis.set(xlabel=f"ln({name})", yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper right")
    save_figure(figure, "sounding_posterior")


if __name__ == "__main__":
    run(main, Config)
