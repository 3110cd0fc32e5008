"""A sounding and acoustic traces that share their interfaces resolve a thin layer of clay.

The sounding alone knows only the clay's conductance, its thickness over its resistivity.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.ticker import LogLocator

from experiments._harness import print_table, run, save_figure
from jaxinv import Result, acoustic, fitting
from jaxinv.acoustic import oblique
from jaxinv.core import wavelets
from jaxinv.electric import resistivity
from jaxinv.plot._style import BASELINE, ESTIMATE, TRUTH, panels
from tests.oracles import images, plane_waves

Site = dict[str, Array]  # thickness, resistivity, speed and density


@dataclasses.dataclass
class Config:
    thickness: list[int]  # m; whole, since the oracle's images need a common unit
    resistivity: list[float]
    speed: list[float]
    density: list[float]
    start_thickness: list[float]
    start_resistivity: list[float]  # speed and density start uniform, at the top's known values
    prior_std: float  # of ln thickness and ln resistivity about the start
    acoustic_std: float  # of ln speed and ln density
    starts: int  # of the joint search
    max_steps: int
    ab2: list[float]  # the least and the largest
    readings: int
    sounding_noise: float
    angles: list[float]  # degrees
    peak_frequency: float
    dt: float
    samples: int
    trace_noise: float  # as a share of the traces' rms
    surveys: int  # draws of the noise
    draws: int  # from the posterior of the first


def as_conductor(site: Site) -> resistivity.Medium:
    return resistivity.Medium(site["thickness"], site["resistivity"])


def as_fluid(site: Site) -> acoustic.Medium:
    return acoustic.Medium(site["thickness"], site["speed"], site["density"])


def clay(site: Site) -> np.ndarray:
    """Its depth, thickness and resistivity, on a last axis."""
    return np.concatenate([site["thickness"], site["resistivity"][..., 1:2]], axis=-1)


def main(config: Config) -> None:
    fields = ("thickness", "resistivity", "speed", "density")
    truth = {name: np.array(getattr(config, name), float) for name in fields}
    ab2 = np.geomspace(config.ab2[0], config.ab2[1], config.readings)
    slowness = np.sin(np.radians(config.angles)) / config.speed[0]
    wavelet = wavelets.ricker(config.peak_frequency, dt=config.dt)
    record = {"dt": config.dt, "samples": config.samples, "wavelet": wavelet}

    apparent = images.apparent(
        ab2, ab2 / 10, np.repeat(config.resistivity, [*config.thickness, 1]), 1
    )
    fluid = config.thickness, config.speed, config.density
    traces = plane_waves.traces(fluid, slowness, **record)
    trace_noise = config.trace_noise * np.sqrt(np.mean(traces**2))
    rng = np.random.default_rng(0)
    measured = [
        (
            apparent * np.exp(config.sounding_noise * rng.standard_normal(apparent.shape)),
            traces + trace_noise * rng.standard_normal(traces.shape),
        )
        for _ in range(config.surveys)
    ]

    start = {
        "thickness": np.array(config.start_thickness),
        "resistivity": np.array(config.start_resistivity),
        "speed": np.full(3, config.speed[0]),
        "density": np.full(3, config.density[0]),
    }
    top = np.arange(3) == 0
    hold = {"thickness": False, "resistivity": False, "speed": top, "density": top}
    parameters = fitting.positive(start, hold=hold)
    spread = dict.fromkeys(fields[:2], config.prior_std)
    spread |= dict.fromkeys(fields[2:], config.acoustic_std)

    def prior(x: Array, site: Site) -> Site:
        return {name: jnp.log(site[name] / start[name]) / spread[name] for name in fields}

    def problem(apparent: Array, traces: Array, joint: bool) -> fitting.Problem:
        sounding = fitting.Data(
            lambda earth: resistivity.forward(earth, ab2, ab2 / 10),
            apparent,
            fitting.Gaussian(config.sounding_noise, log=True),
        )
        echoes = fitting.Data(
            lambda fluid: oblique.forward(fluid, slowness, **record),
            traces,
            fitting.Gaussian(trace_noise),
        )
        surveys = sounding.through(as_conductor), echoes.through(as_fluid)
        return fitting.Problem(parameters, surveys[: 1 + joint], (prior,))

    # x lists the fields that are not held by name: density, resistivity, speed and thickness.
    electrical = np.repeat([0, 1, 0, 1], [2, 3, 2, 2])

    @functools.partial(jax.jit, static_argnames="joint")
    def draw(data: tuple[Array, Array], x: Array, joint: bool) -> Result[Site]:
        posterior = problem(*data, joint).replace(parameters=parameters.replace(start=x))
        return fitting.sample(posterior, jax.random.key(0), config.draws)

    @functools.partial(jax.jit, static_argnames="joint")
    def solve(data: tuple[Array, Array], starts: Array | None, joint: bool) -> Result[Site]:
        return fitting.solve(problem(*data, joint), starts=starts, max_steps=config.max_steps)

    def fit(data: tuple[Array, Array], joint: bool) -> Result[Site]:
        if not joint:
            return solve(data, None, False)
        # The traces have a valley for every half cycle, so try models that the sounding allows.
        allowed = draw(data, parameters.start, False).stats["x"][: config.starts]
        return solve(data, allowed * electrical, True)

    rows = []
    figure, (curve, echo, plane) = panels(1, 3, size=(11, 3.8))
    for name, joint, style in [("sounding", False, BASELINE), ("joint", True, ESTIMATE)]:
        results = [fit(data, joint) for data in measured]
        trusted = [result for result in results if result.ok]
        value = np.array([clay(result.value) for result in trusted])
        std = np.array([clay(result.std) for result in trusted]) / value
        error = np.log(value / clay(truth))
        shares = np.sqrt(np.mean(error**2, 0)), np.median(std, 0), np.mean(abs(error) < 2 * std, 0)
        for unknown, *row in zip(["depth", "thickness", "resistivity"], *shares, strict=True):
            rows.append([name, f"{len(trusted)} of {len(results)}", unknown, *100 * np.array(row)])

        first = results[0]
        draws = draw(measured[0], first.stats["x"], joint)
        plane.plot(*clay(draws.value)[draws.ok, 1:].T, ".", ms=4, color=style["color"], label=name)
        curve.semilogx(ab2, jax.tree.leaves(first.stats["predicted"])[0], **style)
    header = ["data", "ok", "of the clay", "rms error", "median std", "within 2 std"]
    print_table("Over the fits that are ok, in %", header, rows)

    time = 1e3 * config.dt * np.arange(config.samples)
    curve.plot(ab2, measured[0][0], "o", color=TRUTH["color"], zorder=1)
    curve.set(xlabel="AB/2, m", ylabel="apparent resistivity, Ω·m", title="sounding")
    echo.plot(time, measured[0][1][0], **TRUTH)
    echo.plot(time, first.stats["predicted"][1][0], **ESTIMATE)
    echo.set(xlabel="time, ms", title="first trace")
    plane.plot(*clay(truth)[1:], "k+", ms=14, label="truth")
    plane.set(xscale="log", yscale="log", title="posterior draws of the clay")
    plane.set(xlabel="thickness, m", ylabel="resistivity, Ω·m")
    for axis in (plane.xaxis, plane.yaxis):
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    plane.minorticks_off()
    plane.legend()
    save_figure(figure, "joint_thin_layer")


if __name__ == "__main__":
    run(main, Config)
