"""Train a network through layer stripping on random media, and try it on real wells.

The network restores a low-passed, noisy trace, `lattice.strip` turns that into impedance, and the
loss is the error in impedance. Its rival is the same network with its output read as reflectivity.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from experiments import _network
from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import io
from jaxinv.acoustic import normal, random, well
from jaxinv.core import lattice, wavelets
from jaxinv.plot._style import BASELINE, ESTIMATE, TRUTH, panels

Batch = Float[Array, "batch time"]


@dataclasses.dataclass
class Config:
    wells: list[str]
    dt: float
    samples: int
    water_samples: tuple[int, int]
    floor_ratio: tuple[float, float]  # of the first rock's impedance to the water's
    pulse_width: float  # of the Gaussian source, in samples
    free_surface_noises: list[float]
    half_space_noises: list[float]
    prior_width: float  # for normal.fit, in samples
    channels: int
    depth: int
    batch: int
    steps: int
    learning_rate: float
    seeds: int


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """A marine recording. The noise is an argument, so that each level reuses one program."""

    config: Config
    free_surface: bool

    @property
    def wavelet(self) -> Array:
        return wavelets.gaussian(self.config.pulse_width, dt=1, samples=21)

    def record(self, key: PRNGKeyArray, rock: Array, noise: float) -> tuple[Array, Array]:
        """Put `rock` under water of impedance 1; return the noisy trace and the log-impedance."""
        keys = jax.random.split(key, 3)
        below = jnp.arange(len(rock)) - jax.random.randint(keys[0], (), *self.config.water_samples)
        floor = jax.random.uniform(keys[1], (), rock.dtype, *self.config.floor_ratio)
        impedance = jnp.where(below < 0, 1, floor * rock[below] / rock[0])
        trace = normal.forward(impedance, wavelet=self.wavelet, free_surface=self.free_surface)
        trace += noise * jax.random.normal(keys[2], trace.shape, rock.dtype)
        return trace, jnp.log(impedance)

    @partial(jax.jit, static_argnames=["self", "physics"])
    def predict(self, layers: _network.Layers, traces: Batch, physics: bool) -> Batch:
        restored = _network.apply(layers, traces.astype("float32"))
        if physics:
            restored = jnp.arctanh(lattice.strip(restored, free_surface=self.free_surface).value)
        return 2 * jnp.cumsum(restored, axis=-1)

    @partial(jax.jit, static_argnames=["self", "physics"])
    def train(self, key: PRNGKeyArray, noise: float, physics: bool) -> _network.Layers:
        config = self.config
        schedule = optax.warmup_cosine_decay_schedule(0, config.learning_rate, 50, config.steps)
        optimiser = optax.chain(optax.clip_by_global_norm(0.3), optax.adam(schedule))

        def example(key: PRNGKeyArray) -> tuple[Array, Array]:
            keys = jax.random.split(key, 3)
            contrast = jax.random.uniform(keys[1], (), "float32", 0.01, 0.06)
            rock = random.impedance(keys[0], config.samples, contrast=contrast)
            return self.record(keys[2], rock, noise)

        def loss(layers: _network.Layers, traces: Batch, truth: Batch) -> Array:
            return mean_rms(self.predict(layers, traces, physics) - truth)

        def step(state: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
            layers, moments = state
            batch = jax.vmap(example)(jax.random.split(key, config.batch))
            updates, moments = optimiser.update(jax.grad(loss)(layers, *batch), moments)
            return (optax.apply_updates(layers, updates), moments), None

        layers = _network.initial(key, config.channels, config.depth)
        keys = jax.random.split(jax.random.fold_in(key, 99), config.steps)
        return jax.lax.scan(step, (layers, optimiser.init(layers)), keys)[0][0]

    def estimates(self, traces: Batch, noise: float) -> dict[str, list[Batch]]:
        """Log-impedance by each method, once for each seed if it has one."""
        known = {"top": 1.0, "free_surface": self.free_surface}
        stripped = jnp.log(normal.invert(traces, **known).value)
        # No well is known, so the fit takes its low frequencies from the stripped profile.
        width = self.config.prior_width
        prior = np.exp(gaussian_filter1d(stripped, width))
        fit = normal.fit(
            traces, prior, wavelet=self.wavelet, noise=noise, prior_width=width, **known
        )
        found = {"stripping alone": [stripped], "normal.fit": [jnp.log(fit.value)]}
        for name, physics in [("network alone", False), ("network through stripping", True)]:
            keys = map(jax.random.key, range(self.config.seeds))
            found[name] = [
                self.predict(self.train(k, noise, physics), traces, physics) for k in keys
            ]
        return found


def mean_rms(error: Batch) -> Array:
    return jnp.sqrt(jnp.mean(error**2, axis=-1)).mean()


def well_windows(config: Config) -> Batch:
    """Windows that overlap by three quarters, through every well."""
    windows = []
    for name in config.wells:
        log = io.read_las(data_file(name))
        impedance = well.to_layers(log.depth, log.vp, log.density, dt=config.dt).impedance
        windows += list(sliding_window_view(impedance, config.samples)[:: config.samples // 4])
    return jnp.array(windows)


def main(config: Config) -> None:
    rocks = well_windows(config)
    keys = jax.random.split(jax.random.key(1000), len(rocks))
    marine, open_top = Survey(config, True), Survey(config, False)
    cases = [(marine, noise) for noise in config.free_surface_noises]
    cases += [(open_top, noise) for noise in config.half_space_noises]
    figure, axes = panels(len(cases), size=(8, 2.3 * len(cases)), sharex=True)
    time, rows = config.dt * np.arange(config.samples), []
    for axis, (survey, noise) in zip(axes, cases, strict=True):
        traces, truth = jax.vmap(survey.record, (0, 0, None))(keys, rocks, noise)
        estimates = survey.estimates(traces, noise)
        case = f"{'free surface' if survey.free_surface else 'half-space'}, noise {noise:g}"
        for name, runs in estimates.items():
            errors = np.array([mean_rms(estimate - truth) for estimate in runs])
            rows.append([case, name, errors.mean(), errors.min(), errors.max()])
        axis.step(time, truth[0], label="well", **TRUTH)
        for name, style in [("network alone", BASELINE), ("network through stripping", ESTIMATE)]:
            axis.step(time, estimates[name][0][0], label=name, **style)
        axis.set(title=case, ylabel="ln(Z / water's)")
    axes[0].legend()
    axes[-1].set_xlabel("two-way time (s)")
    title = f"Rms error of log-impedance, averaged over {len(rocks)} windows of real wells"
    print_table(title, ["case", "method", "mean of seeds", "best", "worst"], rows)
    save_figure(figure, "learn_restoration")


if __name__ == "__main__":
    run(main, Config)
