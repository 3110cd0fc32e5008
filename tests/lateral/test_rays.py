"""`speed` and `oblique`, which follow bending wavefronts."""

import numpy as np
import pytest

from jaxinv.acoustic import normal
from jaxinv.acoustic._medium import Medium
from jaxinv.acoustic.oblique import forward as layered_forward
from jaxinv.core.result import InversionWarning
from jaxinv.lateral import _front, oblique, speed
from tests.lateral.media import DT, WAVELET, beds, cells, error, lens, record, uniform
from tests.oracles.pseudospectral import plane_wave

TRACES, DX, SAMPLES, LAYERS = 28, 7.0, 60, 52
FAST = lens(0.1, (98, 26), (26, 5.5), dip=0.1)
DENSE = lens(0.1, (90, 30), (26, 5.5), dip=-0.1)
SLOWNESS = [0.0, 0.5]
UNITS = {"dx": DX, "dt": DT, "top_speed": 1.0, "periodic": True}
LAYERED_SPEED, LAYERED_DENSITY = beds((14, 0.2), (36, -0.1)), beds((14, -0.1), (36, 0.3))
MID_LAYER = [3, 25, 49]


def truth(field):
    return cells(field, TRACES, DX, LAYERS)


def two_angles(density, speed):
    return np.stack([record(density, speed, TRACES, DX, SAMPLES, p) for p in SLOWNESS])


def flat(density, speed, slowness=0.0):
    return np.tile(record(density, speed, 1, DX, SAMPLES, slowness), (TRACES, 1))


@pytest.mark.parametrize("strength", [0.1, -0.1])
def test_a_smooth_speed_anomaly(strength):
    body = lens(strength, (98, 26), (26, 5.5), dip=0.1)
    found = speed.invert(record(uniform, body, TRACES, DX, SAMPLES), layers=LAYERS, **UNITS)
    assert found.valid.all()
    assert error(found.value, truth(body)) < 0.1


def test_speed_of_a_layered_medium():
    found = speed.invert(flat(uniform, LAYERED_SPEED), layers=LAYERS, **UNITS)
    np.testing.assert_allclose(
        found.value[:, MID_LAYER], truth(LAYERED_SPEED)[:, MID_LAYER], rtol=2e-3
    )
    exact = np.cumsum(1 / truth(LAYERED_SPEED), axis=1) - 0.5 / truth(LAYERED_SPEED)
    np.testing.assert_allclose(found.stats["time"], exact, atol=0.3)


def test_rays_in_a_parabolic_guide_close_in_as_a_cosine():
    across = np.linspace(-1, 1, 201)[:, None] * np.ones(200)
    guide = -np.log(1 - np.sin(np.pi * across / 2) ** 2 / 50) / 2
    apart = _front.before_caustic(guide, 0.0, 2.0, 10.0)
    focus = 200 * np.sqrt(50) * 2 / np.pi  # near the axis, 1/c² = 1 − (x/focus)²
    assert 10 * np.argmin(apart) == pytest.approx(focus * np.arccos(0.2), rel=0.05)


@pytest.mark.slow
def test_a_caustic_ends_valid():
    slow = lens(-0.35, (144, 30), (20, 8))
    with pytest.warns(InversionWarning, match="CAUSTIC"):
        found = speed.invert(record(uniform, slow, 48, 6.0, 128), **UNITS | {"dx": 6.0})
    depth = found.valid[0].sum()
    assert 45 < depth < 100
    assert error(found.value[:, :30], cells(slow, 48, 6.0, 30)) < 0.25
    assert np.isfinite(found.value).all()


def test_a_record_that_ends_above_the_layers_asked_for():
    traces = flat(uniform, beds((14, -0.5)))
    with pytest.warns(InversionWarning, match="RECORD_TOO_SHORT"):
        found = speed.invert(traces, layers=LAYERS, **UNITS)
    assert found.valid[0].sum() == pytest.approx(14 + (SAMPLES - 14) * np.exp(-0.5), abs=1.5)


def test_speed_and_density_from_two_angles():
    found = oblique.invert(two_angles(DENSE, FAST), SLOWNESS, top_density=1, layers=LAYERS, **UNITS)
    assert found.valid.all()
    assert error(found.value.speed, truth(FAST)) < 0.15
    assert error(found.value.density, truth(DENSE)) < 0.15


def test_two_angles_on_a_layered_medium_in_si_units():
    traces = np.stack([flat(LAYERED_DENSITY, LAYERED_SPEED, p) for p in SLOWNESS])
    units = {"dx": 14.0, "dt": 0.002, "top_speed": 2000.0, "top_density": 2200.0, "periodic": True}
    found = oblique.invert(traces, np.divide(SLOWNESS, 2000), layers=LAYERS, **units).value
    pairs = [(found.speed / 2000, LAYERED_SPEED), (found.density / 2200, LAYERED_DENSITY)]
    for value, field in pairs:
        np.testing.assert_allclose(value[:, MID_LAYER], truth(field)[:, MID_LAYER], rtol=0.01)


def test_a_turning_point_clears_valid():
    gradient = Medium(np.array([12.0] + [1.0] * 39), np.linspace(1, 3, 41), np.ones(41))
    traces = layered_forward(gradient, SLOWNESS, dt=DT, samples=SAMPLES, wavelet=WAVELET)
    traces = np.repeat(np.asarray(traces)[:, None], TRACES, axis=1)  # c·p = 1 at a depth of 31
    with pytest.warns(InversionWarning, match="TURNING_POINT"):
        found = oblique.invert(traces, SLOWNESS, top_density=1, layers=LAYERS, **UNITS)
    assert not found.valid.any()
    assert np.isfinite(found.value.speed).all()


def test_impedance_without_a_speed_is_the_1d_answer():
    traces = record(DENSE, FAST, TRACES, DX, SAMPLES)
    found = oblique.impedance(traces, top_density=2.0, **UNITS)
    assert found.status.shape == ()
    np.testing.assert_allclose(found.value, normal.invert(traces, top=2.0).value, rtol=1e-10)


@pytest.mark.slow
def test_impedance_along_traced_rays():
    traces = record(DENSE, FAST, TRACES, DX, SAMPLES)
    found = oblique.impedance(traces, top_density=1, speed=truth(FAST), **UNITS)
    x, depth = (np.asarray(found.stats[name])[found.valid] for name in ("x", "depth"))
    assert found.valid[:, :48].all()
    assert np.abs(found.stats["x"] - DX * np.arange(TRACES)[:, None]).max() > 0.5
    assert error(found.value[found.valid], DENSE(x, depth) * FAST(x, depth)) < 0.08


@pytest.mark.parametrize("slowness", [[0.3, -0.3], [0.0, 1.0], [0.0, 0.2, 0.4]])
def test_bad_slownesses_are_named(slowness):
    with pytest.raises(ValueError, match="slowness"):
        oblique.invert(np.zeros((2, 4, 8)), slowness, top_density=1, **UNITS)


@pytest.mark.slow
def test_defaults_on_a_noisy_open_line_in_float32():
    body = lens(0.1, (150, 26), (26, 5.5), dip=0.1)
    traces = record(uniform, body, 48, DX, SAMPLES)[10:38]
    traces = traces + 0.01 * np.abs(traces).max() * np.random.default_rng(0).normal(
        size=traces.shape
    )
    found = speed.invert(traces.astype(np.float32), dx=DX, dt=DT, top_speed=1.0)
    assert found.ok
    assert found.value.dtype == np.float32
    assert error(found.value[:, :LAYERS], cells(body, 48, DX, LAYERS)[10:38]) < 0.25


@pytest.mark.slow
def test_speed_converges_at_second_order():
    def swell(x, z):
        return 1 + 0.1 * np.exp(-(((z - 24) / 5) ** 2) / 2) * (1 + np.cos(2 * np.pi * x / 192))

    errors = []
    for finer in (1, 2):
        dx, dz, count = 8 / finer, 1 / finer, 24 * finer
        x = dx * np.arange(count)
        traces = plane_wave(uniform, swell, [x], dt=2 * dz, samples=44 * finer, width=2.4 * dz)
        found = speed.invert(traces, **UNITS | {"dx": dx, "dt": 2 * dz})
        errors.append(error(found.value, cells(swell, count, dx, 44 * finer, dz)))
    assert errors[0] / errors[1] > 3
