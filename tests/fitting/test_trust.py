"""The rule of trust and the search for blunders, over many draws of the noise."""

import jax
import numpy as np
import pytest
import scipy.signal

from jaxinv import Status, fitting
from jaxinv.fitting import _trust
from jaxinv.fitting._search import search
from jaxinv.fitting._solve import conclude
from jaxinv.fitting._trust import judge
from tests.fitting import linear
from tests.fitting.linear import CLEAN, MATRIX, NOISE, OBSERVED, SIZE, TRUTH

LONG = np.stack([np.cos(k * np.linspace(0, np.pi, 1024)) for k in (0, 1, 300)], axis=1)
fit = jax.jit(fitting.solve)


def many(observed, **keywords):
    """The results for a stack of data, and their errors in units of std."""
    problem = linear.problem(observed[0], **keywords)
    results = [
        fit(problem._with(data=(problem.data[0]._with(observed=data),))) for data in observed
    ]
    result = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    return result, np.abs(result.value - TRUTH) / result.std


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_right_noise_is_neither_flagged_nor_widened():
    result, scores = many(LONG @ TRUTH + NOISE * white(200, 1024), matrix=LONG)
    assert result.ok.all()
    assert np.mean(result.stats["widening"]) < 1.02
    assert 0.93 < np.mean(scores < 2) < 0.98


def test_the_test_of_size_depends_on_the_number_of_data():
    result, _ = many(LONG @ TRUTH + 1.57 * NOISE * white(20, 1024), matrix=LONG)
    assert (result.status == Status.POOR_FIT).all()
    assert not result.valid.any()
    verdict = jax.jit(judge)(1.57 * np.sign(white(20)))
    assert not verdict.poor
    assert verdict.chi == pytest.approx(1.57)
    assert verdict.widening == pytest.approx(1.57)


def test_a_wide_margin_keeps_understated_noise_usable_and_honest():
    noise = fitting.Gaussian(NOISE / 4, margin=10.0)
    result, scores = many(LONG @ TRUTH + NOISE * white(200, 1024), noise=noise, matrix=LONG)
    assert result.ok.all()
    assert 0.93 < np.mean(scores < 2) < 0.98
    assert np.mean(result.stats["noise"]) == pytest.approx(4, rel=0.01)


def test_correlated_residuals_widen_the_unknowns_that_they_resemble():
    memory = np.exp(-1 / 3)
    errors = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white(200, 1024))
    result, scores = many(LONG @ TRUTH + NOISE * errors, matrix=LONG)
    assert np.mean(scores[:, :2] < 2) > 0.9  # 0.58 without the test of the spectrum
    assert np.median(result.stats["widening"]) > 1.5
    assert np.median(result.std[:, 2]) < 1.2 * NOISE * np.sqrt(2 / 1024)


def test_only_an_echo_is_one_sided():
    white = np.random.default_rng(0).standard_normal((2, 128))
    correlated = np.cumsum(white, axis=1)
    echo = 2 * np.exp(-0.7j * np.arange(128))
    assert not _trust.one_sided(white, 1.25)
    assert not _trust.one_sided(correlated, 1.25)
    assert _trust.one_sided(white + np.stack([echo.real, echo.imag]), 1.25)


def test_a_missed_echo_is_a_poor_fit_though_chi_is_small():
    time = np.arange(1024) - 500
    echo = 8 * np.exp(-((time / 5) ** 2)) * np.cos(time)
    result, _ = many(LONG @ TRUTH + NOISE * (white(20, 1024) + echo[None]), matrix=LONG)
    assert result.stats["chi"].max() < 1.2
    assert (result.status == Status.POOR_FIT).all()


@pytest.mark.slow
def test_unknown_noise_does_not_excuse_a_wrong_model():
    wrong = LONG @ TRUTH + np.sin(np.arange(1024) / 9)
    observed = [wrong, LONG @ TRUTH + white(1024), LONG @ TRUTH]
    result, _ = many(observed, noise=fitting.Gaussian(), matrix=LONG)
    assert result.status.tolist() == [Status.POOR_FIT, Status.OK, Status.OK]


@pytest.mark.slow
def test_a_contradicted_prior_widens_std():
    truth, matrix = white(40, seed=1), white(1000, 40, seed=2)
    problem = linear.problem(
        matrix @ truth + 10 * white(1000), fitting.Gaussian(10.0), matrix=matrix
    )
    result = fit(problem.replace(priors=(fitting.Near(0.25),)))
    assert result.ok
    assert 0.7 < np.std((result.value - truth) / result.std) < 1.3  # 2.9 if the prior is believed


@pytest.mark.slow
def test_the_bias_of_a_penalty_enters_std():
    problem = linear.problem(priors=(fitting.Near(0.01),))
    result = jax.jit(lambda: conclude(problem, search(problem), plausible=()))()
    mean, covariance = linear.posterior()
    assert result.ok
    assert (np.abs(result.value - mean) > 5 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(
        2 * result.std, np.abs(result.value - mean) + 1.645 * np.sqrt(np.diag(covariance))
    )


ROBUST = fitting.Gaussian(NOISE, robust=True, margin=10.0)


@pytest.mark.parametrize("scatter", [1, 5])
def test_data_without_blunders_give_the_gaussian_result(scatter):
    observed = CLEAN + scatter * NOISE * white(200, SIZE)
    result, _ = many(observed, noise=ROBUST)
    clean = ~result.stats["outliers"].any(axis=1)
    assert clean.mean() >= 0.97
    np.testing.assert_allclose(result.value[clean], np.linalg.lstsq(MATRIX, observed[clean].T)[0].T)


@pytest.mark.parametrize("count", [1, 3, 7])
def test_blunders_are_named_and_ignored(count):
    rng = np.random.default_rng(count)
    wrong = rng.permuted(np.tile(np.arange(SIZE) < count, (100, 1)), axis=1)
    blunders = wrong * rng.choice([-1, 1], wrong.shape) * 10 ** rng.uniform(1.1, 3, wrong.shape)
    result, scores = many(CLEAN + NOISE * (white(100, SIZE) + blunders), noise=ROBUST)
    assert result.ok.all()
    assert np.mean((result.stats["outliers"] == wrong).all(axis=1)) >= 0.97
    assert 0.9 < np.mean(scores < 2) < 0.995


def test_too_many_blunders_are_a_poor_fit():
    result, _ = many([OBSERVED + 9 * (np.arange(SIZE) % 4 == 0)], noise=ROBUST)
    assert result.status == Status.POOR_FIT


@pytest.mark.slow
def test_a_blunder_in_correlated_noise_is_the_only_one_named():
    groups = np.arange(SIZE) // 12
    covariance = NOISE**2 * (np.eye(SIZE) + 100 * np.equal.outer(groups, groups))
    observed = OBSERVED + np.array([0.8, -0.5, 0.3, -1.0])[groups]
    wrong = np.isin(np.arange(SIZE), [5, 30])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    problem = linear.problem(
        observed + 3 * wrong, fitting.Gaussian(1.0, whitening=whitening, robust=True)
    )
    result = fit(problem)
    mean, spread = linear.posterior(
        observed[~wrong], covariance[~wrong][:, ~wrong], matrix=MATRIX[~wrong]
    )
    np.testing.assert_array_equal(result.stats["outliers"], wrong)
    linear.assert_matches(result, mean, spread * result.stats["widening"] ** 2, rtol=1e-4)
    gaussian = fitting.laplace(problem, result.stats["x"])
    np.testing.assert_allclose(gaussian.std(), result.std)
    gradient = jax.jit(jax.grad(problem.log_density))(result.stats["x"])
    assert np.abs(gradient @ gaussian.root).max() < 1e-6
