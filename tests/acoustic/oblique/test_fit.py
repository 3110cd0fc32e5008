import functools

import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status
from jaxinv.acoustic import Medium, oblique
from jaxinv.acoustic.oblique._blocks import block
from jaxinv.acoustic.oblique._reflectivity import adjoint_response, response
from tests.acoustic.oblique import media
from tests.acoustic.oblique.media import DT, FAST_BELOW, GRADIENT
from tests.oracles import image_sources, plane_waves
from tests.oracles.plane_waves import THESIS

FIVE = np.array([0.05, 0.08, 0.11, 0.14, 0.16])
LAGS = np.arange(-24, 25)
BELL = np.exp(-0.5 * (LAGS / 1.2) ** 2) / np.sqrt(2 * np.pi * 1.2**2)
RICKER = image_sources.ricker(LAGS * DT, 30.0)
UNIFORM = Medium(THESIS[0], np.full(13, 5.0), np.full(13, 5.0))


def measure(layers, slowness=FIVE, samples=200, **options):
    return plane_waves.traces(layers, slowness, DT, samples, **options)


def fit(traces, start, slowness=FIVE, **options):
    return oblique.fit(
        traces, slowness, start, **{"dt": DT, "wavelet": BELL, "noise": 1e-4} | options
    )


def disturbed(layers, size, seed=0):
    """The top speed and density stay as they are."""
    rng = np.random.default_rng(seed)
    factors = [np.exp(size * rng.standard_normal(len(values))) for values in layers]
    factors[1][0] = factors[2][0] = 1
    return Medium(*(values * factor for values, factor in zip(layers, factors, strict=True)))


def worst(medium, layers):
    pairs = zip(jax.tree.leaves(medium), layers, strict=True)
    return max(np.abs(np.asarray(found) / true - 1).max() for found, true in pairs)


def test_clean_band_limited_data_give_every_field_without_bias():
    result = fit(measure(THESIS, wavelet=RICKER), disturbed(THESIS, 0.03), wavelet=RICKER)
    assert result.valid.all()
    assert worst(result.value, THESIS) < 1e-6


@pytest.mark.slow
def test_post_critical_data_are_fitted_too():
    layers = plane_waves.random_layers(np.random.default_rng(2), 13, 0.08, (0.04, 0.06))
    slowness = np.linspace(0, 0.99, 5) / 3
    assert slowness[-1] * layers[1].max() > 1.01
    traces = np.asarray(
        oblique.forward(Medium(*layers), slowness, dt=DT, samples=200, wavelet=RICKER)
    )
    assert (
        worst(fit(traces, disturbed(layers, 0.01), slowness, wavelet=RICKER).value, layers) < 1e-5
    )


@pytest.mark.slow
def test_8_db_from_a_uniform_start():
    clean = measure(THESIS)
    noise = np.sqrt(np.mean(clean**2, axis=1)) / 10 ** (8 / 20)
    draws = np.random.default_rng(0).standard_normal((4, *clean.shape))
    results = [fit(clean + noise[:, None] * draw, UNIFORM, noise=noise) for draw in draws]
    errors = np.array([media.errors(result.value, THESIS) for result in results])
    assert np.median(np.abs(errors), axis=0).max() < 0.02
    claimed = np.array([results[0].std.speed, results[0].std.density]) / np.array(THESIS[1:])
    assert 0.6 < np.sqrt(np.mean((errors[..., 1:] / claimed[:, 1:]) ** 2)) < 1.5
    assert results[0].stats["misfit"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_layers_below_the_record_are_not_valid():
    layers = (2.5 * THESIS[0], *THESIS[1:])
    result = fit(measure(layers), disturbed(layers, 0.005))
    # Only the most oblique wave is back from 2 km within the record.
    np.testing.assert_array_equal(result.valid, np.arange(13) < 8)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda traces: np.where(np.arange(200) == 9, np.nan, traces), Status.NON_FINITE),
        (lambda traces: traces + 1e-3 * (-1) ** np.arange(200), Status.POOR_FIT),
    ],
)
def test_failures_are_reported(change, status):
    with pytest.warns(InversionWarning, match=status.name):
        result = fit(change(measure(THESIS)), Medium(*THESIS))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.value, result.std)))


def test_too_few_steps_are_reported():
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        assert not fit(measure(THESIS), UNIFORM, max_steps=0).valid.any()


@pytest.mark.slow
def test_the_one_sweep_derivative_is_that_of_the_recursion():
    lossy = Medium(*FAST_BELOW, np.linspace(30, 90, 8))
    point = lossy, np.array([[0.1], [0.3]]), np.array([[5 - 1j, 40 - 2j]]), np.array(2.0)
    rng = np.random.default_rng(0)
    dots = jax.tree.map(lambda leaf: leaf * rng.standard_normal(leaf.shape), point)
    plain = functools.partial(response, free_surface=False)
    found, expected = (
        jax.jit(functools.partial(jax.jvp, f))(point, dots) for f in (adjoint_response, plain)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_blocking_finds_the_layers_of_a_fine_profile():
    fine = Medium(*FAST_BELOW).at(0.005 + 0.01 * np.arange(115))
    assert worst(jax.jit(block, static_argnums=1)(fine, 8), FAST_BELOW) < 1e-12


@pytest.mark.slow
def test_quality_and_an_unknown_low_pass_under_a_free_surface():
    layers = (*(values[:count] for values, count in zip(FAST_BELOW, (3, 4, 4), strict=True)),)
    quality, slowness = np.array([100.0, 40.0, 150.0, 70.0]), [0.0, 0.2, 0.3]
    traces = measure(layers, slowness, quality=quality, width=1.7, free_surface=True, period=2**15)
    start = disturbed(layers, 0.02).replace(quality=np.full(4, 200.0))
    result = fit(traces, start, slowness, wavelet=None, free_surface=True)
    assert worst(result.value, (*layers, quality)) < 2e-3
    assert result.stats["width"] == pytest.approx(1.7, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"noise": 0}, "noise"),
        ({"penalty": "sparse"}, "penalty"),
        ({"layers": 14}, "layers"),
        ({"beds": 1, "bed_std": 0.1}, "bed_std"),
        ({"prior_std": 0}, "prior_std"),
        ({"wavelet_std": -0.1}, "wavelet_std"),
        ({"start": Medium([0.0], [5.0, 5.0], [1.0, 2.0])}, "start.thickness"),
        ({"start": Medium([], [5.0], [1.0])}, "start"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        fit(**{"traces": np.zeros((5, 9)), "start": UNIFORM} | options)


@pytest.mark.slow
def test_stripped_profile_to_a_few_layers_in_float32():
    slowness = [0.0, 0.12, 0.2]
    traces = measure(FAST_BELOW, slowness, 400)
    traces = np.float32(traces + 1e-3 * np.random.default_rng(0).standard_normal(traces.shape))
    options = {"dt": DT, "noise": 1e-3}
    start = oblique.invert(
        traces, slowness, top_speed=2, top_density=2, dz=0.01, layers=110, **options
    )
    result = oblique.fit(traces, slowness, start.value, wavelet=None, layers=8, **options)
    assert result.value.speed.dtype == np.float32
    # The noise moves the weakest interface by about a sample.
    assert worst(result.value, FAST_BELOW) < 0.03


@pytest.mark.slow
def test_smooth_medium_down_to_a_turning_point():
    slowness = [0.05, 0.34]
    traces = measure(GRADIENT, slowness, 160, period=2**15, wavelet=BELL)
    depths = 0.01 * (np.arange(55) + 0.5)
    start = Medium(np.full(54, 0.01), 2 + 1.6 * depths + 0.002, np.full(55, 2.001))
    result = fit(traces, start, slowness, penalty="smooth", noise=2e-3)
    np.testing.assert_array_equal(result.value.thickness, start.thickness)
    np.testing.assert_allclose(result.value.speed[:42], 2 + 2 * depths[:42], rtol=0.02)
