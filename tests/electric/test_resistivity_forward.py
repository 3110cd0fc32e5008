import jax
import numpy as np
import pytest

from jaxinv.electric import resistivity
from jaxinv.electric.resistivity import Medium
from tests.oracles import images

AB2 = np.geomspace(0.1, 1e4, 16)
EARTH = Medium([2.0], [100.0, 10.0])


@pytest.mark.parametrize("below", [1.0, 30.0, 300.0, 1e4])
@pytest.mark.parametrize("ratio", [0.9, 1 / 3, 1e-3], ids=["wide", "wenner", "schlumberger"])
def test_two_layers_match_the_image_series(below, ratio):
    found = resistivity.forward(Medium([2.0], [100.0, below]), AB2, ratio * AB2)
    np.testing.assert_allclose(found, images.apparent(AB2, ratio * AB2, [100, below], 2.0), 1e-7)


def test_many_layers_match_the_image_series():
    found = resistivity.forward(Medium([1.0, 0.0, 3.0], [50.0, 9.0, 300.0, 20.0]), AB2, AB2 / 5)
    expected = images.apparent(AB2, AB2 / 5, [50, 300, 300, 300, 20], 1.0)
    np.testing.assert_allclose(found, expected, 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_zero_mn_is_the_ideal_schlumberger_array(dtype, tolerance):
    order = np.arange(1, 400)
    terms = (-9 / 11) ** order / (1 + (4 * order / AB2[:, None]) ** 2) ** 1.5
    found = resistivity.forward(jax.tree.map(lambda x: x.astype(dtype), EARTH), AB2, 0)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, 100 * (1 + 2 * terms.sum(axis=1)), tolerance)


def test_a_half_space_shows_its_own_resistivity():
    assert resistivity.forward(Medium([], [70]), 10, 1) == 70


def test_any_four_electrodes():
    """Dipole-dipole, pole-dipole, pole-pole and a square."""
    far = [np.inf, np.inf]
    a = [[0, 0]] * 4
    b = [[-2, 0], far, far, [0, 5]]
    m = [[6, 0], [6, 0], [3, 4], [5, 0]]
    n = [[8, 0], [8, 0], far, [5, 5]]
    pairs = [
        ([6, 8, 8, 10], [1, -1, -1, 1]),
        ([6, 8], [1, -1]),
        ([5], [1]),
        ([5, 50**0.5], [2, -2]),
    ]
    expected = [images.potential(r, [100, 10], 2.0) @ s / (s @ (1 / np.array(r))) for r, s in pairs]
    np.testing.assert_allclose(resistivity.forward_electrodes(EARTH, a, b, m, n), expected, 1e-7)


def test_head_around_a_well_follows_from_the_same_equations():
    """A bed of conductivity K on a tight floor obeys Thiem's law, with transmissivity Kh."""
    conductivity, thickness, rate, near, far = 1e-4, 10.0, 0.02, 100.0, 300.0
    aquifer = Medium([thickness], [1 / conductivity, 1e7 / conductivity])
    apparent = resistivity.forward_electrodes(aquifer, 0, np.inf, near, far)
    drop = rate * apparent * (1 / near - 1 / far) / (2 * np.pi)
    thiem = rate * np.log(far / near) / (2 * np.pi * conductivity * thickness)
    np.testing.assert_allclose(drop, thiem, 1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: resistivity.forward(EARTH, [1, 2], [0.5, 2]), "mn2 must be less than ab2"),
        (lambda: resistivity.forward(EARTH, [1, 2], [0.1] * 3), "mn2 has shape"),
        (lambda: resistivity.forward(Medium([1], [1, -1]), 1, 0), "medium.resistivity"),
        (lambda: resistivity.forward_electrodes(EARTH, 0, 3, 0, 2), "distance"),
        (lambda: resistivity.forward_electrodes(EARTH, 0, 3, 2, 2), "equipotentials"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
