"""Learn two priors on simulated logs, and judge them on real wells against a tuned `normal.fit`.

Each takes the place of the penalty in `normal.problem`, so the physics, the noise and the low
frequencies are the same for every method. One is a flow, trained on logs alone. The other is a
network that reads a first fit and proposes the prior of a second, and is trained through that.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.fft import dct
from scipy.ndimage import gaussian_filter1d

from experiments import _logs, _network
from experiments._harness import print_table, run, save_figure
from experiments._logs import Logs, in_chunks, rms, take
from experiments._priors import Flow, Guide
from jaxinv import Result, fitting
from jaxinv.acoustic import normal
from jaxinv.plot._style import BAND, BASELINE, ESTIMATE, TRUTH, panels
from tests.oracles import seismic

DT = 0.004
WAVELET = _logs.for_blocks(seismic.ricker())
BELOW = 8  # samples of rock under the record, whose echoes reach into it
BAND_EDGE = 65  # Hz, where the wavelet has fallen to 2% of its peak
QUICK = {"method": "normal", "tolerance": 1e-3}  # the last step is about 0.02 std
PENALTIES = ("smooth", "blocky")
TRAINED = "guide, trained through the fit"


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    wells: list[str]
    samples: int
    noises: list[float]
    prior_width: float
    prior_error: float
    finer: int
    training_finer: int
    training_logs: int
    tuning_logs: int
    test_logs: int
    weights: list[float]
    prior_noises: list[float]
    flow_steps: int
    guide_steps: int
    end_to_end_steps: int
    seeds: int


class Cases(NamedTuple):
    """All that a method may see, with a row for each trace."""

    trace: Any
    prior: Any
    noise: Any
    prior_noise: Any = None
    first: Any = None  # the answer of the tuned smooth fit
    contrast: Any = None


class Estimate(NamedTuple):
    value: Any  # of ln Z
    std: Any
    ok: Any
    factor: Any  # that `std` has been multiplied by

    @classmethod
    def of(cls, result: Result) -> "Estimate":
        return cls(
            jnp.log(result.value),
            result.std / result.value,
            result.ok,
            jnp.ones(result.status.shape),
        )


def record(config: Config, fine: Logs, level: float, seed: int, oracle: bool) -> tuple[Cases, Logs]:
    """Noisy traces of finely layered logs, with their low frequencies, and the blocked truth."""
    finer = fine.shape[1] // (config.samples + BELOW)
    if oracle:
        clean = np.array([seismic.trace(np.exp(log), finer=finer) for log in fine])
    else:
        forward = partial(normal.forward, wavelet=seismic.ricker(finer))
        clean = in_chunks(forward, np.exp(fine), 32)[:, ::finer]
    clean, truth = clean[:, :-BELOW], _logs.blocked(fine, finer)[:, :-BELOW]
    noise = level * clean.std(axis=1)
    white = np.random.default_rng(seed).normal(size=(2, *clean.shape))
    # Without an error of its own, the smoothed truth could be deconvolved.
    error = gaussian_filter1d(white[1], config.prior_width / 2)
    prior = gaussian_filter1d(truth, config.prior_width) + config.prior_error * error / error.std()
    return Cases(clean + noise[:, None] * white[0], np.exp(prior), noise), truth


def classical(config: Config, cases: Cases, penalty: str, **settings: float) -> Result:
    def fit(some: Cases) -> Result:
        known = {"wavelet": WAVELET, "noise": some.noise, "prior_width": config.prior_width}
        return _fit(some.trace, some.prior, penalty=penalty, tolerance=1e-7, **known, **settings)

    return in_chunks(fit, cases, 8)


_fit = jax.jit(normal.fit, static_argnames="penalty")


def tune(config: Config, cases: Cases, truth: Logs) -> dict[str, dict[str, float]]:
    def error(penalty: str, **settings: float) -> float:
        return rms(np.log(classical(config, cases, penalty, **settings).value) - truth).mean()

    grids = {"weight": config.weights, "prior_noise": config.prior_noises}
    return {name: _logs.tuned(partial(error, name), **grids) for name in PENALTIES}


def with_first_fit(config: Config, cases: Cases, settings: dict[str, float]) -> Cases:
    first = classical(config, cases, "smooth", **settings)
    prior_noise = np.full(len(cases.trace), settings["prior_noise"])
    return cases._replace(
        prior_noise=prior_noise, first=first.value, contrast=first.stats["contrast"]
    )


def posterior(config: Config, case: Cases, prior: Any) -> fitting.Problem:
    """`normal.problem`, with `prior` in place of its penalty."""
    problem = normal.problem(
        case.trace,
        case.prior,
        wavelet=WAVELET,
        noise=case.noise,
        prior_width=config.prior_width,
        prior_noise=case.prior_noise,
        start=case.first,
    )
    return problem.replace(priors=(problem.priors[0], prior))


def in_single_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype("float32"), tree)


@partial(jax.jit, static_argnames="config")
def train_flow(config: Config, cases: Cases, truth: Logs, key: PRNGKeyArray) -> _network.Layers:
    """By maximum likelihood."""

    def loss(layers: _network.Layers, batch: tuple, _: Any) -> Array:
        rows = jax.vmap(lambda log, *given: Flow(layers, *given)(None, jnp.exp(log)))(*batch)
        return jnp.mean(jnp.stack(rows) ** 2)

    examples = in_single_precision((truth, cases.prior, cases.contrast))
    layers = _network.initial(key, 2, 12, 3, 2)
    return _network.train(loss, layers, examples, key, steps=config.flow_steps, batch=32, rate=0.01)


@partial(jax.jit, static_argnames="config")
def flow_fits(config: Config, layers: _network.Layers, cases: Cases) -> Estimate:
    def one(case: Cases) -> Estimate:
        problem = posterior(config, case, Flow(layers, case.prior, case.contrast))
        return Estimate.of(fitting.solve(problem, **QUICK))

    return jax.lax.map(one, cases)


def guide(layers: _network.Layers, case: Cases) -> Guide:
    first = jnp.log(case.first)
    inputs = [
        jnp.diff(first, prepend=first[0]) / case.contrast,
        (first - jnp.log(case.prior)) / (3 * case.contrast),
        jnp.full_like(first, jnp.log(20 * case.noise / case.trace.std())),
    ]
    shift, spread = _network.apply(layers, jnp.stack(inputs, axis=-1).astype("float32")).T
    return Guide(first + case.contrast * shift, case.contrast * jnp.exp(spread))


@partial(jax.jit, static_argnames="config")
def start_guide(config: Config, cases: Cases, truth: Logs, key: PRNGKeyArray) -> _network.Layers:
    """Regression on the truth, with no fit in the loop, which is a hundred times cheaper."""

    def loss(layers: _network.Layers, batch: tuple, _: Any) -> Array:
        cases, truth = batch
        proposed = jax.vmap(partial(guide, layers))(cases)
        error = proposed.mean - truth
        surprise = (jax.lax.stop_gradient(error) / proposed.std) ** 2 / 2 + jnp.log(proposed.std)
        return jnp.mean(rms(error) / cases.contrast) + 0.1 * surprise.mean()

    examples, layers = in_single_precision((cases, truth)), _network.initial(key, 3, 16, 4, 2)
    return _network.train(
        loss, layers, examples, key, steps=config.guide_steps, batch=16, rate=5e-3
    )


def guided(config: Config, layers: _network.Layers, case: Cases) -> Result:
    return fitting.solve(posterior(config, case, guide(layers, case)), **QUICK)


@partial(jax.jit, static_argnames="config")
def train_through_fit(
    config: Config, layers: _network.Layers, cases: Cases, truth: Logs, key: PRNGKeyArray
) -> _network.Layers:
    """The loss is the error of the fit, and its gradient is the implicit one."""

    def loss(layers: _network.Layers, batch: tuple, _: Any) -> Array:
        def error(case: Cases, truth: Array) -> Array:
            return rms(jnp.log(guided(config, layers, case).value) - truth) / case.contrast

        return jax.vmap(error)(*batch).mean()

    steps = config.end_to_end_steps
    return _network.train(loss, layers, (cases, truth), key, steps=steps, batch=4, rate=3e-4)


@partial(jax.jit, static_argnames="config")
def guided_fits(config: Config, layers: _network.Layers, cases: Cases) -> Estimate:
    return jax.lax.map(lambda case: Estimate.of(guided(config, layers, case)), cases)


def join(batches: list) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def prepare(config: Config) -> tuple[list[dict], Cases, Logs]:
    """The tuned settings at each noise level, and the training set of all levels in turn."""
    finer, settings, sets = config.training_finer, [], []
    for index, level in enumerate(config.noises):
        size = finer * (config.samples + BELOW)
        fine = _logs.simulated(index, config.training_logs, size, DT / finer)
        cases, truth = record(config, fine, level, index, oracle=False)
        settings.append(tune(config, *take((cases, truth), slice(config.tuning_logs))))
        sets.append((with_first_fit(config, cases, settings[-1]["smooth"]), truth))
    return settings, *join(sets)


def test_set(config: Config, settings: list[dict], seed: int) -> tuple[Cases, Logs, Any, dict]:
    """Real windows and fresh simulated logs at every noise level, and the classical answers."""
    size, dt = config.finer * config.samples, DT / config.finer
    real, owners = _logs.wells(config.wells, size, dt, config.finer * BELOW)
    finer = config.training_finer
    others = _logs.simulated(
        1000 + seed, config.test_logs, finer * (config.samples + BELOW), DT / finer
    )
    owners, sets = np.append(owners, ["simulated"] * len(others)), []
    for level, tuned in zip(config.noises, settings, strict=True):
        cases, truth = join([record(config, f, level, 1000 + seed, True) for f in (real, others)])
        found = {
            f"normal.fit, {penalty}": Estimate.of(classical(config, cases, penalty, **values))
            for penalty, values in tuned.items()
        }
        sets.append((with_first_fit(config, cases, tuned["smooth"]), truth, owners, found))
    return join(sets)


def calibrated(
    config: Config, fits: Callable, layers: Any, training: tuple, cases: Cases
) -> Estimate:
    """The fits of `cases`, with the factor on `std` that training logs call for."""
    known, truth = take(training, slice(None, None, len(training[1]) // config.tuning_logs))
    check, found = (in_chunks(partial(fits, config, layers), some, 2) for some in (known, cases))
    factor = np.quantile(np.abs(check.value - truth) / check.std, 0.954) / 2
    return found._replace(std=factor * found.std, factor=factor * found.factor)


def by_flow(config: Config, training: tuple, cases: Cases, seed: int) -> dict[str, Estimate]:
    layers = train_flow(config, *training, jax.random.key(seed))
    return {"flow": calibrated(config, flow_fits, layers, training, cases)}


def by_guide(config: Config, training: tuple, cases: Cases, seed: int) -> dict[str, Estimate]:
    started = start_guide(config, *training, jax.random.key(seed))
    trained = train_through_fit(config, started, *training, jax.random.key(100 + seed))
    return {
        name: calibrated(config, guided_fits, layers, training, cases)
        for name, layers in [("guide, by regression", started), (TRAINED, trained)]
    }


def report(level: float, truth: Logs, owners: np.ndarray, found: dict[str, Estimate]) -> None:
    """Every array has the axes seed and log."""
    real, samples = owners != "simulated", truth.shape[-1]
    errors = {name: rms(estimate.value - truth) for name, estimate in found.items()}

    def gain(name: str, chosen: np.ndarray) -> np.ndarray:
        rivals = [errors[f"normal.fit, {penalty}"][:, chosen].mean(axis=1) for penalty in PENALTIES]
        return 100 * (1 - errors[name][:, chosen].mean(axis=1) / min(rivals, key=np.mean))

    rows, by_well, wells = [], [], dict.fromkeys(owners)
    for name, (value, std, ok, factor) in found.items():
        error, gains = (value - truth)[:, real], gain(name, real)
        power = dct(error, norm="ortho") ** 2
        above = power[..., np.arange(samples) > 2 * samples * DT * BAND_EDGE].sum() / power.sum()
        shares = above, np.mean(np.abs(error) < 2 * std[:, real]), ok[:, real].mean()
        spread = f"{gains.mean():.1f} ({gains.min():.1f} to {gains.max():.1f})"
        rows.append([name, rms(error).mean(), spread, *(f"{x:.0%}" for x in shares), factor.mean()])
        by_well.append([name, *(f"{gain(name, owners == well).mean():.1f}" for well in wells)])
    header = ["error", "gain, %", f"above {BAND_EDGE} Hz", "within 2 std", "ok", "factor on std"]
    title = f"Rms error of ln Z on {real.sum()} windows of real wells, with {level:.0%} noise"
    print_table(title, ["method", *header], rows)
    names = [f"{well} ({np.sum(owners == well)})" for well in wells]
    print_table("Gain in % over the better normal.fit", ["method", *names], by_well)


def draw(config: Config, truth: Array, found: dict[str, Estimate]) -> None:
    figure, axes = panels(2, size=(8, 5), sharex=True, sharey=True)
    time = DT * np.arange(config.samples)
    for axis, name in zip(axes, ["flow", TRAINED], strict=True):
        value, std, *_ = found[name]
        axis.plot(time, truth, label="well", **TRUTH)
        axis.plot(time, found["normal.fit, smooth"].value, label="normal.fit", **BASELINE)
        axis.plot(time, value, label="learned prior", **ESTIMATE)
        axis.fill_between(time, value - 2 * std, value + 2 * std, label="± 2 std", **BAND)
        axis.set(title=f"{name}; {config.noises[0]:.0%} noise", ylabel="ln Z, relative")
    axes[-1].set_xlabel("two-way time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, "learn_priors")


def main(config: Config) -> None:
    settings, *training = prepare(config)
    rows = [
        [f"{level:.0%}", penalty, values["weight"], values["prior_noise"]]
        for level, tuned in zip(config.noises, settings, strict=True)
        for penalty, values in tuned.items()
    ]
    print_table("Tuned on training logs", ["noise", "penalty", "weight", "prior_noise"], rows)
    runs = []
    for seed in range(config.seeds):
        cases, truth, owners, found = test_set(config, settings, seed)
        for method in by_flow, by_guide:
            found |= method(config, training, cases, seed)
        runs.append((truth, found))
    axes = (config.seeds, len(config.noises), -1)
    truth, found = jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), join(runs))
    for index, level in enumerate(config.noises):
        report(level, truth[:, index], owners[: truth.shape[2]], take(found, np.s_[:, index]))
    draw(config, *take((truth, found), (0, 0, 0)))


if __name__ == "__main__":
    run(main, Config)
