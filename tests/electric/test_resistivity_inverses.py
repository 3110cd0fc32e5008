import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status, fitting
from jaxinv.electric import resistivity
from jaxinv.electric.resistivity import Medium
from jaxinv.io import read_soundings
from jaxinv.plot import sounding
from tests.oracles import images

# Every fit has 32 readings, so that the tests share their compiled programs.
AB2 = np.geomspace(1, 500, 32)
MN2 = np.repeat([0.2, 1.0, 5.0, 20.0], 8)
TRUTH = Medium([3.0, 12.0, 45.0], [200.0, 40.0, 400.0, 60.0])
EXACT = images.apparent(AB2, MN2, np.repeat(TRUTH.resistivity, [1, 4, 15, 1]), 3.0, 20_000)
ERRORS = np.random.default_rng(0).standard_normal((200, 32))
NOISY = EXACT * np.exp(0.03 * ERRORS[0])

# Rms of ln(predicted / measured) for four layers: the best known, from 12 bounded searches.
BEST_MISFITS = {
    "Aung_San_Feb_07_raw.csv": [0.0498],
    "Aung_San_Location_1_raw.csv": [0.0729],
    "Mawlamyine_data_locations_1.csv": [0.3055],
    "Mawlamyine_data_locations_2.csv": [0.0813],
    "Mawlamyine_data_locations_3.csv": [0.1002],
    "Mawlamyine_data_locations_4.csv": [0.0773],
    "ves_gbalo.csv": [0.1238, 0.1376, 0.1391, 0.1715],
}


def fit(apparent, **options):
    return resistivity.fit(apparent, AB2, MN2, layers=4, **options)


def misfit(medium, apparent, ab2=AB2, mn2=MN2):
    return np.sqrt(np.mean(np.log(resistivity.forward(medium, ab2, mn2) / apparent) ** 2))


@pytest.mark.parametrize(("length", "ohms"), [(1, 1), (1e-3, 1e4)])
def test_exact_data_give_the_layers_in_any_units(length, ohms):
    result = resistivity.fit(EXACT * ohms, AB2 * length, MN2 * length, layers=4)
    np.testing.assert_allclose(result.value.thickness, TRUTH.thickness * length, 1e-3)
    np.testing.assert_allclose(result.value.resistivity, TRUTH.resistivity * ohms, 1e-3)
    assert result.valid.all()
    assert result.stats["misfit"] < 1e-6


def test_field_soundings_reach_the_best_known_misfit(data_dir):
    for name, misfits in BEST_MISFITS.items():
        for one, best in zip(read_soundings(data_dir / "soundings" / name), misfits, strict=True):
            count = len(one.ab2)
            data = [np.resize(column, 32) for column in (one.apparent, one.ab2, one.mn2)]
            result = resistivity.fit(
                *data, layers=4, noise=np.where(np.arange(32) < count, 0.03, 1e6)
            )
            errors = np.log(resistivity.forward(result.value, *data[1:]) / data[0])[:count]
            assert np.sqrt(np.mean(errors**2)) < 1.002 * best, one.name


@pytest.mark.slow
def test_std_matches_the_scatter_of_noisy_fits():
    fits = [fit(EXACT * np.exp(0.002 * errors), noise=0.002) for errors in ERRORS[:20]]
    scatter = np.std([result.value.resistivity for result in fits], axis=0, ddof=1)
    np.testing.assert_allclose(scatter, fits[0].std.resistivity, rtol=0.45)


@pytest.mark.slow
def test_std_allows_for_beds_within_the_layers():
    rng, layer = np.random.default_rng(1), np.repeat([0, 1, 2, 3], [6, 24, 90, 1])
    errors = {None: [], 0.0: [], 0.2: []}
    for noise in ERRORS[:12]:
        beds = 0.2 * rng.standard_normal(16)[(3 * np.log1p(np.arange(121))).astype(int)]
        beds -= (np.bincount(layer, beds) / np.bincount(layer))[layer]
        exact = images.apparent(AB2, MN2, TRUTH.resistivity[layer] * np.exp(beds), 0.5, 40_000)
        for bed_std, found in errors.items():
            result = fit(exact * np.exp(0.03 * noise), bed_std=bed_std)
            error = (result.value.resistivity - TRUTH.resistivity) / result.std.resistivity
            found.extend(np.abs(error)[result.valid])
    assert len(errors[None]) > 30
    assert np.mean(np.array(errors[0.0]) > 3) > 0.1
    assert max(*errors[None], *errors[0.2]) < 3
    with pytest.raises(ValueError, match="bed_std needs"):
        fit(NOISY, method="smooth", bed_std=0.1)


def test_shifts_between_segments_are_found():
    factors = np.repeat([1.0, 1.3, 0.8, 1 / 1.04], 8)
    result = fit(EXACT * factors, noise=1e-3, shifts=0.3)
    np.testing.assert_allclose(result.stats["shifts"], factors, 0.01)
    np.testing.assert_allclose(result.value.thickness, TRUTH.thickness, 0.02)
    assert fit(EXACT * factors).stats["misfit"] > 0.05


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (np.where(AB2 == 1, np.nan, EXACT), Status.NON_FINITE),
        (EXACT * np.exp(2 * ERRORS[0]), Status.POOR_FIT),
    ],
)
def test_failures_warn_and_stay_finite(data, status):
    with pytest.warns(InversionWarning, match=status.name):
        result = fit(data)
    assert not result.valid.any()
    assert np.isfinite(result.value.resistivity).all()


@pytest.mark.parametrize(
    "slips", [{9: 10}, {2: 0.1, 20: 2}, {0: 5}, {31: 0.3, 14: 0.5}, {5: 3, 6: 3, 17: 0.4, 25: 0.1}]
)
def test_blunders_are_named_and_leave_the_fit_of_the_rest(slips):
    factors = np.array([slips.get(index, 1) for index in range(32)])
    result = fit(NOISY * factors)
    np.testing.assert_array_equal(result.stats["outliers"], factors != 1)
    rest = fit(NOISY, noise=np.where(factors != 1, np.inf, 0.03))
    assert not rest.stats["outliers"].any()
    for field in ("value", "std"):
        found, expected = (getattr(each, field).resistivity for each in (result, rest))
        np.testing.assert_allclose(found, expected, 1e-3)


def test_noise_is_no_blunder_and_a_stated_level_is_tested():
    for errors in ERRORS[:30]:
        assert not fit(EXACT * np.exp(0.03 * errors)).stats["outliers"].any()
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        understated = fit(NOISY, noise=0.004)
    assert not understated.stats["outliers"].any()
    # The default noise is only a guess, so missing it just widens `std`.
    assert fit(EXACT * np.exp(0.12 * ERRORS[0])).stats["widening"] > 2.5


@pytest.mark.slow
def test_unused_layers_do_not_keep_a_thin_conductor_from_converging():
    exact = images.apparent(AB2, MN2, [550, 550, 550, 60, 450], 2.0, 20_000)
    fits = [resistivity.fit(exact * np.exp(0.03 * e), AB2, MN2, max_layers=4) for e in ERRORS[:7]]
    assert all(result.ok for result in fits)
    assert np.median([result.stats["layers"] for result in fits]) == 3


@pytest.mark.slow
def test_clean_data_give_the_plain_least_squares_fit():
    for errors in ERRORS[:10]:
        robust, plain = (fit(EXACT * np.exp(0.03 * errors), robust=flag) for flag in (True, False))
        np.testing.assert_allclose(robust.value.resistivity, plain.value.resistivity, 1e-6)


@pytest.mark.slow
def test_the_problem_without_a_start_begins_at_the_fit_and_takes_a_prior():
    problem = resistivity.problem(NOISY, AB2, MN2, layers=4)
    best = fit(NOISY)
    np.testing.assert_allclose(problem.model(problem.start).thickness, best.value.thickness, 1e-9)

    def borehole(x, earth):
        return (earth.thickness[:2].sum() - 15.0) / 0.01

    known = fitting.solve(problem.replace(priors=(*problem.priors, borehole)))
    assert known.value.interfaces[1] == pytest.approx(15, abs=0.01)
    assert known.std.resistivity[1] < 0.7 * best.std.resistivity[1]


def test_equivalent_models_reach_the_stated_misfit_and_are_drawn():
    best = fit(NOISY)
    others = resistivity.equivalents(best.value, NOISY, AB2, MN2, sigmas=2)
    rise = 32 * (others.stats["misfit"] ** 2 - best.stats["misfit"] ** 2) / 0.03**2
    np.testing.assert_allclose(rise[others.valid], 4, rtol=0.05)
    assert others.valid.sum() >= 11
    lower, upper = others.stats["lower"], others.stats["upper"]
    assert np.all((lower.resistivity < TRUTH.resistivity) & (TRUTH.resistivity < upper.resistivity))
    # Of the resistive third layer, the data fix thickness times resistivity.
    product = others.value.thickness[..., 2] * others.value.resistivity[..., 2]
    assert np.ptp(np.log(product)) < 0.5 * np.log(upper.resistivity[2] / lower.resistivity[2])

    curve, model = sounding(best, NOISY, AB2, MN2, equivalents=others).axes
    np.testing.assert_array_equal(curve.lines[0].get_ydata(), NOISY)
    assert len(model.lines) >= 15


@pytest.mark.slow
def test_the_smooth_model_fits_to_the_noise_within_its_bounds():
    result = resistivity.fit(NOISY, AB2, MN2, method="smooth", resistivity_bounds=(45, 1e4))
    assert 0.024 < misfit(result.value, NOISY) <= 0.03
    assert result.value.resistivity.min() == pytest.approx(45)
    np.testing.assert_allclose(result.value.at([0.5, 8, 35]).resistivity, [200, 45, 400], rtol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "beds", [[80] * 2 + [900] * 6 + [60], [500] + [25] * 4 + [400], [60] * 3 + [150] * 110 + [4]]
)
def test_the_std_of_a_smooth_model_includes_what_smoothing_removes(beds):
    exact, beds = images.apparent(AB2, MN2, beds, 3.0, 40_000), np.array(beds)
    for errors in ERRORS[:4]:
        data = exact * np.exp(0.03 * errors)
        result = resistivity.fit(data, AB2, MN2, method="smooth", resistivity_bounds=(0.1, 1e5))
        edges = np.append(0, result.value.interfaces)
        depths = np.linspace(edges, np.append(edges[1:], 2 * edges[-1]), 50, endpoint=False)
        truth = np.log(beds[np.minimum(depths // 3, len(beds) - 1).astype(int)]).mean(axis=0)
        error = np.abs(np.log(result.value.resistivity) - truth)
        valid, spread = np.asarray(result.valid), result.std.resistivity / result.value.resistivity
        assert valid.mean() >= 0.5
        assert not valid[-1]
        assert (error < 3 * spread)[valid].all()
        assert (error < np.log(2))[valid].all()


@pytest.mark.slow
def test_the_derivative_of_a_smooth_fit_includes_the_choice_of_smoothing():
    @jax.jit
    def outputs(noise):
        result = resistivity.fit(NOISY, AB2, MN2, method="smooth", layers=12, noise=noise)
        return result.value.resistivity[5], result.stats["smoothing"], result.std.resistivity[5]

    slopes = jax.jit(jax.jacfwd(outputs))
    # The misfit is held at the noise, and then at a little above the least that can be had.
    for noise in (0.06, 0.02):
        change = np.subtract(outputs(noise * (1 + 1e-4)), outputs(noise * (1 - 1e-4)))
        np.testing.assert_allclose(slopes(noise), change / (2e-4 * noise), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("below", [3.0, 30.0, 300.0, 3000.0])
def test_stripping_the_images_gives_a_blurred_step(below):
    data = images.apparent(AB2, MN2, [100, below], 5.0)
    result = resistivity.invert(data, AB2, MN2, noise=0.01)
    found = result.value.at([0.5, 100]).resistivity
    np.testing.assert_allclose(np.log(found / np.array([100, below])), 0, atol=0.25)
    assert result.valid[0]
    assert not result.valid[int(512 * 2 / 3) + 1 :].any()
    assert misfit(result.value, data) < 0.02


@pytest.mark.slow
def test_the_pekeris_form_agrees_with_the_lattice():
    lattice, pekeris = (
        resistivity.invert(NOISY, AB2, MN2, method=m) for m in ("lattice", "pekeris")
    )
    np.testing.assert_allclose(pekeris.value.resistivity, lattice.value.resistivity, 1e-8)


@pytest.mark.slow
def test_a_batch_in_float32_is_padded_and_isolates_failures():
    two = images.apparent(AB2, MN2, [100, 20], 5.0)
    data = np.stack([two, EXACT, -EXACT]).astype(np.float32)
    result = jax.vmap(lambda apparent: resistivity.fit(apparent, AB2, MN2))(data)
    assert result.value.resistivity.dtype == np.float32
    assert result.status.tolist() == [Status.OK, Status.OK, Status.NOT_PHYSICAL]
    assert result.stats["layers"][:2].tolist() == [2, 4]
    np.testing.assert_allclose(result.value.thickness[0], [5, 0, 0, 0, 0], 1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layers": 0}, "layers"),
        ({"noise": 0}, "noise"),
        ({"method": "blocky"}, "method"),
        ({"smoothing": 1}, "smoothing needs"),
        ({"resistivity_bounds": (10, 1)}, "resistivity_bounds must be in the order"),
        ({"layers": 3, "start": TRUTH}, "start has 4"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        resistivity.fit(EXACT, AB2, MN2, **options)
