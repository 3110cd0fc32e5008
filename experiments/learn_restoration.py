"""Train a network through layer stripping on simulated logs, and try it on real wells.

The network restores a low-passed, noisy trace, `lattice.strip` turns that into impedance, and the
loss is the error in impedance. Its rivals are the same network with its output read as
reflectivity, and a tuned `normal.fit`. The wells' traces come from an oracle on a finer grid.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.ndimage import gaussian_filter1d

from experiments import _logs, _network
from experiments._harness import print_table, run, save_figure
from experiments._logs import Logs, in_chunks, rms, take
from jaxinv import Result
from jaxinv.acoustic import normal
from jaxinv.core import lattice
from jaxinv.plot._style import BASELINE, ESTIMATE, TRUTH, panels
from tests.oracles import seismic

Batch = Float[Array, "batch time"]

SCALE = 20.0  # brings reflection amplitudes near 1
MARINE = {"top": 1.0, "free_surface": True}
THROUGH = "network through stripping"
SETTINGS = ["penalty", "weight", "prior_noise"]
FITS = {"normal.fit after stripping": "stripping", "normal.fit after the network": THROUGH}


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    wells: list[str]
    dt: float
    samples: int
    finer: int
    training_finer: int
    water_samples: tuple[int, int]
    floor_ratio: tuple[float, float]
    pulse_width: float
    noises: list[float]
    prior_width: float
    weights: list[float]
    prior_noises: list[float]
    training_logs: int
    tuning_logs: int
    channels: int
    depth: int
    batch: int
    steps: int
    learning_rate: float
    seeds: int

    def pulse(self, finer: int = 1) -> np.ndarray:
        time = np.arange(-10 * finer, 10 * finer + 1) / (finer * self.pulse_width)
        return np.exp(-(time**2) / 2) / (np.sqrt(2 * np.pi) * self.pulse_width)


class Survey(NamedTuple):
    clean: Any
    truth: Any  # ln Z, over the water's

    def noisy(self, level: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        noise = level * self.clean.std(axis=1)
        errors = np.random.default_rng(seed).normal(size=self.clean.shape)
        return self.clean + noise[:, None] * errors, noise


def under_water(config: Config, rocks: Logs, seed: int, oracle: bool) -> Survey:
    rng, finer = np.random.default_rng(seed), rocks.shape[1] // config.samples
    water = rng.integers(*finer * np.array(config.water_samples), (len(rocks), 1))
    below = np.arange(rocks.shape[1]) - water
    floor = np.log(rng.uniform(*config.floor_ratio, water.shape)) - rocks[:, :1]
    logs = np.where(below < 0, 0, floor + np.take_along_axis(rocks, below.clip(0), axis=1))
    known = MARINE | {"wavelet": config.pulse(finer)}
    if oracle:
        clean = np.array([seismic.trace(np.exp(log), finer=finer, **known) for log in logs])
    else:
        clean = in_chunks(partial(normal.forward, **known), np.exp(logs), 32)[:, ::finer]
    return Survey(clean, _logs.blocked(logs, finer))


@partial(jax.jit, static_argnames="physics")
def predict(layers: _network.Layers, traces: Batch, physics: bool) -> Batch:
    traces = traces.astype("float32")
    restored = traces + _network.apply(layers, SCALE * traces[..., None])[..., 0] / SCALE
    if physics:
        restored = jnp.arctanh(lattice.strip(restored, free_surface=True).value)
    return 2 * jnp.cumsum(restored, axis=-1)


@partial(jax.jit, static_argnames=["config", "physics"])
def train(
    config: Config, survey: Survey, level: float, key: PRNGKeyArray, physics: bool
) -> _network.Layers:
    def loss(layers: _network.Layers, batch: Survey, key: PRNGKeyArray) -> Array:
        noise = level * batch.clean.std(axis=1, keepdims=True)
        traces = batch.clean + noise * jax.random.normal(key, batch.clean.shape, "float32")
        return rms(predict(layers, traces, physics) - batch.truth).mean()

    layers = _network.initial(key, 1, config.channels, config.depth, 1)
    plan = {"steps": config.steps, "batch": config.batch, "rate": config.learning_rate}
    return _network.train(loss, layers, survey, key, **plan)


_fit = jax.jit(partial(normal.fit, **MARINE), static_argnames="penalty")


def fit(config: Config, traces: tuple, guess: Logs, penalty: str, **settings: float) -> Result:
    """No well is known, so the low frequencies are those of another method's answer."""
    known = {"wavelet": _logs.for_blocks(config.pulse()), "prior_width": config.prior_width}

    def some(batch: tuple) -> Result:
        trace, noise, prior = batch
        return _fit(trace, prior, noise=noise, penalty=penalty, tolerance=1e-6, **known, **settings)

    prior = np.exp(gaussian_filter1d(np.asarray(guess, float), config.prior_width))
    return in_chunks(some, (*traces, prior), 8)


def direct(networks: dict[bool, _network.Layers], traces: np.ndarray) -> dict[str, Logs]:
    methods = {
        "stripping": lambda some: jnp.log(normal.invert(some, **MARINE).value),
        "network alone": partial(predict, networks[False], physics=False),
        THROUGH: partial(predict, networks[True], physics=True),
    }
    return {name: in_chunks(method, traces, 8) for name, method in methods.items()}


def learn(config: Config, training: Survey, level: float, seed: int) -> dict[bool, Any]:
    key = jax.random.key(seed)
    return {physics: train(config, training, level, key, physics) for physics in (False, True)}


def tune(config: Config, training: Survey, level: float, networks: dict) -> dict[str, dict]:
    """The penalty and the weights of each fit that do best on training logs."""
    survey = take(training, slice(config.tuning_logs))
    traces = survey.noisy(level, 0)
    guesses = direct(networks, traces[0])

    def best(guess: Logs) -> dict[str, Any]:
        def error(**settings: Any) -> float:
            return rms(np.log(fit(config, traces, guess, **settings).value) - survey.truth).mean()

        grids = {"weight": config.weights, "prior_noise": config.prior_noises}
        each = [
            {"penalty": penalty} | _logs.tuned(partial(error, penalty=penalty), **grids)
            for penalty in ("smooth", "blocky")
        ]
        return min(each, key=lambda settings: error(**settings))

    return {name: best(guesses[source]) for name, source in FITS.items()}


def main(config: Config) -> None:
    finer = config.training_finer
    rocks = _logs.simulated(0, config.training_logs, finer * config.samples, config.dt / finer)
    training = under_water(config, rocks, 0, oracle=False)
    rocks = _logs.wells(config.wells, config.finer * config.samples, config.dt / config.finer)[0]
    tests = [under_water(config, rocks, 1000 + seed, oracle=True) for seed in range(config.seeds)]
    figure, axes = panels(len(config.noises), size=(8, 2.5 * len(config.noises)), sharex=True)
    time, rows, chosen = config.dt * np.arange(config.samples), [], []
    for axis, level in zip(axes, config.noises, strict=True):
        trained = [learn(config, training, level, seed) for seed in range(config.seeds)]
        tuned = tune(config, training, level, trained[0])
        errors: dict[str, list] = {}
        covered: dict[str, list] = {}
        for seed, (networks, survey) in enumerate(zip(trained, tests, strict=True)):
            traces = survey.noisy(level, 1000 + seed)
            found = direct(networks, traces[0])
            for name, source in FITS.items():
                result = fit(config, traces, found[source], **tuned[name])
                found[name] = np.log(result.value)
                within = np.abs(found[name] - survey.truth) < 2 * result.std / result.value
                covered.setdefault(name, []).append(within[result.valid])
            for name, estimate in found.items():
                errors.setdefault(name, []).append(rms(estimate - survey.truth).mean())
        for name, each in errors.items():
            share = f"{np.concatenate(covered[name]).mean():.0%}" if name in covered else ""
            rows.append([f"{level:.0%}", name, np.mean(each), min(each), max(each), share])
        chosen += [[f"{level:.0%}", name, *map(each.get, SETTINGS)] for name, each in tuned.items()]
        axis.plot(time, survey.truth[0], label="well", **TRUTH)
        for name, style in [("network alone", BASELINE), (THROUGH, ESTIMATE)]:
            axis.plot(time, found[name][0], label=name, **style)
        axis.set(title=f"{level:.0%} noise", ylabel="ln(Z / water's)")
    axes[0].legend()
    axes[-1].set_xlabel("two-way time (s)")
    print_table("Tuned on training logs", ["noise", "method", *SETTINGS], chosen)
    header = ["noise", "method", "mean of seeds", "best", "worst", "valid within 2 std"]
    print_table(f"Rms error of ln Z on {len(rocks)} windows of real wells", header, rows)
    save_figure(figure, "learn_restoration")


if __name__ == "__main__":
    run(main, Config)
