import jax.numpy as jnp
import numpy as np

from jaxinv import fitting
from jaxinv.acoustic import Medium, born, harmonic
from tests.fitting import Case, case
from tests.oracles import damped, helmholtz


@case("fitting.solve", slow=False)
def _():
    time = np.linspace(0, 3, 40)

    def problem(data, noise):
        survey = fitting.Data(lambda m: m[0] * jnp.exp(-m[1] * time), data, fitting.Gaussian(noise))
        return fitting.Problem(fitting.positive(np.array([1.0, 0.5])), (survey,))

    def fit(data, noise, max_steps):
        return fitting.solve(problem(data, noise), max_steps=max_steps)

    return Case(fit, problem, 2 * np.exp(-1.3 * time), 0.02, np.array([2.0, 1.3]), draws=100)


@case("acoustic.harmonic.fit")
def _():
    layers, frequency = ([90.0, 60.0], [2000.0, 1930.0, 2080.0], [1.4, 1.7, 1.6]), [20.0, 30.0]
    wavenumber = helmholtz.even_in_vertical(frequency, 2000, 24)
    start = Medium([92.0, 58.0], [2000.0, 1950.0, 2060.0], [1.4, 1.6, 1.6])
    known = {"wavenumber": wavenumber, "fit_thickness": True}
    return Case(
        lambda data, noise, steps: harmonic.fit(
            data, frequency, start, noise=noise, max_steps=steps, **known
        ),
        lambda data, noise: harmonic.problem(data, frequency, start, noise=noise, **known),
        helmholtz.layered(*layers, frequency, wavenumber),
        2e-3,
        Medium(*layers),
    )


@case("acoustic.born.fit")
def _():
    layers, frequency = (
        ([300.0, 250.0], [2000.0, 2300.0, 2100.0], [2.0, 3.0, 4.0]),
        np.arange(10.0, 50),
    )
    known = {"layers": 3, "top_speed": 2000.0, "top_damping": 2.0}
    return Case(
        lambda data, noise, steps: born.fit(data, frequency, noise=noise, max_steps=steps, **known),
        lambda data, noise: born.problem(data, frequency, noise=noise, **known),
        damped.scattered(*layers, frequency),
        1e-3,
        born.Medium(*layers),
    )
