import numpy as np
import pytest
from scipy.signal import hilbert

from jaxinv import InversionWarning
from jaxinv.acoustic import normal
from tests.oracles import seismic


def rotated(phase):
    return (hilbert(seismic.ricker(), 512)[:33] * np.exp(1j * phase)).real


def tie(trace, impedance):
    return normal.tie_wavelet(trace, impedance, samples=33, multiples=False)


@pytest.fixture(scope="module")
def log():
    return seismic.rough_log(np.random.default_rng(0), 300)


def test_a_tie_finds_scale_phase_and_lag(log):
    wavelet = 700 * np.roll(rotated(0.8), 2)
    clean = seismic.trace(log, multiples=False, wavelet=wavelet)
    data, noise = seismic.noisy(clean, np.random.default_rng(1), level=0.1)
    result = tie(data, log)
    np.testing.assert_allclose(result.value, wavelet, atol=50)
    expected = {"scale": 700, "phase": 0.8, "lag": 2, "noise": noise, "correlation": 0.995}
    assert result.stats == pytest.approx(expected, rel=0.15)


def test_a_tie_needs_reflectors_and_finite_data(log):
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        assert np.isfinite(tie(np.ones(300), np.ones(300)).value).all()
    with pytest.warns(InversionWarning, match="NON_FINITE"):
        assert np.isfinite(tie(np.r_[np.nan, np.ones(299)], log).value).all()


@pytest.mark.parametrize("phase", [0.0, 1.0, np.pi])
def test_the_spectrum_gives_the_wavelet_of_a_stated_phase(phase):
    rng = np.random.default_rng(0)
    wavelet = 700 * rotated(phase)
    logs = [seismic.rough_log(rng, 500) for _ in range(30)]
    traces = [seismic.trace(log, multiples=False, wavelet=wavelet) for log in logs]
    estimate = normal.spectral_wavelet(traces, samples=33, phase=phase)
    assert np.linalg.norm(estimate - wavelet) < 0.1 * np.linalg.norm(wavelet)


def test_bad_arguments_are_named(log):
    for name, call in [
        ("samples", lambda: normal.spectral_wavelet(log, samples=32)),
        ("samples", lambda: normal.tie_wavelet(log, log, samples=301)),
        ("impedance", lambda: normal.tie_wavelet(log, log[1:], samples=31)),
        ("alpha", lambda: normal.tie_wavelet(log, log, samples=31, alpha="best")),
        ("traces", lambda: normal.spectral_wavelet(np.zeros(99), samples=31)),
    ]:
        with pytest.raises(ValueError, match=f"^{name} "):
            call()
