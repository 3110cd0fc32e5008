"""CPU seconds of the first call of each fit, and of a gradient through one."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from experiments._harness import print_table, run
from jaxinv import InversionWarning, elastic
from jaxinv.acoustic import Medium, born, harmonic, normal, oblique
from jaxinv.core import marquardt, wavelets
from jaxinv.electric import line, resistivity
from jaxinv.lateral import waves
from jaxinv.lowfreq import inclusion, layers

Call = Callable[[], Any]
_COMPILING = "/jax/core/compile/backend_compile_duration"


@dataclass
class Config:
    calls: list[str]


def _marquardt() -> Call:
    times = np.linspace(0, 3, 40)

    def residual(x: Any, data: Any) -> Any:
        return x[0] * jax.numpy.exp(-x[1] * times) - data

    return lambda: marquardt.solve(residual, np.ones(2), 2 * np.exp(-1.5 * times))


def _normal() -> Call:
    impedance = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.03, 200)))
    wavelet = np.asarray(wavelets.ricker(30.0, dt=0.004))
    trace = np.asarray(normal.forward(impedance, top=1.0, wavelet=wavelet))
    return lambda: normal.fit(trace, impedance, wavelet=wavelet, noise=0.005, prior_width=20.0)


def _oblique() -> Call:
    medium = Medium(np.array([8.3, 7.6]), np.array([1.0, 1.2, 1.1]), np.array([1.0, 1.3, 1.5]))
    slowness, wavelet = np.array([0.1, 0.3, 0.5]), np.asarray(wavelets.gaussian(1.5, dt=1.0))
    traces = np.asarray(oblique.forward(medium, slowness, dt=1.0, samples=48, wavelet=wavelet))
    return lambda: oblique.fit(traces, slowness, medium, dt=1.0, wavelet=wavelet, noise=1e-3)


def _elastic(gradient: bool) -> Call:
    medium = elastic.Medium([0.5, 0.4], [2.0, 2.2, 2.1], [1.2, 1.4, 1.3], [2.0, 2.2, 2.3])
    known = {"dt": 0.04, "wavelet": np.asarray(wavelets.gaussian(1.5, dt=1.0))}
    traces = 1.02 * np.asarray(elastic.forward(medium, [0.1, 0.3], samples=48, **known))

    def speed(traces: Any) -> Any:
        return elastic.fit(traces, [0.1, 0.3], medium, noise=0.01, **known).value.vp[1]

    return lambda: (jax.grad(speed) if gradient else speed)(traces)


def _resistivity() -> Call:
    ab2 = np.geomspace(1, 300, 20)
    earth = resistivity.Medium([4.0, 20.0], [100.0, 20.0, 300.0])
    apparent = np.asarray(resistivity.forward(earth, ab2, ab2 / 5))
    apparent = apparent * np.random.default_rng(0).lognormal(0, 0.02, 20)
    return lambda: resistivity.fit(apparent, ab2, ab2 / 5, layers=3)


def _line() -> Call:
    frequency = np.linspace(0, 4, 33)
    s = np.asarray(line.forward(line.Medium(np.ones(1), np.full(1, 60.0)), frequency))[..., 0]
    start = line.Medium(np.ones(1), np.full(1, 55.0))
    return lambda: line.fit(s, frequency, start=start, sections=6)


def _harmonic() -> Call:
    medium = Medium(np.array([0.1]), np.array([2.0, 2.0]), np.array([1.0, 1.3]))
    frequency, wavenumber = np.array([20.0, 30.0]), np.linspace(1, 50, 16)
    data = np.asarray(harmonic.forward(medium, frequency, wavenumber=wavenumber))
    return lambda: harmonic.fit(data, frequency, medium, wavenumber=wavenumber)


def _born() -> Call:
    frequency = np.arange(2.0, 18.0)
    field = np.asarray(born.forward(born.Medium([0.3], [2.0, 2.4], [1.0, 2.0]), frequency))
    return lambda: born.fit(field, frequency, layers=2, top_speed=2.0, top_damping=1.0)


def _layers() -> Call:
    wavenumber = np.linspace(0.1, 4, 12)
    data = np.asarray(layers.forward(layers.Medium([1.0, 2.0], [3.0, 5.0]), wavenumber))
    return lambda: layers.fit(data, wavenumber, depth=3.0, layers=2)


def _inclusion() -> Call:
    pairs = np.random.default_rng(0).uniform(-4, 4, (2, 16, 2))
    data = np.asarray(inclusion.forward(inclusion.Box([-1, -0.5, 2], [1, 0.7, 3]), *pairs))
    return lambda: inclusion.find(data, *pairs, inclusion.Box([-3, -3, 1], [3, 3, 5]))


def _waves() -> Call:
    known: dict[str, Any] = {"dx": 4.0, "dt": 2.0, "top_speed": 1.0, "top_density": 1.0}
    known |= {"wavelet": np.array([0.25, 0.5, 0.25]), "periodic": True}
    traces = np.broadcast_to(0.02 * np.exp(-((np.arange(8) - 3) ** 2) / 4), (4, 8))
    return lambda: waves.fit(traces, waves.Medium(1.0, np.ones((4, 8))), noise=0.01, **known)


CALLS: dict[str, Callable[[], Call]] = {
    "marquardt.solve": _marquardt,
    "normal.fit": _normal,
    "oblique.fit": _oblique,
    "elastic.fit": lambda: _elastic(gradient=False),
    "grad of elastic.fit": lambda: _elastic(gradient=True),
    "resistivity.fit": _resistivity,
    "line.fit": _line,
    "harmonic.fit": _harmonic,
    "born.fit": _born,
    "layers.fit": _layers,
    "inclusion.find": _inclusion,
    "waves.fit": _waves,
}


def cpu_seconds(call: Call) -> float:
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def main(config: Config) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", InversionWarning)
    starts: list[float] = []
    ends: list[float] = []

    def recorder(times: list[float]) -> Callable[..., None]:
        def record(event: str, *_: Any, **__: Any) -> None:
            if event == _COMPILING:
                times.append(time.process_time())

        return record

    # JAX reports wall time, so its events only mark when to read the CPU clock.
    jax.monitoring.register_scalar_listener(recorder(starts))
    jax.monitoring.register_event_duration_secs_listener(recorder(ends))

    rows = []
    for name in config.calls:
        call = CALLS[name]()
        jax.clear_caches()
        starts.clear()
        ends.clear()
        first = cpu_seconds(call)
        compiling, programs = sum(ends) - sum(starts), len(ends)
        second = cpu_seconds(call)
        rows.append([name, first - compiling - second, compiling, programs, first, second])
    header = ["call", "tracing", "compiling", "programs", "first call", "second call"]
    print_table("CPU seconds", header, rows)


if __name__ == "__main__":
    run(main, Config)
