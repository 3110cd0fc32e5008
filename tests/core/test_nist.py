"""NIST's Statistical Reference Datasets for nonlinear regression, from both official starts."""

import re

import jax
import numpy as np
import pytest
from jax.numpy import arctan, cos, exp, pi, sin

from jaxinv.core import marquardt


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def enso(b, x):
    cycles = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


def gauss(b, x):
    peaks = sum(a * exp(-(((x - c) / w) ** 2)) for a, c, w in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + peaks


def lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of ln y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": cubics,
}
QUICK = ("Lanczos1", "Lanczos3")
UNSOLVED = {("MGH10", 0)}  # it must be right or say that it is not


def residual(b, args):
    model, x, y = args
    return model(b, x) - y


@pytest.mark.filterwarnings("ignore::jaxinv.InversionWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in MODELS]
)
def test_certified_values(data_dir, name):
    path = data_dir / "nist" / f"{name}.dat"
    if not path.exists():
        pytest.skip(f"there is no {path.name}")
    lines = path.read_text().splitlines()
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d =", line)], float)
    y, *x = np.loadtxt(lines[60:]).T
    args = jax.tree_util.Partial(MODELS[name]), np.squeeze(x), np.log(y) if name == "Nelson" else y

    for start in (0, 1):
        result = marquardt.solve(residual, table[:, start], args)
        if (name, start) in UNSOLVED and not result.ok:
            continue
        assert result.ok
        np.testing.assert_allclose(result.value, table[:, 2], rtol=1e-9)
        # The residual of Lanczos1 is 1e-13, of which float64 holds three digits.
        np.testing.assert_allclose(
            result.std, table[:, 3], rtol=1e-2 if name == "Lanczos1" else 1e-8
        )
