import numpy as np

from jaxinv.lateral import density, oblique, speed, waves
from tests.contract import Case, case

ACROSS, DOWN = np.meshgrid(np.arange(6), np.arange(8), indexing="ij")
ECHO = 0.02 * np.exp(-((DOWN - 3) ** 2) / 4) * (1 + 0.5 * np.cos(np.pi * ACROSS / 3 + 0.4))
UNITS = {"dx": 4.0, "dt": 2.0, "periodic": True}
TOP = {"top_speed": 1.0, "top_density": 1.0}
WAVELET = np.array([0.25, 0.5, 0.25])


@case("lateral.density.invert")
def _():
    return Case(lambda traces: density.invert(traces, speed=1.0, top_density=1.0, **UNITS), ECHO)


@case("lateral.speed.invert")
def _():
    return Case(lambda traces: speed.invert(traces, top_speed=1.0, layers=6, **UNITS), ECHO)


@case("lateral.oblique.invert")
def _():
    return Case(
        lambda traces: oblique.invert(traces, [0.0, 0.5], layers=6, **TOP, **UNITS),
        np.stack([ECHO, 1.1 * ECHO]),
    )


@case("lateral.oblique.impedance")
def _():
    return Case(lambda traces: oblique.impedance(traces, **TOP, **UNITS), ECHO)


@case("lateral.waves.forward")
def _():
    return Case(
        lambda medium: waves.forward(medium, dz=1.0, samples=8, wavelet=WAVELET, **TOP, **UNITS),
        waves.Medium(1 + ECHO, 1 + 3 * ECHO),
    )


@case("lateral.waves.fit")
def _():
    start = waves.Medium(1.0, np.ones((1, 4)))
    options = {"wavelet": WAVELET, "noise": 0.01, "tolerance": 1e-11, "prior_std": 0.1}
    return Case(lambda traces: waves.fit(traces, start, **options, **TOP, **UNITS), ECHO[:1, :4])


@case("lateral.waves.problem", slow=True)
def _():
    def density(traces):
        start = waves.Medium(1.0, 1 + ECHO[:1, :4])
        posterior = waves.problem(traces, start, wavelet=WAVELET, noise=0.01, **TOP, **UNITS)
        return posterior.log_density(posterior.start)

    return Case(density, ECHO[:1, :4])
