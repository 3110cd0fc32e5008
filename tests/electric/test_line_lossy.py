import jax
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


SWEEP = np.arange(1, 65) * 5e7


def noisy_board(rng, noise):
    """Four stretches of a 1 ns line, whose steps lie anywhere; and its S11 and S21."""
    edges = np.append(np.arange(3) / 4 + rng.uniform(0.15, 0.35, 3), 1) * 1e-9
    impedance = 50 * np.exp(0.2 * rng.standard_normal(4))
    s = telegraph.board(SWEEP, np.diff(edges, prepend=0), impedance, 0.002, 0.01)[:, :, 0]
    return edges, impedance, s + noise * rng.standard_normal((64, 2, 2)) @ [1, 1j]


def fit_board(s, **options):
    known = {"sections": 24, "reference_frequency": 1e9}  # where the oracle states its values
    return line.fit(s, SWEEP, start=line.Medium([1e-9], [50.0]), **known, **options)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [2e-4, 5e-3])
def test_std_covers_the_penalty_and_steps_off_the_grid(noise):
    rng, scores = np.random.default_rng(3), []
    for _ in range(10):
        edges, impedance, s = noisy_board(rng, noise)
        result = fit_board(s, noise=noise)
        assert result.valid.mean() > 0.9
        times = result.value.delay[0] * (np.arange(24 * 20) + 0.5) / 20
        truth = np.log(np.append(impedance, 50)[np.searchsorted(edges, times)])
        error = np.log(result.value.impedance) - truth.reshape(24, 20).mean(axis=1)
        scores.extend(np.abs(error) * result.value.impedance / result.std.impedance)
        with pytest.warns(InversionWarning, match="POOR_FIT"):
            assert not fit_board(s, noise=noise / 8).valid.any()
    assert np.mean(np.array(scores) < 2) > 0.88
    assert np.mean(np.array(scores) > 3) < 0.03
    assert np.mean(np.array(scores) > 0.5) > 0.15


@pytest.mark.slow
def test_spurs_are_named_and_the_scale_of_the_sweep_is_found():
    *_, s = noisy_board(np.random.default_rng(4), 2e-3)
    options = {"noise": 2e-3, "robust": True, "wavelet_std": 0.1}
    clean, spurs = fit_board(s, **options), np.zeros(s.shape, bool)
    spurs[[7, 20, 21], [0, 1, 1]] = True
    result = fit_board(0.93 * s + 0.2j * spurs, **options)
    assert not clean.stats["outliers"].any()
    np.testing.assert_array_equal(result.stats["outliers"], spurs)
    assert np.exp(result.stats["nuisance"]["strength"]) == pytest.approx(0.93, abs=0.005)
    np.testing.assert_allclose(result.value.impedance, clean.value.impedance, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("s", [BOARD, BOARD[:, 0, 0]], ids=["matrix", "reflection"])
def test_the_derivatives_by_reciprocity_hold_for_unequal_sections(s):
    start = line.Medium(DELAY, IMPEDANCE, skin=0.004, loss_tangent=0.02, dispersion=1e-4)
    problem = line.problem(s, FREQUENCY, start=start, sections=3, z0=[50.0, 60.0])
    (survey,), medium = problem.data, problem.model(problem.start + 0.01)
    medium = medium.replace(delay=DELAY * [0.7, 1, 1.4], skin=np.array([1e-3, 3e-3, 2e-3]))
    predicted, found = jax.jit(survey.jacobian)(medium)
    if s.ndim == 1:
        load = 60 * 1.01 / 0.99
        expected = line.forward(medium, FREQUENCY, z0=[50.0, 60.0], load=load)[None]
    else:
        expected = line.forward(medium, FREQUENCY, z0=[50.0, 60.0])[:, [0, 1, 1], [0, 0, 1]].T
    np.testing.assert_allclose(predicted, expected, atol=1e-12)
    for name, slopes in vars(jax.jit(jax.jacfwd(survey.forward))(medium)).items():
        np.testing.assert_allclose(getattr(found, name), slopes, atol=1e-9 * np.abs(slopes).max())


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
