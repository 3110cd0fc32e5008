"""What `invert` is told about the source and the noise, and what it owns up to."""

import jax
import numpy as np
import pytest
from scipy import signal

from experiments._trust import tools
from jaxinv import Status
from jaxinv.acoustic import oblique
from tests.acoustic.oblique import media
from tests.acoustic.oblique.media import DT, FAST_BELOW
from tests.oracles import image_sources, plane_waves

LAYERS = (FAST_BELOW[0][:3], FAST_BELOW[1][:4], FAST_BELOW[2][:4])
SLOWNESS = np.array([0.0, 0.15, 0.25])
SAMPLES, NOISE = 200, 2e-5
KNOWN = {"dt": DT, "top_speed": 2.0, "top_density": 2.0, "dz": 0.01, "layers": 48, "noise": NOISE}


def measure(**options):
    return plane_waves.traces(LAYERS, SLOWNESS, DT, SAMPLES, **options)


def invert(clean, **options):
    noisy = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    return oblique.invert(noisy, SLOWNESS, **KNOWN | options)


def errors_and_std(result):
    """Relative, at the middle of each true layer below the first."""
    cells = media.cells_at(result.value, media.middles(LAYERS))
    std = np.array([result.std.speed, result.std.density])[:, cells] / np.array(LAYERS[1:])
    return np.abs(media.errors(result.value, LAYERS))[:, 1:], std[:, 1:]


@pytest.mark.slow
def test_a_stated_low_cut_is_undone_and_a_ricker_is_not_trusted():
    sensor = signal.butter(1, 2.0, "highpass", fs=1 / DT)
    lags = np.arange(-SAMPLES, SAMPLES + 1)
    bell = np.exp(-0.5 * (lags / 1.2) ** 2) / np.sqrt(2 * np.pi * 1.2**2)
    result = invert(signal.lfilter(*sensor, measure()), wavelet=signal.lfilter(*sensor, bell))
    errors, std = errors_and_std(result)
    assert result.valid.all()
    assert errors.max() < 0.005
    assert (errors < 3 * std).all()
    assert std.max() < 0.02

    ricker = image_sources.ricker(lags * DT, 30.0)
    errors, std = errors_and_std(invert(measure(wavelet=ricker), wavelet=ricker))
    assert errors.max() > 0.05
    assert (errors < 3 * std).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("wavelet_std", 0.1), ("phase_std", 10.0), ("top_std", 0.03)]
)
def test_a_declared_doubt_widens_std_by_its_effect(name, size):
    # Traced doubts, so that one program serves all three.
    doubts = dict.fromkeys(("wavelet_std", "phase_std", "top_std"), 0.0)
    top = 2 * (1 + size * (name == "top_std"))
    clean = tools.rotated(measure(), size * (name == "phase_std"))
    clean *= 1 + size * (name == "wavelet_std")
    unaware, aware = (
        errors_and_std(_with_doubts(clean, top, given)) for given in (doubts, doubts | {name: size})
    )
    np.testing.assert_array_equal(unaware[0], aware[0])
    assert np.max(np.divide(*unaware)) > 3
    assert 0.5 < np.max(np.divide(*aware)) < 1.5


@jax.jit
def _with_doubts(clean, top, doubts):
    return invert(clean, top_speed=top, top_density=top, **doubts)


@pytest.mark.slow
def test_a_traced_doubt_that_is_negative_is_refused():
    doubts = {"wavelet_std": -0.1, "phase_std": 0.0, "top_std": 0.0}
    result = _with_doubts(measure(), 2.0, doubts)
    assert result.status == Status.NOT_PHYSICAL
    assert not result.valid.any()


@pytest.mark.slow
def test_marching_owns_up_to_interfaces_off_its_grid():
    errors, std = errors_and_std(invert(measure(), method="marching", dz=0.07, layers=8))
    assert errors.max() > 0.05
    assert (errors < 2 * std).all()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"wavelet": [0.5, 0.5]}, "wavelet"),
        ({"phase_std": -1.0}, "phase_std"),
        ({"top_std": [0.1, 0.1]}, "top_std"),
        ({"noise": None, "noise_correlation": 2.0}, "noise_correlation"),
    ],
)
def test_bad_doubts_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        invert(np.zeros((3, 9)), **options)
