import numpy as np
import pytest

from jaxinv.core import wavelets

DT = 0.002
FREQUENCY = np.linspace(0, 120, 61)


def test_ricker_has_its_closed_form_spectrum():
    spectrum = DT * wavelets.spectrum(wavelets.ricker(30, dt=DT), FREQUENCY, dt=DT)
    expected = 2 / np.sqrt(np.pi) * FREQUENCY**2 / 30**3 * np.exp(-((FREQUENCY / 30) ** 2))
    np.testing.assert_allclose(spectrum, expected, atol=1e-10)


def test_gaussian_has_unit_gain_at_zero_frequency():
    spectrum = wavelets.spectrum(wavelets.gaussian(0.004, dt=DT), FREQUENCY, dt=DT)
    np.testing.assert_allclose(spectrum, np.exp(-2 * (np.pi * 0.004 * FREQUENCY) ** 2), atol=1e-8)


def test_ormsby_has_a_trapezoid_spectrum():
    corners = [10, 20, 50, 60]
    wavelet = wavelets.ormsby(corners, dt=DT, samples=4001)
    spectrum = 80 * DT * wavelets.spectrum(wavelet, FREQUENCY, dt=DT)
    assert wavelet[2000] == pytest.approx(1)
    np.testing.assert_allclose(spectrum, np.interp(FREQUENCY, corners, [0, 1, 1, 0]), atol=5e-3)


def test_convolve_keeps_time_zero_with_a_wavelet_per_trace():
    rng = np.random.default_rng(0)
    traces, taps = rng.standard_normal((2, 20)), rng.standard_normal((2, 5))
    expected = [np.convolve(*pair, "same") for pair in zip(traces, taps, strict=True)]
    np.testing.assert_allclose(wavelets.convolve(traces, taps), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: wavelets.ricker(300, dt=DT), "Nyquist"),
        (lambda: wavelets.ricker(30, dt=DT, samples=10), "samples must be odd"),
        (lambda: wavelets.ormsby([10, 5, 50, 60], dt=DT), "f1 < f2"),
        (lambda: wavelets.convolve(np.ones(5), np.ones(2)), "odd length"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
