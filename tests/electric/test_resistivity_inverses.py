import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status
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
