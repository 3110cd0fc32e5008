"""Damped Born inversion, on data from propagator matrices."""

import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status
from jaxinv.acoustic import born
from jaxinv.core import wavelets
from jaxinv.plot import born_image
from tests.oracles import damped

THICKNESS, SPEED, DAMPING = [400.0, 330.0], [2000.0, 2200.0, 2500.0], [2.0, 3.0, 1.0]
FREQUENCY = np.arange(10, 60.1, 0.25)
CORNERS = [10, 20, 50, 60]
BAND = np.interp(FREQUENCY, CORNERS, [0, 1, 1, 0])
FIELD = BAND * damped.scattered(THICKNESS, SPEED, DAMPING, FREQUENCY)
TOP = {"top_speed": 2000.0, "top_damping": 2.0, "corners": CORNERS}
DEPTHS = np.arange(0.0, 1000)
R1, R2 = 200 / 4200, 300 / 4700


def test_forward_matches_propagator_matrices():
    field = born.forward(born.Medium(THICKNESS, SPEED, DAMPING), FREQUENCY, corners=CORNERS)
    np.testing.assert_allclose(field, FIELD, rtol=0, atol=1e-13)


def test_born_model_errs_at_second_order_in_the_contrast():
    errors = []
    for size in (1e-3, 5e-4):
        medium = (THICKNESS, 2000 + size * np.array([0, 200, 500]), 2 + size * np.array([0, 9, -4]))
        field = born.forward(born.Medium(*medium), FREQUENCY, method="born")
        errors.append(np.abs(field - damped.scattered(*medium, FREQUENCY)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.02)


def test_trapezoid_is_the_spectrum_of_the_ormsby_wavelet():
    spectrum = wavelets.spectrum(
        wavelets.ormsby(CORNERS, dt=0.004, samples=2001), FREQUENCY, dt=0.004
    )
    np.testing.assert_allclose(born.trapezoid(FREQUENCY, CORNERS), 0.32 * spectrum, atol=5e-3)


def full_band_image(damping, step=0.05):
    frequency, corners = step * np.arange(1, round(200 / step) + 1), [0, 0, 100, 200]
    field = damped.scattered(THICKNESS, SPEED, [damping] * 3, frequency)
    field *= born.trapezoid(frequency, corners)
    top = {"top_speed": 2000.0, "top_damping": damping, "corners": corners}
    return born.invert(field, frequency, DEPTHS, **top).value


@pytest.mark.parametrize("damping", [0.0, 3.0, 8.0])
def test_steps_lie_where_the_paper_predicts_and_do_not_drift(damping):
    image = full_band_image(damping)
    second = 400 + 330 * 2000 // 2200
    assert np.abs(image.perturbation[:350]).max() < 2e-3
    np.testing.assert_allclose(image.perturbation[450:650], -4 * R1, rtol=0.01)
    np.testing.assert_allclose(image.perturbation[750:950], -4 * (R1 + R2 * (1 - R1**2)), rtol=0.01)
    assert (image.reflectivity[:550].argmax(), image.reflectivity.argmax()) == (400, second)


def test_the_quadrature_converges_at_fourth_order():
    coarse, middle, fine = (
        full_band_image(0.0, step).perturbation[550] for step in (0.1, 0.05, 0.025)
    )
    assert np.log2(abs((coarse - middle) / (middle - fine))) > 3.8


def test_reflectivity_peaks_at_the_coefficient_and_std_matches_draws():
    rng = np.random.default_rng(0)
    clean = BAND * damped.scattered(THICKNESS, SPEED, [2.0] * 3, FREQUENCY)
    draws = clean + 1e-2 * (rng.standard_normal((500, len(clean), 2)) @ [1, 1j])
    result = jax.vmap(lambda x: born.invert(x, FREQUENCY, [400.0, 700.0], noise=1e-2, **TOP))(draws)
    np.testing.assert_allclose(result.value.reflectivity.mean(0), [R1, R2], rtol=0.02)
    for name in ("perturbation", "reflectivity"):
        spread = getattr(result.value, name).std(0)
        np.testing.assert_allclose(getattr(result.std, name)[0], spread, rtol=0.1)


def test_std_allows_for_the_multiple_and_the_loss_that_the_image_neglects():
    first, second = 0.3, -0.25
    speed = 2000 * np.cumprod([1, (1 + first) / (1 - first), (1 + second) / (1 - second)])
    field = BAND * damped.scattered([300.0, speed[1] / 10], speed, [2.0] * 3, FREQUENCY)
    # The two interfaces, their first multiple, and a quiet depth above them.
    result = born.invert(field, FREQUENCY, [300.0, 500.0, 700.0, 100.0], noise=1e-6, **TOP)
    error = np.abs(result.value.reflectivity - np.array([first, second, 0, 0]))
    assert error[2] == pytest.approx(first * second**2 * (1 - first**2), rel=0.05)
    np.testing.assert_array_less(error[:3], 2 * result.std.reflectivity[:3])
    np.testing.assert_array_less(result.std.reflectivity[1:3], 3 * error[1:3])
    assert result.std.reflectivity[3] < 1e-4


@pytest.mark.slow
def test_the_image_has_the_std_of_a_doubtful_source_and_of_correlated_noise():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*2 * [np.arange(len(FIELD))]))
    errors = rng.multivariate_normal(0 * FREQUENCY, np.exp(-lags / 4), (2, 2000))
    source = np.exp(rng.standard_normal((2000, 1, 2)) @ [0.02, 1j * np.radians(2)])
    draws = source * FIELD + 1e-2 * (errors[0] + 1j * errors[1])
    doubts = {"noise": 1e-2, "noise_correlation": 4, "wavelet_std": 0.02, "phase_std": 2}
    depths = [100.0, 400.0, 406.0]
    result = jax.vmap(lambda x: born.invert(x, FREQUENCY, depths, **TOP, **doubts))(draws)
    spread = result.value.reflectivity.std(0)
    np.testing.assert_allclose(result.std.reflectivity.mean(0), spread, rtol=0.07)


def test_depths_that_the_sweep_cannot_tell_apart_are_marked():
    with pytest.warns(InversionWarning, match="RECORD_TOO_SHORT"):
        result = born.invert(FIELD, FREQUENCY, 5 * DEPTHS, **TOP)
    assert result.valid.sum() == 800
    assert len(born_image(result, truth=born.Medium(THICKNESS, SPEED, DAMPING)).axes) == 2


@pytest.mark.optimised
def test_fit_removes_the_depth_and_amplitude_errors():
    rng = np.random.default_rng(1)
    media = [(THICKNESS, SPEED, DAMPING)]
    for _ in range(5):  # strong contrasts, with multiples that outdo the second primary
        speed = 2000 * np.exp(np.cumsum([0, *rng.uniform(0.1, 0.7, 2) * rng.choice([-1, 1], 2)]))
        media.append((rng.uniform(100, 400, 2), speed, [2.0, *rng.uniform(0.5, 6, 2)]))
    fields = [BAND * damped.scattered(*medium, FREQUENCY) for medium in media]
    noisy = FIELD + 1e-3 * (rng.standard_normal((100, len(FIELD), 2)) @ [1, 1j])
    turned = noisy[1] * np.exp(0.05j)
    fields = np.array([*fields, FIELD * np.nan, 30 * noisy[0] - 29 * FIELD, *noisy, turned])
    result = jax.vmap(lambda x: born.fit(x, FREQUENCY, layers=3, noise=1e-3, **TOP))(fields)

    assert result.status[:8].tolist() == [Status.OK] * 6 + [Status.NON_FINITE, Status.POOR_FIT]
    assert result.status[-1] == Status.POOR_FIT  # though damping absorbs most of that phase
    assert result.stats["chi"][-1] < 1.25
    for index, name in enumerate(["thickness", "speed", "damping"]):
        value, std = getattr(result.value, name), getattr(result.std, name)
        assert np.isfinite(value).all()
        np.testing.assert_allclose(value[:6], [medium[index] for medium in media], rtol=1e-6)
        np.testing.assert_allclose(std[0], value[8:-1].std(0), rtol=0.25, atol=1e-9)


@pytest.mark.slow
def test_fit_allows_for_the_top_and_names_a_blunder():
    field = FIELD + 1e-3 * (np.random.default_rng(2).standard_normal((len(FIELD), 2)) @ [1, 1j])
    field[80] += 0.1
    stated = TOP | {"top_speed": 2060.0, "top_std": 0.03, "wavelet_std": 0.1, "robust": True}
    result = born.fit(field, FREQUENCY, layers=3, noise=1e-3, **stated)
    assert result.valid.all()
    assert np.flatnonzero(result.stats["outliers"]).tolist() == [80]
    assert (np.abs(result.value.speed - np.array(SPEED)) < 2 * result.std.speed).all()
    assert (result.std.speed < 0.05 * result.value.speed).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: born.forward(born.Medium([], [1.0], [-1.0]), [1.0]), "medium.damping"),
        (lambda: born.forward(born.Medium([], [1.0], [0.0]), [0.0]), "frequency must be positive"),
        (lambda: born.trapezoid([1.0], [4, 3, 2, 1]), "corners must increase"),
        (lambda: born.invert(FIELD, FREQUENCY[::-1], DEPTHS, **TOP), "increasing"),
        (lambda: born.invert(FIELD, FREQUENCY + 99, DEPTHS, **TOP), "enclose none"),
        (lambda: born.fit(FIELD, FREQUENCY, layers=200, **TOP), "too many"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
