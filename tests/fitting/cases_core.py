import jax.numpy as jnp
import numpy as np

from jaxinv import fitting
from tests.fitting import Case, case


@case("fitting.solve", slow=False)
def _():
    time = np.linspace(0, 3, 40)

    def problem(data, noise):
        survey = fitting.Data(lambda m: m[0] * jnp.exp(-m[1] * time), data, fitting.Gaussian(noise))
        return fitting.Problem(fitting.positive(np.array([1.0, 0.5])), (survey,))

    def fit(data, noise, max_steps):
        return fitting.solve(problem(data, noise), max_steps=max_steps)

    return Case(fit, problem, 2 * np.exp(-1.3 * time), 0.02, np.array([2.0, 1.3]), draws=100)
