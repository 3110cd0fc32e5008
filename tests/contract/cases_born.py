import numpy as np

from jaxinv.acoustic import born
from tests.contract import Case, case
from tests.oracles import damped

LAYERS = (np.array([0.3]), np.array([2.0, 2.4]), np.array([1.0, 2.0]))
FREQUENCY = np.arange(2.0, 10.0)
FIELD = damped.scattered(*LAYERS, FREQUENCY) * (1 + 0.01 * np.cos(FREQUENCY**2))
POINT = (FIELD.real, FIELD.imag, 2.0, 1.0)


@case("acoustic.born.forward")
def _():
    return Case(lambda medium: born.forward(medium, FREQUENCY), born.Medium(*LAYERS))


@case("acoustic.born.invert")
def _():
    def call(x):
        return born.invert(
            x[0] + 1j * x[1], FREQUENCY, [0.2, 0.5], top_speed=x[2], top_damping=x[3]
        )

    return Case(call, POINT)


@case("acoustic.born.fit")
def _():
    def call(x):
        return born.fit(x[0] + 1j * x[1], FREQUENCY, layers=2, top_speed=x[2], top_damping=x[3])

    return Case(call, POINT, step=1e-5)
