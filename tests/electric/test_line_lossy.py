import numpy as np
import pytest

from jaxinv import InversionWarning
from jaxinv.electric import line
from jaxinv.io import read_touchstone
from tests.oracles import telegraph


def bump(time):
    return np.sin(np.pi * np.clip(time, 0, 1)) ** 4


def impedance(time):
    return 50 * np.exp(0.6 * bump(time))


def strip_smooth_line(loss, top, strength=0.8):
    frequency = np.arange(0, top + 0.01, 1 / 8)
    series, shunt = strength * (loss != "shunt"), strength * (loss != "series")
    s = telegraph.smooth(
        frequency, impedance, lambda t: series * bump(t), lambda t: shunt * bump(t)
    )
    return line.invert_lossy(s, frequency, loss=loss, samples=10 * top)


def errors(result, field):
    time = np.asarray(result.value.time) / 2
    inside = abs(time - 0.5) < 0.25
    in_loss = (getattr(result.value, field) - 0.8 * bump(time))[inside]
    return np.array(
        [np.abs(result.value.impedance / impedance(time) - 1).max(), np.abs(in_loss).max()]
    )


def test_coupled_stripping_converges_at_second_order():
    coarse, fine = (errors(strip_smooth_line("series", top), "series") for top in (8, 16))
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.15)
    assert np.all(fine < [0.002, 0.005])


@pytest.mark.parametrize(("loss", "tolerance"), [("shunt", 0.005), ("heaviside", 0.05)])
def test_the_other_relations_between_r_and_g(loss, tolerance):
    assert np.all(errors(strip_smooth_line(loss, 16), "shunt") < [0.002, tolerance])


def test_loss_that_makes_the_reversed_line_oscillate_is_reported():
    with pytest.warns(InversionWarning, match="UNSTABLE"):
        assert not strip_smooth_line("series", 8, strength=10).valid.any()


def test_std_of_coupled_stripping_matches_its_errors():
    frequency, scores = np.arange(129) / 8, []
    s = telegraph.smooth(frequency, impedance, lambda t: 0.8 * bump(t), lambda t: 0)
    for errors in np.random.default_rng(0).standard_normal((20, 129, 2, 2, 2)) @ [1, 1j]:
        result = line.invert_lossy(s + 0.02 * errors, frequency, samples=160, noise=0.02).check()
        time, value, std = np.asarray(result.value.time) / 2, result.value, result.std
        in_loss = (value.series - 0.8 * bump(time)) / std.series
        scores.append([(value.impedance - impedance(time)) / std.impedance, in_loss])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=(0, 2))), 0.9, atol=0.25)


FREQUENCY = np.arange(1, 81) * 5e7
DELAY, IMPEDANCE = np.full(3, 0.25e-9), np.array([45.0, 25.0, 85.0])
BOARD = telegraph.board(FREQUENCY, DELAY, IMPEDANCE, skin=0.004, loss_tangent=0.02)


def sections(medium, middles=(0.25e-9, 0.75e-9, 1.25e-9), reach=0.1e-9):
    time = np.asarray(medium.time)
    return np.array([np.asarray(medium.impedance)[abs(time - t) < reach].mean() for t in middles])


@pytest.mark.slow
def test_the_fit_finds_impedance_and_both_losses_from_two_ports():
    result = line.fit(
        BOARD, FREQUENCY, reference_frequency=1e9, smoothing=1e-5, noise=1e-3, sections=24
    )
    np.testing.assert_allclose(sections(result.value), IMPEDANCE, 0.003)
    np.testing.assert_allclose([result.value.skin, result.value.loss_tangent], [0.004, 0.02], 0.05)
    np.testing.assert_allclose(line.forward(result.value, FREQUENCY), BOARD, atol=0.01)
    assert 0 < result.std.loss_tangent < 1e-3


@pytest.mark.slow
def test_the_echo_of_a_short_measures_the_loss():
    s11 = BOARD[:, 0, 0] - BOARD[:, 0, 1] ** 2 / (1 + BOARD[:, 1, 1])
    result = line.fit(s11, FREQUENCY, reference_frequency=1e9, skin=0.004, smoothing=1e-4)
    assert result.stats["load"] < 0.5
    assert result.value.loss_tangent == pytest.approx(0.02, rel=0.1)
    np.testing.assert_allclose(sections(result.value), IMPEDANCE, 0.03)


@pytest.mark.slow
def test_a_start_stands_in_for_the_low_frequencies():
    start = line.Medium([0.78e-9], [50.0])
    result = line.fit(
        BOARD[15:], FREQUENCY[15:], start=start, reference_frequency=1e9, smoothing=1e-4
    )
    np.testing.assert_allclose(sections(result.value), IMPEDANCE, 0.03)


def test_the_measured_sections_agree_between_the_ports(data_dir):
    sweep = read_touchstone(data_dir / "touchstone" / "P1-MSL_Stepped_140-P2.s2p")
    first, second = (
        line.fit(s[49::50, :, 0], sweep.frequency[49::50]).value
        for s in (sweep.s, sweep.s[:, ::-1, ::-1])
    )
    wide, narrow = sections(first, (0.82e-9, 1.09e-9), 0.08e-9)
    reverse = sections(second, (1.08e-9, 0.81e-9), 0.08e-9)
    np.testing.assert_allclose(reverse, [wide, narrow], 0.03)
    np.testing.assert_allclose([wide, narrow], [25, 84], 0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": line.Medium([1e-6], [50])}, "Cut the sweep"),
        ({"delay": 1e-9, "start": line.Medium([1e-9], [50])}, "give one of them"),
        ({"loss_tangent": -1}, "loss_tangent"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        line.fit(BOARD, FREQUENCY, **options)
