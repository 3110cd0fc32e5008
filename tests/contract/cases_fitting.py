import jax
import jax.numpy as jnp
import numpy as np

from jaxinv import fitting
from tests.contract import Case, case

TIME = np.linspace(0, 3, 12)
OBSERVED = 2 * np.exp(-1.3 * TIME) * (1 + 0.01 * np.cos(7 * TIME**2))


def problem(observed, stretch, noise):
    survey = fitting.Data(lambda m: m[0] * jnp.exp(-m[1] * stretch * TIME), observed, noise)
    return fitting.Problem(fitting.positive(np.ones(2)), (survey,), (fitting.Near(0.5),))


@case("fitting.solve")
def _():
    def call(x):
        return fitting.solve(problem(x[0], x[1], fitting.Gaussian(x[2], log=True)))

    return Case(call, (OBSERVED, 1.0, 0.02))


@case("fitting.solve with a blunder", slow=True)
def _():
    def call(x):
        noise = fitting.Gaussian(x[2], log=True, robust=True)
        return fitting.solve(problem(x[0], x[1], noise), method="normal")

    return Case(call, (OBSERVED * np.where(np.arange(12) == 5, 3, 1), 1.0, 0.02))


@case("fitting.sample", slow=True)
def _():
    def call(x):
        posterior = problem(x[0], x[1], fitting.StudentT(x[2]))
        return fitting.sample(posterior, jax.random.key(0), 3, tolerance=1e-12)

    return Case(call, (OBSERVED, 1.0, 0.02))
