"""The wavelet and the errors, which the stripping methods share."""

import jax
import numpy as np
import pytest
from scipy import signal

from jaxinv import Status
from jaxinv.lateral import density
from tests.lateral.media import DT, cells, error, lens, record, uniform

BODY = lens(0.3, (44, 16), (13, 3.5), dip=0.2)
TRUTH = cells(BODY, 16, 6.0, 32)
TIME = np.arange(-32, 33)
LOW_PASS = np.exp(-0.5 * (TIME / 1.5) ** 2) / (1.5 * np.sqrt(2 * np.pi))
DRAWS = np.random.default_rng(0).standard_normal((40, 16, 32))

pytestmark = pytest.mark.slow


def invert(traces, noise, wavelet=LOW_PASS, top_density=1.0, top_std=0.0):
    stated = {"noise": noise, "wavelet": wavelet, "top_density": top_density, "top_std": top_std}
    return density.invert(traces, dx=6.0, dt=DT, speed=1.0, periodic=True, **stated)


def clean():
    return record(BODY, uniform, 16, 6.0, 32)


def test_std_holds_the_scatter_and_the_bias_of_many_draws():
    noise = 0.03 * np.abs(clean()).max()
    found = [invert(clean() + noise * draw, noise) for draw in DRAWS]
    values, std = np.array([[each.value, each.std] for each in found]).swapaxes(0, 1)
    assert 0.88 < np.mean(np.abs(values - TRUTH) < 2 * std) < 0.995
    assert 0.35 < np.median(values.std(axis=0) / std.mean(axis=0)) < 1.1


def test_understated_noise_does_not_shrink_std():
    noise = 0.03 * np.abs(clean()).max()
    honest, bold = (invert(clean() + noise * DRAWS[0], noise / factor) for factor in (1, 3))
    assert np.median(bold.std / honest.std) > 0.9


def test_a_declared_top_enters_std_as_it_stands():
    exact, doubted = (invert(clean(), 1e-4, top_std=spread) for spread in (0.0, 0.03))
    added = (doubted.std**2 - exact.std**2) / exact.value**2
    np.testing.assert_allclose(added, 0.03**2, rtol=1e-6)


def test_a_ghost_in_the_wavelet_is_undone():
    def with_ghost(series):
        return signal.lfilter([0.8, 0, 0, -0.4], 1, series)

    found = invert(with_ghost(clean()), 1e-5, with_ghost(LOW_PASS))
    assert found.valid.all()
    assert error(found.value, TRUTH) < 0.12
    assert error(invert(with_ghost(clean()), 1e-5).value, TRUTH) > 0.4


def test_valid_ends_without_low_frequencies_or_under_noise():
    def band_pass(series):
        return signal.lfilter([-1, 2, -1], 1, series)

    noise = 0.05 * np.abs(band_pass(clean())).max()
    lost = invert(band_pass(clean()) + noise * DRAWS[0], noise, band_pass(LOW_PASS))
    noise = 0.2 * np.abs(clean()).max()
    drowned = invert(clean() + noise * DRAWS[0], noise)
    for found in (lost, drowned):
        assert found.valid[:, 0].all()
        assert not found.valid[:, -1].any()


def test_traced_doubts_set_the_status_and_the_gradient_is_right():
    def total(traces, top_std):
        found = invert(traces, 3e-4, top_std=top_std)
        return (found.value * DRAWS[2]).sum(), found.status

    traces, step = clean() + 3e-4 * DRAWS[0], 1e-8 * DRAWS[1]
    slope = jax.jit(jax.grad(total, has_aux=True))
    change = (total(traces + step, 0.0)[0] - total(traces - step, 0.0)[0]) / 2
    assert np.vdot(slope(traces, 0.0)[0], step) == pytest.approx(float(change), rel=1e-4)
    assert slope(traces, -1.0)[1] == Status.NOT_PHYSICAL
