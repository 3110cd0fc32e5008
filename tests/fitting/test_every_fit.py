"""Every fit follows the one rule of trust. One compiled call of each serves all its tests."""

import jax
import numpy as np
import pytest

from jaxinv import Status, fitting
from tests import fitting as table
from tests import public_api

ROWS = [
    pytest.param(n, marks=[] if n in table.QUICK else [pytest.mark.slow]) for n in table.names()
]


@pytest.fixture(scope="module", params=ROWS)
def row(request):
    case = table.CASES[request.param]()
    compiled = jax.jit(case.fit)

    def fit(data, noise=case.noise, max_steps=case.max_steps):
        return compiled(data, noise, max_steps)

    return case, fit


def scores(case, results):
    """The errors in units of std, of the numbers that were fitted."""
    truth = np.asarray(case.numbers(case.truth))
    errors = np.stack([case.numbers(result.value) - truth for result in results])
    std = np.stack([case.numbers(result.std) for result in results])
    return np.abs(errors[std > 0] / std[std > 0])


def any_valid(result):
    return any(flags.any() for flags in jax.tree.leaves(result.valid))


def test_every_public_fit_has_a_row_and_a_problem():
    public = {name.removeprefix("jaxinv.") for name in public_api.objects()}
    fits = {name for name in public if name.endswith((".fit", ".find"))}
    assert fits | {"fitting.solve"} == {name.split()[0].rstrip(",") for name in table.names()}
    assert {name.rpartition(".")[0] + ".problem" for name in fits} <= public


def test_std_covers_the_truth(row):
    case, fit = row
    rng = np.random.default_rng(0)
    results = [fit(case.noisy(rng)) for _ in range(case.draws)]
    assert np.mean([result.ok and any_valid(result) for result in results]) >= 0.9
    assert 0.7 < np.mean([result.stats["chi"] for result in results]) < 1.15
    found = scores(case, results)
    assert np.mean(found < 2) >= 0.88
    assert np.mean(found > 0.5) >= 0.15  # nor is std far too wide


@pytest.mark.parametrize("factor", [2, 8])
def test_understated_noise_widens_std_or_is_flagged(row, factor):
    case, fit = row
    rng = np.random.default_rng(1)
    results = [fit(case.noisy(rng), case.noise / factor) for _ in range(case.draws // 2)]
    assert np.mean([result.stats["chi"] for result in results]) > 0.6 * factor
    assert not any(any_valid(result) for result in results if not result.ok)
    if trusted := [result for result in results if result.ok]:
        assert np.mean(scores(case, trusted) < 2) >= 0.8


def test_one_step_is_not_enough(row):
    case, fit = row
    result = fit(case.noisy(np.random.default_rng(2)), max_steps=1)
    assert result.status == Status.NOT_CONVERGED
    assert not any_valid(result)


def test_a_nan_is_reported(row):
    case, fit = row
    data = case.noisy(np.random.default_rng(3))
    data.flat[data.size // 2] = np.nan
    result = fit(data)
    assert result.status == Status.NON_FINITE
    assert np.isfinite(table.every_number(result.value)).all()
    if case.valid_above_nan:
        above, below = np.split(np.ravel(result.valid), [data.size // 2])
        assert above.any()
        assert not below.any()
    else:
        assert not any_valid(result)


def test_solving_the_problem_is_the_fit(row):
    case, fit = row
    data = case.noisy(np.random.default_rng(4))
    expected = fit(data)
    found = fitting.solve(case.problem(data, case.noise), **case.solve)
    assert found.ok
    difference = np.abs(case.numbers(found.value) - case.numbers(expected.value))
    rounding = 1e-12 * np.abs(case.numbers(expected.value))
    assert (difference <= case.agreement * case.numbers(expected.std) + rounding).all()
