"""A small part of the blind benchmark in experiments/trust.py, and the benchmark's own tools."""

import numpy as np
import pytest

from experiments import _trust
from experiments._trust import CONDITIONS, Scores, compare, score, tools
from experiments._trust.tables import with_tables

FIRST_SEED = 500  # apart from the tuning seeds and the reported ones
CASES = [
    pytest.param(method, name, id=f"{method.name}; {name}")
    for method in _trust.methods()
    for name in method.tested
]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "name"), CASES)
def test_trusted_numbers_are_right(method, name):
    condition = CONDITIONS[name]
    if condition.log and not tools.has_logs():
        pytest.skip("JAXINV_TEST_DATA is not set")
    scores = method.run(name, range(FIRST_SEED, FIRST_SEED + method.tested_media))
    # The benchmark asks for 3% and 88%. These leave room for the scatter of a few media.
    assert scores.silent <= 0.05
    if condition.group <= 2 or condition.declared:
        assert scores.trusted >= (0.8 if condition.group == 1 else 0.5)
        assert scores.covered >= 0.85
        assert np.isnan(scores.start_error) or scores.error <= scores.start_error


def test_scores_count_what_they_say():
    error = np.array([0.01, 0.025, 0.04, 0.5, 9.0])
    value = 7 * np.exp(error)
    flags = {"valid": error < 0.1, "reach": error < 1}
    trials = [compare(value, 7.0, std=0.01 * value, ok=ok, **flags) for ok in (True, False)]
    scores = score(trials)
    assert (scores.trusted, scores.covered, scores.silent) == (3 / 8, 1 / 3, 1 / 8)
    assert scores.error == pytest.approx(np.sqrt(np.mean(error[:3] ** 2)))


def test_the_tables_show_the_worst_row_and_mark_what_misses():
    rows = {
        "low noise": Scores(8, 0.001, 0.03, 1.0, 0.95, 0.0),
        "high noise": Scores(8, 0.04, 0.03, 0.7, 0.8, 0.05),
        "fine": Scores(8, 0.02, np.nan, 0.6, 0.993, 0.01),
        "strength": Scores(8, 0.05, 0.03, 1.0, 0.3, 0.46),
        "phase": Scores(8, 0.05, 0.03, 0.0, np.nan, 0.0),
    }
    blank = "A\n<!-- promised -->\nold\n<!-- end -->\nB\n<!-- undeclared -->\n<!-- end -->\nC"
    page = with_tables(blank, {"m": rows})
    assert "| m | **4** (3) | **70** / **80**–95 / **5.0** | 2 | 60 / *99.3* / 1.0 |  |  |" in page
    assert "| m | **46** (5) | flagged |" in page
    assert "old" not in page
    assert with_tables(page, {"m": rows}) == page
    with pytest.raises(ValueError, match="promised"):
        with_tables("A", {"m": rows})


def test_cells_average_the_logarithm_by_thickness():
    means = tools.cell_average([1.0, 16.0, 4.0], np.array([1.0, 2.0]), [0.0, 0.5, 1.5, 2.5, 9.0])
    np.testing.assert_allclose(means, [1, 4, 8, 4])


def test_noise_has_the_stated_correlation():
    noise = tools.noise(np.random.default_rng(0), (20_000, 4), 3.0)
    np.testing.assert_allclose(np.cov(noise.T)[0], np.exp(-np.arange(4) / 3), atol=0.03)
