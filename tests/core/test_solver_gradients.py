"""No derivative of a solver is silently zero or wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxinv.core import _covariance, _flat, _implicit, marquardt
from tests.core.test_marquardt import TIME, WAVY, best_decay, decays


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in steps], -1) / (2 * step)


@pytest.mark.parametrize(
    ("mode", "known"),
    [(jax.jacrev, False), pytest.param(jax.jacfwd, True, marks=pytest.mark.slow)],
)
def test_cost_std_and_condition_move_with_the_data_and_the_design(mode, known):
    @jax.jit
    def summary(point):
        shift, stretch, noise = point
        args = (stretch * TIME, WAVY + shift)
        result = marquardt.solve(decays, np.ones(2), args, noise=noise if known else None)
        names = ("cost", "misfit", "covariance", "condition")
        return ravel_pytree((result.std, [result.stats[name] for name in names]))[0]

    point = np.array([0.1, 1.2, 0.3])
    expected = differences(summary, point)
    assert np.abs(expected[:, 0]).min() > 1e-4
    np.testing.assert_allclose(jax.jit(mode(summary))(point), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_curvature_of_a_profile_likelihood_and_a_failed_neighbour():
    def profile(rate, data):
        result = marquardt.solve(lambda x, _: x * jnp.exp(-rate * TIME) - data, 1.0)
        return jnp.where(result.ok, result.stats["cost"] + result.std, 0)

    def exact(rate):
        decay = jnp.exp(-rate * TIME)
        cost = WAVY @ WAVY - (decay @ WAVY) ** 2 / (decay @ decay)
        return cost + jnp.sqrt(cost / (len(TIME) - 1) / (decay @ decay))

    def total(rate):
        return jax.vmap(profile, (None, 0))(rate, np.stack([WAVY, WAVY * np.nan])).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.7), jax.grad(exact)(0.7), rtol=1e-9)
    curvature = jax.jit(jax.hessian(profile))(0.7, WAVY)
    np.testing.assert_allclose(curvature, jax.hessian(exact)(0.7), rtol=1e-9)


@pytest.mark.slow
def test_multipliers_and_a_fixed_penalty_are_differentiable():
    def fit(point):
        limit, weight = point
        shared = {"residual": lambda x, _: x - 2, "start": 0.0}
        exact = marquardt.solve(**shared, constraints=lambda x, _: limit - x)
        fixed = marquardt.solve(**shared, constraints=lambda x, _: limit - x, penalty=weight)
        return jnp.stack([exact.stats["multipliers"][0], fixed.value])

    slopes = jax.jit(jax.jacrev(fit))(np.array([1.0, 1e4]))
    np.testing.assert_allclose(slopes, [[-1, 0], [1e4 / 10001, -1 / 10001**2]], rtol=1e-4)


def test_an_unused_derivative_is_never_traced():
    def refuse(_):
        raise AssertionError("traced")

    @jax.jit
    def both(x):
        return x**2, _implicit.with_derivative(x, refuse, x)

    assert jax.vmap(jax.grad(lambda x: both(x)[0]))(jnp.arange(2.0)).tolist() == [0, 2]


def test_the_covariance_has_a_derivative_where_singular_values_meet_or_vanish():
    def covariance(matrix):
        root = _covariance.root(matrix).root
        return root @ root.T

    push = np.random.default_rng(0).standard_normal((4, 3))
    slope = jax.jit(lambda matrix: jax.jvp(covariance, (matrix,), (push,))[1])
    np.testing.assert_allclose(slope(2 * np.eye(4, 3)), -(push[:3] + push[:3].T) / 8, atol=1e-14)
    assert np.isfinite(slope(np.ones((4, 3)))).all()


def test_a_derivative_by_far_more_weights_than_there_are_rows():
    def fit(weights):
        def residual(x, _):
            return decays(x, (TIME * weights.mean(), WAVY))

        return _implicit.attach(residual, best_decay(WAVY))[1]

    expected = -best_decay(WAVY)[1] / 1000
    np.testing.assert_allclose(jax.jit(jax.grad(fit))(np.ones(1000)), expected, rtol=1e-10)


def test_a_linear_solve_that_fails_gives_nan_and_only_for_its_own_element():
    def optimum(centre, bend):
        cost = _flat.hoist(lambda x: jnp.stack([1, bend]) @ (x - centre) ** 2, centre)
        return _implicit.minimum(cost, centre, ok=True).sum()

    slopes = jax.jit(jax.vmap(jax.grad(optimum)))(np.ones((2, 2)), np.array([3.0, -3.0]))
    np.testing.assert_allclose(slopes, [[1, 1], [np.nan, np.nan]])
