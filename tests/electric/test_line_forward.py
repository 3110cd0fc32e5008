import numpy as np
import pytest

from jaxinv.electric import line
from tests.oracles import telegraph

FREQUENCY = np.geomspace(1e3, 2e10, 40)
RLGC = ([0.05, 0.3], [3.0, 40.0], [2e-7, 5e-7], [0.02, 1e-4], [2e-10, 6e-11])
DELAY, IMPEDANCE = [2e-10, 1e-10], [30.0, 80.0]


def test_rlgc_sections_match_scikit_rf():
    found = line.forward(line.Medium.from_rlgc(*RLGC), FREQUENCY, z0=75)
    np.testing.assert_allclose(found, telegraph.rlgc(FREQUENCY, *RLGC, z0=75), atol=1e-9)


def test_skin_and_dielectric_loss_match_scikit_rf():
    found = line.forward(line.Medium(DELAY, IMPEDANCE, skin=0.004, loss_tangent=0.02), FREQUENCY)
    expected = telegraph.board(FREQUENCY, DELAY, IMPEDANCE, 0.004, 0.02)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_dispersion_lengthens_the_delay():
    found = line.forward(line.Medium(DELAY, [50, 50], dispersion=1e-4), FREQUENCY)[:, 1, 0]
    delay = sum(DELAY) * (1 + 1e-4 * (FREQUENCY / 1e9) ** 2)
    np.testing.assert_allclose(found, np.exp(-2j * np.pi * FREQUENCY * delay), atol=1e-12)


@pytest.mark.parametrize("load", [0, 20 - 30j, np.inf])
def test_a_load_gives_the_reflection_whatever_the_far_reference(load):
    found = line.forward(line.Medium(DELAY, IMPEDANCE), FREQUENCY, z0=[50, 10], load=load)
    expected = telegraph.reflection(FREQUENCY, DELAY, IMPEDANCE, 1e18 if load == np.inf else load)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_at_dc_a_line_is_its_resistance():
    medium = line.Medium.from_rlgc([1.0, 1.0], [30, 70], 2e-7, 0, 1e-10)
    np.testing.assert_allclose(line.forward(medium, 0 * FREQUENCY), 0.5, atol=1e-9)


def test_time_and_distance_are_to_the_middle_of_each_section():
    medium = line.Medium(DELAY, IMPEDANCE)
    np.testing.assert_allclose(medium.time, [2e-10, 5e-10])
    np.testing.assert_allclose(medium.distance([1e8, 2e8]), [0.01, 0.03])


@pytest.mark.parametrize(
    ("medium", "cause"),
    [
        (line.Medium(DELAY, [30, 0]), "medium.impedance"),
        (line.Medium([1, 1, 1], IMPEDANCE), "medium.delay"),
        (line.Medium(DELAY, IMPEDANCE, skin=np.nan), "medium.skin"),
    ],
)
def test_bad_media_are_named(medium, cause):
    with pytest.raises(ValueError, match=cause):
        line.forward(medium, FREQUENCY)
