import jax
import numpy as np
import pytest
import scipy.stats

from jaxinv import io
from jaxinv.acoustic import random, well
from tests.acoustic.test_well import WELLS

KEYS = jax.random.split(jax.random.key(0), 1000)


def half_steps(**options):
    profiles = jax.vmap(lambda key: random.impedance(key, 257, **options))(KEYS)
    return np.diff(np.log(profiles)) / 2


def statistics(r):
    correlation = (r[..., 1:] * r[..., :-1]).mean(-1) / (r**2).mean(-1)
    return np.array([r.std(-1), correlation, scipy.stats.kurtosis(r, -1, fisher=False)])


def test_draws_have_the_statistics_asked_for():
    r = half_steps(contrast=0.05, blueness=1.2, kurtosis=5.0)
    assert r.std() == pytest.approx(0.05, rel=0.02)
    assert scipy.stats.kurtosis(r, None, fisher=False) == pytest.approx(5, rel=0.1)
    power = (np.abs(np.fft.rfft(r)) ** 2).mean(0)
    slope = np.polyfit(np.log(np.arange(30, 120)), np.log(power[30:120]), 1)[0]
    assert slope == pytest.approx(1.2, abs=0.1)


def test_a_key_fixes_the_draw():
    first, again, other = (random.impedance(KEYS[i], 20) for i in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    with pytest.raises(ValueError, match="kurtosis must be at least 3"):
        random.impedance(KEYS[0], 20, kurtosis=2)


def test_the_default_is_typical_of_real_wells(data_dir):
    logs = [io.read_las(data_dir / "las" / name) for name in WELLS]
    layers = [well.to_layers(log.depth, log.vp, log.density, dt=0.002) for log in logs]
    real = np.array([statistics(np.diff(np.log(np.asarray(x.impedance))) / 2) for x in layers])
    typical = np.median(statistics(half_steps()), axis=1)
    assert (real.min(0) < typical).all()
    assert (typical < real.max(0)).all()
