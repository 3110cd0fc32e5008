import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxinv import Status
from jaxinv.core import descent
from jaxinv.core.result import InversionWarning


def rosenbrock(x, args):
    """Least at (centre, centre²)."""
    centre, unit = args
    return unit * ((x[0] - centre) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + 1)


def test_lbfgs_finds_the_minimum_and_its_derivative_in_any_unit():
    def fit(centre, unit):
        result = descent.solve(rosenbrock, [-1.2, 1.0], (centre, unit))
        return result.value[1], result

    centres, units = np.array([1.5, 0, 1.5, 1.5, np.nan]), np.array([1, 1, 1e-20, 1e20, 1])
    slopes, result = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(centres, units)
    assert result.status.tolist() == [Status.OK] * 4 + [Status.NON_FINITE]
    expected = np.stack([centres, centres**2], axis=1)
    np.testing.assert_allclose(np.array(result.value)[:4], expected[:4], atol=1e-6)
    np.testing.assert_allclose(slopes, [3, 0, 3, 3, 0], atol=1e-5)
    assert np.isfinite(result.value).all()


def test_another_optimiser_on_a_complex_pytree_in_float32():
    def cost(x, _):
        return jnp.sum(jnp.abs(x["z"] - np.complex64([1 + 2j, -1j])) ** 2) + (x["a"] - 3) ** 2

    start, optimiser = {"z": np.ones(2, np.complex64), "a": np.float32(0)}, optax.sgd(0.2)
    result = descent.solve(cost, start, optimiser=optimiser)
    assert result.ok
    assert result.value["z"].dtype == np.complex64
    np.testing.assert_allclose(result.value["z"], [1 + 2j, -1j], atol=1e-4)
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        result = descent.solve(cost, start, optimiser=optimiser, max_steps=2)
    np.testing.assert_allclose(result.value["a"], 3 * (1 - 0.6**2), rtol=1e-6)
    assert not result.valid["a"]


def test_a_diverging_optimiser_returns_its_best_point():
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        result = descent.solve(lambda x, _: x**2, 1.0, optimiser=optax.sgd(5.0))
    assert result.value == 1


@pytest.mark.slow
def test_lbfgs_in_float32_and_from_far_away():
    result = descent.solve(rosenbrock, np.float32([300, -200]), np.float32([1.5, 1]))
    assert result.ok
    assert result.value.dtype == np.float32
    np.testing.assert_allclose(result.value, [1.5, 2.25], rtol=1e-2)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="cost must return one real number"):
        descent.solve(lambda x, _: x, [1.0, 2.0])
    with pytest.raises(ValueError, match="optimiser must be"):
        descent.solve(rosenbrock, [1.0, 2.0], optimiser="adam")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kink_is_reported_and_a_rounded_one_is_differentiated(dtype):
    target = np.array([1.5, -0.1, 0.3, -3], dtype)

    def fit(weight, rounding):
        def cost(x, _):
            return jnp.sum((x - target) ** 2) / 2 + weight * jnp.hypot(x, rounding).sum()

        result = descent.solve(cost, np.ones(4, dtype))
        return result.value, result.status

    weights, roundings = np.array([[0.6, 0.6, 0.05], [0, 1e-3, 0]], dtype)
    slopes, status = jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(weights, roundings)
    assert status.tolist() == [Status.NOT_CONVERGED, Status.OK, Status.OK]
    np.testing.assert_allclose(slopes[1:], [[-1, 0, 0, 1], [-1, 1, -1, 1]], atol=5e-3)


@pytest.mark.slow
def test_a_start_on_a_saddle_is_left_and_one_on_a_minimum_is_kept():
    def fit(product):
        return descent.solve(lambda x, _: (x.prod() - product) ** 2 + x @ x, np.zeros(2))

    result = jax.jit(jax.vmap(fit))(np.array([3.0, 0.5]))
    assert result.ok.all()
    np.testing.assert_allclose(np.abs(result.value[0]), 2**0.5, rtol=1e-6)
    np.testing.assert_allclose(result.value[1], 0, atol=1e-8)
