"""Normal incidence against time stepping."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import j1

from jaxinv import InversionWarning, Status
from jaxinv.acoustic import normal
from jaxinv.core import wavelets
from tests.oracles import goupillaud

TOP = 1.5e6
IMPEDANCE = np.repeat([TOP, 4e6, 9e6, 3e6, 6e6], 20)
R = goupillaud.reflectivity(IMPEDANCE, TOP)
RESPONSE = goupillaud.response(R)
MID_LAYER = slice(10, None, 20)
DRAWS = np.random.default_rng(0).standard_normal((400, 30))


@pytest.mark.parametrize("free_surface", [False, True])
def test_forward_and_invert(free_surface):
    r = goupillaud.reflectivity(IMPEDANCE, 1e6)
    trace = goupillaud.response(r, free_surface=free_surface)
    options = {"top": 1e6, "free_surface": free_surface}
    np.testing.assert_allclose(normal.forward(IMPEDANCE, **options), trace, atol=1e-14)
    np.testing.assert_allclose(normal.invert(trace, **options).value, IMPEDANCE, rtol=1e-11)


def test_primaries_are_the_convolved_reflectivity():
    trace = normal.forward(IMPEDANCE, wavelet=[0.2, 1, -0.5], multiples=False)
    np.testing.assert_allclose(trace, np.convolve(R, [0.2, 1, -0.5], "same"), atol=1e-15)


def test_a_smooth_profile_converges_at_second_order():
    # With a constant gradient g of log Z, the response is J₁(gt)/t.
    errors = []
    for samples in (16, 32):
        time = (np.arange(samples) + 0.5) / samples
        result = normal.invert(j1(time) / time / samples, top=1.0)
        errors.append(abs(np.log(result.value[-1]) - 1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def padded(wavelet):
    return np.pad(wavelet, (21 - len(wavelet)) // 2)


def test_a_known_wavelet_is_removed():
    full_band, low_pass = padded([0.2, 1.0, -0.4]), wavelets.gaussian(1.8, dt=1, samples=21)
    longer = goupillaud.response(R, samples=130)  # late echoes leak into the record's end
    traces = [np.convolve(RESPONSE, full_band, "same"), np.convolve(longer, low_pass, "same")[:100]]
    result = normal.invert(traces, top=TOP, wavelet=[full_band, low_pass], noise=[0, 1e-5])
    np.testing.assert_allclose(result.value[0], IMPEDANCE, rtol=1e-10)
    np.testing.assert_allclose(result.value[1, MID_LAYER], IMPEDANCE[MID_LAYER], rtol=0.1)
    assert result.valid[:, :90].all()


def test_a_wavelet_without_low_frequencies_is_not_trusted_at_depth():
    ricker = wavelets.ricker(0.16, dt=1, samples=21)
    noise = 0.01 * np.random.default_rng(1).standard_normal((2, 100))
    traces = np.convolve(RESPONSE, ricker, "same") + noise
    result = normal.invert(traces, top=TOP, wavelet=[ricker] * 2, noise=[0.01] * 2)
    assert not result.valid[:, 50:].any()
    assert np.isfinite(result.value).all()


def test_std_matches_monte_carlo():
    result = normal.invert(RESPONSE[15:45] + 1e-3 * DRAWS, top=TOP, noise=1e-3)
    np.testing.assert_allclose(result.std.mean(0), result.value.std(0), rtol=0.12)


def test_failures_keep_the_last_good_impedance():
    trace = RESPONSE.copy()
    trace[50] = np.inf
    with pytest.warns(InversionWarning, match="NON_FINITE"):
        result = normal.invert(trace, top=TOP, free_surface=False)
    np.testing.assert_allclose(result.value, np.r_[IMPEDANCE[:50], [9e6] * 50])
    traced = jax.jit(normal.invert)(RESPONSE[:8], top=-1.0)
    assert traced.status == Status.NOT_PHYSICAL
    assert not traced.valid.any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: normal.forward([1.0, -2.0]), r"impedance\[1\] is -2"),
        (lambda: normal.invert([0.1], top=0), "top must be positive"),
        (lambda: normal.invert([0.1], top=[1, 2]), "top has shape"),
        (lambda: normal.invert([0.1], top=1, wavelet=[1, 1]), "odd length"),
        (lambda: normal.invert([0.1], top=1, wavelet=[0.0]), "wavelet's peak"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_trend_that_the_wavelet_cannot_see_is_not_trusted():
    truth = TOP * np.exp(np.interp(np.arange(100), [12, 50, 51, 99], [0, 0.2, 0.45, 0.6]))
    ricker = wavelets.ricker(0.16, dt=1, samples=21)
    clean = np.convolve(goupillaud.response(goupillaud.reflectivity(truth)), ricker, "same")
    noise = 0.05 * clean.std()
    traces = clean + noise * np.random.default_rng(2).standard_normal((2, 100))
    result = normal.invert(traces, top=TOP, wavelet=[ricker] * 2, noise=[noise] * 2)
    wrong = np.abs(np.log(result.value / truth[None])) > 0.15
    assert wrong.mean() > 0.3
    assert result.valid[:, :12].all()
    assert not (wrong & result.valid).any()


@pytest.mark.slow
def test_declared_doubts_match_monte_carlo():
    strength, top = np.exp(np.random.default_rng(3).normal(0, [[0.02], [0.01]], (2, 400)))
    noise = lfilter([np.sqrt(1 - np.exp(-1))], [1, -np.exp(-0.5)], np.hstack([DRAWS[::-1], DRAWS]))
    doubts = {"wavelet_std": 0.02, "top_std": 0.01, "noise_correlation": 2.0}
    traces = strength[:, None] * RESPONSE[15:45] + 1e-3 * noise[:, 30:]
    result = normal.invert(traces, top=TOP * top, noise=1e-3, **doubts)
    np.testing.assert_allclose(result.std.mean(0), result.value.std(0), rtol=0.2)


@pytest.mark.slow
def test_std_has_a_derivative():
    def std(scale, noise):
        return normal.invert(scale * RESPONSE, top=TOP, noise=noise).std[-1] / TOP

    by_scale, by_noise = jax.jit(jax.grad(std, (0, 1)))(0.9, 1e-3)
    np.testing.assert_allclose(by_noise, std(0.9, 1e-3) / 1e-3)
    np.testing.assert_allclose(by_scale, (std(0.9001, 1e-3) - std(0.8999, 1e-3)) / 2e-4, rtol=1e-5)
