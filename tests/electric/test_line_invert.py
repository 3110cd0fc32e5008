import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status
from jaxinv.electric import line
from jaxinv.plot import line_impedance
from tests.oracles import telegraph

DELAY, IMPEDANCE = np.full(4, 0.4e-9), np.array([60.0, 25.0, 90.0, 40.0])
MIDDLES = np.array([0.4, 1.2, 2.0, 2.8]) * 1e-9
WITH_DC = np.linspace(0, 1e10, 401)


def invert(frequency=WITH_DC, load=50.0, delay=DELAY, **options):
    s11 = telegraph.reflection(frequency, delay, IMPEDANCE, load)
    return line.invert(s11, frequency, samples=320, **options)


def sections(result):
    return np.interp(MIDDLES, result.value.time, result.value.impedance)


def test_sections_behind_strong_steps_are_recovered_and_drawn():
    result, plain = invert(), invert(multiples=False)
    np.testing.assert_allclose(sections(result), IMPEDANCE, 0.015)
    assert result.valid.all()
    assert abs(sections(plain)[2] / 90 - 1) > 0.15

    (axis,) = line_impedance(result, others={"plain": plain}, speed=2e8).axes
    np.testing.assert_allclose(axis.lines[1].get_xdata(), 1e8 * result.value.time)


def test_a_step_at_the_port_keeps_the_half_of_its_pulse_before_time_zero():
    result = line.invert(np.full(401, 0.5), WITH_DC, samples=320)
    np.testing.assert_allclose(result.value.impedance[40:], 150, 0.005)


def test_a_step_appears_at_its_own_time():
    s11 = telegraph.reflection(WITH_DC, [0.505e-9], [50.0], 55.0)
    medium = line.invert(s11, WITH_DC, samples=320).value
    halfway = np.interp(np.sqrt(50 * 55), medium.impedance[76:86], medium.time[76:86])
    assert halfway == pytest.approx(1.01e-9, abs=5e-13)


@pytest.mark.parametrize(
    "frequency",
    [
        np.linspace(3e5, 1e10, 401),
        np.linspace(1.1e7, 1e10, 401),
        np.append(np.geomspace(1e5, 2e8, 60), np.linspace(2.3e8, 1e10, 341)),
    ],
    ids=["from 300 kHz", "offset", "segmented"],
)
def test_any_sweep_gives_the_profile_of_the_harmonic_one(frequency):
    np.testing.assert_allclose(invert(frequency).value.impedance, invert().value.impedance, 1e-3)


def test_a_gap_above_dc_is_bridged_if_the_line_is_short_enough():
    frequency = WITH_DC[4:]
    np.testing.assert_allclose(invert(frequency).value.impedance, invert().value.impedance, 0.01)
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        assert not invert(frequency, delay=8 * DELAY).valid.any()


@pytest.mark.parametrize(("load", "termination"), [(1e12, 1), (0.0, -1)])
def test_an_open_or_a_short_ends_the_line_without_failure(load, termination):
    impedance = [50, 60, 45, 55]
    s11 = 1.003 * telegraph.reflection(WITH_DC, DELAY, impedance, load)  # as calibrations leave it
    result = line.invert(s11, WITH_DC, samples=320)
    assert result.stats["termination"] == termination
    np.testing.assert_allclose(sections(result), impedance, 0.015)
    assert 3.1e-9 < result.value.time[result.valid.sum()] < 3.9e-9
    assert result.value.impedance[-1] == pytest.approx(50 * 30.0**termination)


def test_echoes_that_wrap_round_are_reported():
    with pytest.warns(InversionWarning, match="RECORD_TOO_SHORT"):
        invert(delay=np.array([1, 1, 1, 15.5]) * 1e-9, load=200.0)


def test_std_matches_monte_carlo_and_nan_stays_in_its_own_sweep():
    s11 = telegraph.reflection(WITH_DC, DELAY, IMPEDANCE, 50.0)
    noisy = s11 + 0.01 * np.random.default_rng(0).standard_normal((60, 401, 2)) @ [1, 1j]
    noisy[0, 7] = np.nan
    noisy = noisy.astype(np.complex64)
    result = jax.vmap(lambda s: line.invert(s, WITH_DC, oversample=1, samples=64, noise=0.01))(
        noisy
    )
    assert result.value.impedance.dtype == np.float32
    assert result.status.tolist() == [Status.NON_FINITE] + [Status.OK] * 59
    assert np.isfinite(result.value.impedance).all()
    ratio = result.stats["scatter"][1] / np.std(result.value.impedance[1:], axis=0)
    assert 0.6 < ratio.min() <= ratio.max() < 1.5


def scores(result, delay, impedance):
    """The error of each valid sample, in units of its `std`."""
    section = np.searchsorted(2 * np.cumsum(delay), result.value.time)
    error = np.log(result.value.impedance / np.asarray(impedance)[section])
    return np.abs(error * result.value.impedance / result.std.impedance)[result.valid]


@pytest.mark.parametrize(("noise", "stated"), [(1e-3, 1e-3), (0.06, 0.06), (0.02, 0.0)])
def test_std_covers_the_blur_and_any_level_of_noise(noise, stated):
    frequency, rng, found = WITH_DC + 2.5e7, np.random.default_rng(1), []
    for errors in rng.standard_normal((12, 401, 2)) @ [1, 1j]:
        delay = DELAY * rng.uniform(0.7, 1.2, 4)
        s11 = telegraph.reflection(frequency, delay, IMPEDANCE, 50.0)
        result = line.invert(s11 + noise * errors, frequency, samples=320, noise=stated)
        assert result.valid.mean() > 0.9
        found.extend(scores(result, delay, [*IMPEDANCE, 50]))
    assert 0.88 < np.mean(np.array(found) < 2) < 0.99
    assert np.mean(np.array(found) > 3) < 0.03


# 401 points, 25 MHz apart: the period is 40 ns.
@pytest.mark.parametrize("first", [3e5, 1.1e7, 2.5e7])
@pytest.mark.parametrize("load", [58.0, 120.0])
def test_a_late_echo_does_not_spoil_the_level_at_dc(first, load):
    frequency = WITH_DC + first if first > 2e7 else np.linspace(first, 1e10, 401)
    for echo in np.array([20, 25, 27.5, 29.5]) * 1e-9:
        s11 = telegraph.reflection(frequency, [echo / 2], [50.0], load)
        result = line.invert(s11, frequency)
        time, impedance = result.value.time, result.value.impedance
        assert result.valid.all()
        np.testing.assert_allclose(impedance[time < echo - 5e-10], 50, 0.005)
        np.testing.assert_allclose(impedance[-1], load, 0.01)
    # Too late for this step, yet too early to show as a precursor.
    with pytest.warns(InversionWarning, match="RECORD_TOO_SHORT"):
        line.invert(telegraph.reflection(frequency, [17e-9], [50.0], 2 * load), frequency)


@pytest.mark.parametrize(
    ("frequency", "options", "cause"),
    [
        (WITH_DC[:-1], {}, "s11 must have shape"),
        (WITH_DC[::-1], {}, "frequency must be increasing"),
        (WITH_DC + 2e10, {}, "lacks low frequencies"),
        (WITH_DC, {"window": "kaiser"}, "window"),
        (WITH_DC, {"samples": 10_000}, "samples must be at most"),
        (WITH_DC, {"z0": 0}, "z0"),
    ],
)
def test_bad_arguments_are_named(frequency, options, cause):
    with pytest.raises(ValueError, match=cause):
        line.invert(np.zeros(401), frequency, **options)
