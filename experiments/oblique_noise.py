"""The noise, threshold and many-angle studies of Yagle (1985), with the Cramér-Rao bound."""

import functools
import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from experiments._harness import print_table, run, save_figure
from jaxinv import Result
from jaxinv.acoustic import Medium, oblique
from jaxinv.core import wavelets
from jaxinv.plot import _style
from tests.oracles import plane_waves
from tests.oracles.plane_waves import THESIS

# The median of |x| for a unit normal x.
MEDIAN = 0.6745

Layers = tuple[np.ndarray, np.ndarray, np.ndarray]
# The thesis medium with every fourth interface only.
SPARSE = (THESIS[0], *(np.repeat(values[::4], 4)[:13] for values in THESIS[1:]))


@dataclass
class Config:
    dt: float
    samples: int
    width: float  # of the Gaussian low-pass, in samples
    two: list[float]
    five: list[float]
    decibels: list[float]  # signal over noise, in power, for each trace
    draws: int
    fitted_draws: int


def noisy(
    config: Config, slowness: list[float], decibels: float, layers: Layers = THESIS
) -> tuple[np.ndarray, np.ndarray]:
    clean = plane_waves.traces(layers, slowness, config.dt, config.samples, width=config.width)
    noise = np.sqrt(np.mean(clean**2, axis=1)) / 10 ** (decibels / 20)
    draws = np.random.default_rng(0).standard_normal((config.draws, *clean.shape))
    return clean + noise[:, None] * draws, noise


@functools.partial(jax.jit, static_argnames=["method", "threshold"])
def invert(
    traces: jax.Array,
    noise: jax.Array,
    slowness: jax.Array,
    dt: float,
    method: str,
    threshold: bool,
) -> Result[Medium]:
    options = {"dt": dt, "top_speed": 5.0, "top_density": 5.0, "dz": 0.1, "layers": 13}
    options |= {"noise": noise, "method": method, "threshold": threshold}
    return jax.vmap(lambda one: oblique.invert(one, slowness, **options))(traces)


@jax.jit
def fit(
    traces: jax.Array,
    noise: jax.Array,
    slowness: jax.Array,
    starts: Medium,
    dt: float,
    wavelet: jax.Array,
) -> Result[Medium]:
    def one(pair: tuple[jax.Array, Medium]) -> Result[Medium]:
        return oblique.fit(pair[0], slowness, pair[1], dt=dt, wavelet=wavelet, noise=noise)

    # One at a time, so that no fit waits for the slowest.
    return jax.lax.map(one, (traces, starts))


def median_error(result: Result[Medium], layers: Layers = THESIS) -> float:
    """The median over draws, for whichever layer and field is worst. Failed draws count too."""
    found = np.stack([result.value.speed, result.value.density], axis=1)
    return float(np.median(np.abs(found / np.array(layers[1:]) - 1), axis=0).max())


def sensitivities(config: Config, wavelet: jax.Array) -> np.ndarray:
    """Of the five traces, to the logarithm of each unknown of the fit."""

    def traces(logs: jax.Array) -> jax.Array:
        thickness, *fields = jnp.exp(logs).reshape(3, -1)
        speed, density = (jnp.append(1, field) for field in fields)
        medium = Medium(*map(jnp.multiply, THESIS, (thickness, speed, density)))
        options = {"dt": config.dt, "samples": config.samples, "wavelet": wavelet}
        return oblique.forward(medium, config.five, **options)

    return np.asarray(jax.jit(jax.jacfwd(traces))(jnp.zeros(36)))


def threshold_study(config: Config) -> None:
    rows = []
    for method, threshold in itertools.product(("marching", "mass_depth"), (False, True)):
        row: list[str | float] = [method, str(threshold)]
        for decibels in config.decibels:
            data = noisy(config, config.two, decibels, SPARSE)
            result = invert(*data, jnp.array(config.two), config.dt, method, threshold)
            row.append(100 * median_error(result, SPARSE))
        rows.append(row)
    header = ["method", "threshold", *(f"{decibels:g} dB" for decibels in config.decibels)]
    print_table("Three interfaces, two angles: median error of the worst layer, in %", header, rows)


def main(config: Config) -> None:
    threshold_study(config)
    wavelet = wavelets.gaussian(config.width, dt=1.0)
    jacobian = sensitivities(config, wavelet)
    direct = {
        "marching, 2": (config.two, "marching", False),
        "marching, 2, threshold": (config.two, "marching", True),
        "marching, 5, threshold": (config.five, "marching", True),
        "mass depth, 2": (config.two, "mass_depth", False),
        "mass depth, 2, threshold": (config.two, "mass_depth", True),
        "mass depth, 5, threshold": (config.five, "mass_depth", True),
    }
    errors: dict[str, list[float]] = {name: [] for name in [*direct, "fit, 5", "Cramér-Rao, 5"]}
    failed = []
    for decibels in config.decibels:
        for name, (slowness, method, threshold) in direct.items():
            traces, noise = noisy(config, slowness, decibels)
            result = invert(traces, noise, jnp.array(slowness), config.dt, method, threshold)
            errors[name].append(median_error(result))
        # The fit starts from the last of those.
        traces, starts = jax.tree.map(lambda x: x[: config.fitted_draws], (traces, result.value))
        fitted = fit(traces, noise, jnp.array(config.five), starts, config.dt, wavelet)
        errors["fit, 5"].append(median_error(fitted))
        failed.append(int(np.sum(~fitted.ok)))
        whitened = (jacobian / noise[:, None, None]).reshape(-1, 36)
        bound = np.sqrt(np.diag(np.linalg.inv(whitened.T @ whitened)))[12:].max()
        errors["Cramér-Rao, 5"].append(MEDIAN * bound)

    rows = [[name, *(100 * error for error in row)] for name, row in errors.items()]
    header = ["method, angles", *(f"{decibels:g} dB" for decibels in config.decibels)]
    print_table("Median error of the worst layer, in %", header, [*rows, ["fits not OK", *failed]])
    figure, (axis,) = _style.panels(size=(7, 4.5))
    for name, *row in rows:
        style = {"marker": "o", "linestyle": "--" if name.startswith("marching") else "-"}
        style = _style.TRUTH | {"zorder": 1} if name.startswith("Cram") else style
        axis.semilogy(config.decibels, row, label=name, **style)
    axis.set(xlabel="signal over noise (dB)", ylabel="median error of the worst layer (%)")
    axis.legend(title="method, angles", fontsize="small")
    save_figure(figure, "oblique_noise")


if __name__ == "__main__":
    run(main, Config)
