import jax.numpy as jnp
import numpy as np

from jaxinv.core import descent, marquardt, tikhonov
from tests.contract import Case, case

TIME = np.linspace(0, 2, 8)
DATA = 2 * np.exp(-TIME) + 0.1 * np.cos(7 * TIME)


def decay(x, data):
    return x[0] * jnp.exp(-x[1] * TIME) - data


@case("core.marquardt.solve")
def marquardt_solve():
    def inside_a_circle(x, _):
        return 3 - x @ x

    return Case(
        lambda data: marquardt.solve(decay, np.ones(2), data, constraints=inside_a_circle), DATA
    )


@case("core.marquardt.multistart")
def marquardt_multistart():
    starts = np.array([[1.0, 0.5], [0.5, 3.0]])

    def fit(point):
        data, highest = point
        return marquardt.multistart(lambda x, _: decay(x, data), starts, bounds=(0, highest))

    return Case(fit, (DATA, 1.8))


@case("core.tikhonov.solve")
def tikhonov_solve():
    point = {"operator": np.vander(TIME, 3), "data": DATA, "alpha": 0.1}
    return Case(lambda arguments: tikhonov.solve(**arguments), point)


@case("core.descent.solve")
def descent_solve():
    def cost(x, data):
        return jnp.sum(decay(x, data) ** 2)

    return Case(lambda data: descent.solve(cost, np.ones(2), data), DATA, step=1e-4)
