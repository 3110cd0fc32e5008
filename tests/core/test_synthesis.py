import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import dawsn

from jaxinv.core._synthesis import synthesize

SAMPLES = 100
TIME = np.arange(SAMPLES)


def traces(spectrum, dtype=np.float64, **options):
    run = jax.jit(lambda dt: synthesize(spectrum, dt=dt, samples=SAMPLES, **options))
    return np.asarray(run(dtype(1)))


def delay(frequency, time):
    return jnp.exp(-2j * jnp.pi * frequency * time)


@pytest.mark.parametrize(
    ("dtype", "causal", "tolerance"),
    [(np.float64, False, 5e-9), (np.float64, True, 2e-9), (np.float32, False, 3e-4)],
)
def test_endless_reverberation_does_not_wrap_round(dtype, causal, tolerance):
    found = traces(lambda f: delay(f, 7) / (1 + delay(f, 7)), dtype, causal=causal)
    expected = np.where((TIME % 7 == 0) & (TIME > 0), -((-1.0) ** (TIME // 7)), 0)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_arrival_between_samples_keeps_its_area_and_its_time():
    found = traces(lambda f: delay(f, 2.3), lead=30)
    assert found.sum() == pytest.approx(1, abs=1e-8)
    assert found @ np.arange(-30, SAMPLES) == pytest.approx(2.3, abs=1e-6)


def test_phase_shift_gives_the_hilbert_transform_with_its_precursor():
    bell = np.exp(-0.5 * (np.arange(-24, 25) / 3) ** 2)
    arrivals = [1.5, 60.4, 900.0]
    found = traces(lambda f: jnp.stack([-1j * delay(f, t) for t in arrivals]), wavelet=bell)
    lag = TIME - np.array(arrivals)[:, None]
    np.testing.assert_allclose(found, 2 / np.sqrt(np.pi) * dawsn(lag / 18**0.5), atol=2e-8)
