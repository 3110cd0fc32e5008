"""A linear problem, whose posterior is known in closed form."""

import numpy as np
from jax.tree_util import Partial

from jaxinv import fitting

SIZE, NOISE = 48, 0.1
TIME = np.linspace(-1, 1, SIZE)
MATRIX = np.stack([np.ones(SIZE), TIME, np.cos(4 * TIME)], axis=1)
TRUTH = np.array([1.0, -0.5, 0.7])
CLEAN = MATRIX @ TRUTH
# Scaled to leave chi a little below 1, so that nothing is widened.
ERRORS = np.random.default_rng(0).standard_normal(SIZE)
ERRORS *= 0.98 / ERRORS.std()
OBSERVED = CLEAN + NOISE * ERRORS


def identity(x):
    return x


def product(matrix, model):
    return matrix @ model


def problem(observed=OBSERVED, noise=None, priors=(), matrix=MATRIX, **keywords):
    noise = fitting.Gaussian(NOISE) if noise is None else noise
    survey = fitting.Data(Partial(product, matrix), observed, noise, **keywords)
    return fitting.Problem(
        fitting.Parameters(identity, np.zeros(matrix.shape[1])), (survey,), priors
    )


def posterior(observed=OBSERVED, covariance=None, precision=0, matrix=MATRIX):
    """The mean and covariance, for a prior with this precision about zero."""
    covariance = NOISE**2 * np.eye(len(matrix)) if covariance is None else covariance
    weighted = np.linalg.solve(covariance, matrix)
    spread = np.linalg.inv(matrix.T @ weighted + precision)
    return spread @ weighted.T @ observed, spread


def assert_matches(result, mean, covariance, rtol=1e-7):
    assert result.ok
    np.testing.assert_allclose(result.value, mean, rtol=rtol)
    np.testing.assert_allclose(result.std, np.sqrt(np.diag(covariance)), rtol=rtol)
