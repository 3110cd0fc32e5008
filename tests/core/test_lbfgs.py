import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxinv.core import _lbfgs

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.standard_normal((40, 12)) * np.geomspace(1, 100, 12), RNG.standard_normal(40)


def cost(x):
    linear = MATRIX @ x
    return jnp.sum((linear + 0.2 * jnp.sin(linear) - DATA) ** 2) / 2


@jax.jit
def minimise(scale, max_steps):
    return _lbfgs.minimise(
        jax.value_and_grad(cost),
        jnp.zeros(12),
        preconditioner=lambda vector: scale * np.linalg.inv(MATRIX.T @ MATRIX) @ vector,
        tolerance=1e-14,
        max_steps=max_steps,
    )


def test_it_finds_scipys_minimum_even_with_a_preconditioner_too_large():
    expected = scipy.optimize.least_squares(
        lambda x: MATRIX @ x + 0.2 * np.sin(MATRIX @ x) - DATA, np.zeros(12), ftol=1e-15, xtol=1e-15
    ).x
    for scale, most in ((1.0, 12), (5.0, 50)):
        end = minimise(scale, most)
        assert end.converged
        np.testing.assert_allclose(MATRIX @ end.x, MATRIX @ expected, atol=1e-5)
    assert not minimise(1.0, 1).converged
