import numpy as np

from jaxinv.electric import line, resistivity
from tests.fitting import Case, case
from tests.oracles import images, telegraph


@case("electric.resistivity.fit")
def _():
    ab2 = np.geomspace(1, 300, 24)
    truth = resistivity.Medium([4.0, 20.0], [150.0, 40.0, 300.0])
    clean = images.apparent(ab2, ab2 / 8, np.repeat(truth.resistivity, [1, 5, 1]), 4.0, 20_000)
    start = resistivity.Medium([6.0, 12.0], [100.0, 60.0, 200.0])

    def fit(data, noise, max_steps):
        return resistivity.fit(data, ab2, ab2 / 8, start=start, noise=noise, max_steps=max_steps)

    def problem(data, noise):
        return resistivity.problem(data, ab2, ab2 / 8, start=start, noise=noise)

    return Case(fit, problem, clean, 0.02, truth, relative=True, solve={"method": "normal"})


@case("electric.line.fit")
def _():
    frequency = np.linspace(0.1e9, 2.4e9, 48)
    delay, impedance = np.full(10, 0.1e-9), np.repeat([52.0, 44.0, 58.0, 49.0], [2, 3, 3, 2])
    clean = telegraph.board(frequency, delay, impedance, 0.003, 0.015)[:, :, 0]
    truth = line.Medium(delay, impedance, skin=0.003, loss_tangent=0.015)
    known = {"start": line.Medium([1.02e-9], [50.0]), "sections": 10, "reference_frequency": 1e9}

    def fit(data, noise, max_steps):
        return line.fit(data, frequency, noise=noise, max_steps=max_steps, **known)

    def problem(data, noise):
        return line.problem(data, frequency, noise=noise, **known)

    def numbers(medium):
        return np.append(medium.impedance, [medium.delay[0], medium.skin, medium.loss_tangent])

    return Case(fit, problem, clean, 5e-3, truth, numbers=numbers, solve={"method": "normal"})
