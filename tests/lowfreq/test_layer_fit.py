"""The layer fit, on the oracle's data. The quick tests share one program, with room for five."""

import jax
import numpy as np
import pytest

from experiments._lowfreq_cases import EXACT, WAVENUMBERS, largest_error
from jaxinv import Status
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import layers
from tests.oracles.lowfreq import layer_data, layered_field

TRUTH = layers.Medium(np.array([1.0, 0.7, 1.3]), np.array([4.0, 7.0, 2.5]))
DATA = layer_data(TRUTH.thickness, TRUTH.index, WAVENUMBERS)
DRAWS = np.random.default_rng(0).standard_normal((1000, 80))


def fit(data, wavenumber=WAVENUMBERS, depth=3.0, **options):
    return layers.fit(data, wavenumber, depth=depth, max_layers=5, **options)


@pytest.mark.parametrize("column", EXACT, ids=lambda column: str(column.depths))
def test_every_medium_of_the_tables_with_its_count(column):
    truth = column.medium
    found = fit(layer_data(truth.thickness, truth.index, WAVENUMBERS), depth=column.depths[0])
    assert found.valid.tolist() == [True] * len(column.index)
    assert largest_error(found.value, truth) < 1e-8


def test_one_layer():
    found = fit(layer_data([3], [2.5], WAVENUMBERS))
    np.testing.assert_allclose([found.value.thickness, found.value.index], [[3], [2.5]])


def test_si_units_many_scales_and_any_order():
    truth = layers.Medium(np.array([2.0, 30, 400, 5000]), np.array([300.0, 1500, 900, 4000]) ** -2)
    wavenumber = np.random.default_rng(0).permutation(np.geomspace(1e-5, 1, 80))
    found = fit(layer_data(truth.thickness, truth.index, wavenumber), wavenumber, 5432.0)
    assert largest_error(found.value, truth) < 1e-9


def test_from_helmholtz_fields():
    frequency = 5e-5 * np.arange(1, 5)
    field = layered_field(TRUTH.thickness, TRUTH.index, WAVENUMBERS, frequency, 1.0, 3.0)
    found = fit(layers.reduce(field, WAVENUMBERS, frequency, depth=3, below=3), noise=1e-8)
    assert largest_error(found.value, TRUTH) < 1e-5


@pytest.mark.parametrize("stated", [1e-5, None])
def test_the_count_and_the_std_survive_noise(stated):
    scores = []
    for draw in DRAWS[:3]:
        found = fit(DATA + 1e-5 * draw, noise=stated)
        assert found.valid.tolist() == [True] * 3
        scores.append((found.value.index - TRUTH.index) / found.std.index)
    assert 0.3 < np.abs(scores).max() < 3


def test_noisier_data_weigh_less():
    noise = np.where(np.arange(80) % 2, 1e-2, 1e-8)
    assert largest_error(fit(DATA + noise * DRAWS[0], noise=noise).value, TRUTH) < 1e-4


def test_a_constant_offset_is_fitted():
    found = fit(DATA + 1e-3, offset=True)
    assert largest_error(found.value, TRUTH) < 1e-8
    assert found.stats["offset"] == pytest.approx(1e-3)


def test_too_many_layers_for_the_noise_stay_physical_and_are_not_valid():
    for draw in DRAWS[:2]:
        found = fit(DATA + 1e-2 * draw, layers=5, noise=1e-2)
        assert (found.value.thickness > 0).all()
        assert (found.value.index > 0).all()
        assert found.value.thickness.sum() == pytest.approx(3)
        assert found.stats["misfit"] < 1e-2 * np.sqrt(np.mean(draw**2))
        assert not found.valid[1:].any()


@pytest.mark.parametrize(
    ("data", "options", "status"),
    [
        (np.where(np.arange(80) == 7, np.nan, DATA), {}, Status.NON_FINITE),
        (DATA, {"layers": 5}, Status.UNDETERMINED),
        (DATA + 1e-2 * DRAWS[0], {"noise": 1e-4}, Status.POOR_FIT),
        (-DATA, {}, Status.POOR_FIT),
        (DATA + 1e-6 * DRAWS[0], {"layers": 5, "max_steps": 1}, Status.NOT_CONVERGED),
    ],
)
def test_failures_are_reported_with_finite_values(data, options, status):
    with pytest.warns(InversionWarning):
        found = fit(data, **options)
    assert found.status == status
    assert not found.valid.all()
    assert np.isfinite(jax.tree.leaves(found.value)).all()


@pytest.mark.parametrize("method", ["penalty", pytest.param("projection", marks=pytest.mark.slow)])
def test_complex_indices_from_a_start(method):
    truth = TRUTH.replace(index=TRUTH.index - np.array([0.1j, 2j, 0]))
    data = layer_data(truth.thickness, truth.index, WAVENUMBERS)
    found = fit(data, start=layers.Medium([0.8, 1.2, 1], [3, 5, 3]), method=method)
    assert largest_error(found.value, truth) < 1e-8


@pytest.mark.slow
def test_complex_indices_counted_by_rank():
    truth = TRUTH.replace(index=TRUTH.index - np.array([0.1j, 2j, 0]))
    found = fit(layer_data(truth.thickness, truth.index, WAVENUMBERS), select="rank")
    assert largest_error(found.value, truth) < 1e-8


@pytest.mark.slow
def test_a_batch_is_padded_and_a_failure_stays_in_its_row():
    batch = np.stack([DATA, layer_data([1, 2], [3, 5], WAVENUMBERS), np.nan * DATA])

    def second_index(data):
        found = fit(data)
        return found.value.index[1], found

    gradient, found = jax.vmap(jax.grad(second_index, has_aux=True))(batch)
    assert found.status.tolist() == [Status.OK, Status.OK, Status.NON_FINITE]
    assert found.valid.sum(axis=1).tolist() == [3, 2, 0]
    np.testing.assert_allclose(found.value.thickness[1], [1, 2, 0, 0, 0])
    np.testing.assert_allclose(found.value.index[1], [3, 5, 5, 5, 5])
    assert np.isfinite(gradient).all()
    # The indices are proportional to the data.
    np.testing.assert_allclose(np.sum(gradient * batch, axis=1)[:2], [7, 5], rtol=1e-6)


@pytest.mark.slow
def test_float32():
    found = fit(DATA.astype(np.float32), layers=3)
    assert found.value.index.dtype == found.std.thickness.dtype == np.float32
    assert largest_error(found.value, TRUTH) < 5e-3
    with pytest.warns(InversionWarning, match="PRECISION_LOST"):
        fit(
            layer_data([3.4, 0.1, 0.1], [5, 2, 8], WAVENUMBERS).astype(np.float32),
            depth=3.6,
            layers=3,
        )


@pytest.mark.slow
def test_intervals_cover_the_truth_over_1000_draws():
    data = layer_data([3, 2], [2, 4], WAVENUMBERS) + 1e-3 * DRAWS
    found = jax.vmap(lambda row: fit(row, depth=5.0, layers=2, noise=1e-3))(data)
    assert found.valid.all()
    inside = np.abs(found.value.index - np.array([[2, 4]])) < 1.96 * found.std.index
    np.testing.assert_allclose(inside.mean(axis=0), 0.95, atol=0.02)


def test_noise_that_is_understated_twofold_is_a_poor_fit():
    assert fit(DATA + 1e-5 * DRAWS[0], noise=1e-5).stats["chi"] == pytest.approx(1, abs=0.1)
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        found = fit(DATA + 1e-5 * DRAWS[0], noise=5e-6)
    assert not found.valid.any()


def mean_index(medium, thickness, index):
    edges, ends = (np.cumsum(np.append(0, each)) for each in (medium.thickness, thickness))
    integral = np.interp(edges, ends, np.cumsum(np.append(0, thickness * index)))
    return np.diff(integral) / medium.thickness


@pytest.mark.slow
def test_std_covers_the_mean_of_declared_beds():
    thickness, scores = np.full(60, 0.05), []
    for seed in range(15):
        beds = np.convolve(np.random.default_rng(seed).normal(size=62), [1, 1, 1], "valid")
        index = np.repeat([4.0, 7.0], [25, 35]) * (1 + 0.04 * beds / 3**0.5)
        data = layer_data(thickness, index, WAVENUMBERS) + 1e-4 * DRAWS[seed]
        found = fit(data, noise=1e-4, bed_std=0.04)
        error = found.value.index - mean_index(found.value, thickness, index)
        assert found.ok
        scores.extend(np.abs(error / found.std.index))
    assert np.mean(np.less(scores, 2)) >= 0.88
    assert np.median(scores) > 0.15


@pytest.mark.slow
def test_a_layer_too_few_shows_in_std():
    found = fit(DATA + 1e-6 * DRAWS[0], layers=2)
    error = found.value.index - mean_index(found.value, TRUTH.thickness, TRUTH.index)
    assert (np.abs(error) < 3 * found.std.index).all()


@pytest.mark.slow
@pytest.mark.parametrize("stated", [1e-5, None])
def test_blunders_are_named_and_left_out(stated):
    order = np.random.default_rng(0).permutation(80)
    data = (DATA + 1e-5 * DRAWS[0])[order]
    clean = fit(data, WAVENUMBERS[order], noise=stated, robust=True)
    assert not clean.stats["outliers"].any()
    data[[5, 40, 41]] += [0.02, -1e-3, 3e-4]
    found = fit(data, WAVENUMBERS[order], noise=stated, robust=True)
    assert np.flatnonzero(found.stats["outliers"]).tolist() == [5, 40, 41]
    assert found.valid.tolist() == [True] * 3
    assert (np.abs(found.value.index - clean.value.index) < clean.std.index).all()
    np.testing.assert_allclose(found.stats["predicted"], DATA[order], atol=3e-5)


@pytest.mark.slow
def test_the_fit_is_at_the_peak_of_its_problem():
    data = DATA + 1e-5 * DRAWS[0] + 0.01
    options = {"depth": 3.0, "max_layers": 5, "noise": 1e-5, "offset": True}
    found = layers.fit(data, WAVENUMBERS, **options)
    posterior = layers.problem(data, WAVENUMBERS, **options)
    x = found.stats["x"]
    np.testing.assert_allclose(posterior.model(x).index, found.value.index)
    energy = 80 * float(found.stats["chi"]) ** 2
    assert -2 * posterior.log_density(x) == pytest.approx(energy, rel=1e-2)
