"""Schur, Levinson and the integral equations find the lattice's coefficients."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from jaxinv import InversionWarning, Status
from jaxinv.core import integral, lattice, levinson, schur
from tests.oracles import goupillaud

R = np.random.default_rng(0).uniform(-0.3, 0.3, 31)


def by_spectrum(response, **options):
    return schur.strip(np.fft.rfft(response, 32), samples=len(R), **options)


ROUTES = {
    "schur": by_spectrum,
    "levinson": levinson.strip,
    "marchenko": functools.partial(integral.strip, equation="marchenko"),
    "gelfand_levitan": functools.partial(integral.strip, equation="gelfand_levitan"),
    "krein": functools.partial(integral.strip, equation="krein"),
}


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_route_agrees_with_the_lattice_and_fails_alike(route, free_surface):
    responses = np.tile(goupillaud.response(R, free_surface=free_surface), (3, 1))
    responses[1, 20], responses[2, 10] = 3.0, np.nan
    with pytest.warns(InversionWarning):
        result = ROUTES[route](responses, free_surface=free_surface)
    with pytest.warns(InversionWarning):
        expected = lattice.strip(responses, free_surface=free_surface)
    np.testing.assert_allclose(result.value[0], R, rtol=0, atol=1e-11)
    assert result.status.tolist() == [Status.OK, Status.BREAKDOWN, Status.NON_FINITE]
    kept = 2 if route == "schur" else 3  # a NaN fills a whole spectrum
    np.testing.assert_array_equal(result.valid[:kept], expected.valid[:kept])
    np.testing.assert_allclose(result.value[:kept], expected.value[:kept], rtol=0, atol=1e-11)
    assert np.isfinite(result.value).all()


@pytest.mark.parametrize("free_surface", [False, True])
def test_deconvolution_needs_the_whole_record(free_surface):
    whole = goupillaud.response(R, free_surface=free_surface, samples=400)
    records = np.stack([whole, whole * (np.arange(400) < len(R))]) * 0.9 ** np.arange(400)
    options = {"radius": 0.9, "method": "deconvolution", "free_surface": free_surface}
    with pytest.warns(InversionWarning, match="BREAKDOWN in 1 of 2"):
        result = schur.strip(np.fft.rfft(records), samples=len(R), **options)
    np.testing.assert_allclose(result.value[0], R, rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.value, result.valid * R[None], rtol=0, atol=1e-8)


def test_deconvolution_of_a_closed_form_spectrum():
    echo = -0.4 * np.exp(-1j * np.linspace(0, np.pi, 129)) ** 5
    result = schur.strip((0.3 + echo) / (1 + 0.3 * echo), samples=8, method="deconvolution")
    np.testing.assert_allclose(result.value, [0.3, 0, 0, 0, 0, -0.4, 0, 0], atol=1e-14)


def test_prediction_filter_finds_an_autoregression():
    taps = np.array([1, -0.9, 0.5, -0.1])
    wavelet = scipy.signal.lfilter([2.0], taps, scipy.signal.unit_impulse(400))
    result = levinson.prediction_filter(np.correlate(wavelet, wavelet, "full")[399:405])
    np.testing.assert_allclose(result.value, [*taps, 0, 0], atol=1e-13)
    np.testing.assert_allclose(result.stats["variance"][3:], 4)
    np.testing.assert_allclose(result.stats["reflection"][3:], [0.1, 0, 0], atol=1e-13)


def test_toeplitz_solve():
    column = 0.8 ** np.arange(20) * np.cos(np.arange(20))
    right = np.random.default_rng(1).standard_normal((3, 20))
    expected = np.linalg.solve(scipy.linalg.toeplitz(column), right.T).T
    np.testing.assert_allclose(levinson.solve(column, right).value, expected, atol=1e-12)
    with pytest.warns(InversionWarning, match="BREAKDOWN"):
        assert not levinson.solve(column[::-1], right).valid.any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: schur.strip(np.zeros(3), samples=5), "determines only 4"),
        (lambda: schur.strip(np.zeros(3), samples=2, radius=2), "radius must be"),
        (lambda: levinson.solve([1.0, 0], [1.0]), "right has 1"),
        (lambda: integral.strip([0.1], equation="born"), "equation must be"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
