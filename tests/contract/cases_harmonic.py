import numpy as np

from jaxinv.acoustic import Medium, harmonic
from tests.contract import Case, case
from tests.oracles import helmholtz

LAYERS = (np.array([0.1]), np.array([2.0, 2.0]), np.array([1.0, 1.3]))
FREQUENCY = np.array([20.0, 30.0])
WAVENUMBER = helmholtz.even_in_vertical(FREQUENCY, 2.0, 16)
DATA = helmholtz.layered(*LAYERS, FREQUENCY, WAVENUMBER)
POINT = (DATA.real, DATA.imag, 1.0)


@case("acoustic.harmonic.forward")
def _():
    def call(medium):
        return harmonic.forward(medium, FREQUENCY, offsets=[0.05, 0.2], nodes=256)

    return Case(call, Medium(*LAYERS))


@case("acoustic.harmonic.potential")
def _():
    response = helmholtz.constant_potential(1.0, 0.1 * np.arange(1, 13))
    return Case(lambda x: harmonic.potential(x[0], dz=x[1], method="direct"), (response, 0.05))


@case("acoustic.harmonic.invert")
def _():
    def call(x):
        known = {"top_speed": 2.0, "top_density": x[2], "noise": 1e-3, "wavenumber": WAVENUMBER}
        return harmonic.invert(x[0] + 1j * x[1], FREQUENCY, dz=0.02, layers=6, **known)

    return Case(call, POINT)


@case("acoustic.harmonic.fit")
def _():
    def call(x):
        start = Medium(LAYERS[0], [2.0, 2.0], x[2] * np.array([1.0, 1.25]))
        return harmonic.fit(x[0] + 1j * x[1], FREQUENCY, start, wavenumber=WAVENUMBER)

    return Case(call, POINT, step=1e-5)
