"""`inclusion.find`, on the oracle's data."""

import jax
import numpy as np
import pytest

from experiments._lowfreq_cases import all_pairs
from jaxinv import Status, fitting
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import inclusion
from jaxinv.lowfreq.inclusion import Box
from tests.oracles.lowfreq import ball_data, box_data

PAIRS = all_pairs()
LOWER, UPPER = np.array([-0.5, -0.5, 3.5]), np.array([0.5, 0.5, 4.5])
DATA = box_data(LOWER, UPPER, *PAIRS, order=8)
NEAR, WIDE = ([-1.3, -1.3, 0.8], [2.7, 2.7, 4.8]), ([-5.1, -5.2, 0.3], [5.2, 5.1, 10.3])
DRAWS = np.random.default_rng(0).uniform(-0.05, 0.05, (9, 1225))
SCATTERED = tuple(np.random.default_rng(0).uniform(-8, 8, (2, 150, 2)))


def assert_box(found, lower, upper, atol=1e-8):
    np.testing.assert_allclose([found.value.lower, found.value.upper], [lower, upper], 0, atol)


@pytest.mark.parametrize(
    ("lower", "upper", "region"),
    [
        (LOWER, UPPER, NEAR),
        (LOWER, UPPER, WIDE),
        ([0, -2, 4], [2, 0, 6], ([-4, -4, 2], [4, 4, 8])),
        ([-1.3, 0.2, 4.6], [1.1, 2.7, 4.8], NEAR),
        ([4.6, -0.4, 0.4], [5.1, 0.7, 1.5], WIDE),
    ],
    ids=["example 1", "example 2", "example 4", "plate in a corner", "under a sensor"],
)
def test_exact_boxes(lower, upper, region):
    found = inclusion.find(box_data(lower, upper, *PAIRS, order=28), *PAIRS, Box(*region))
    assert_box(found, lower, upper)
    assert np.all(jax.tree.leaves(found.valid))


def test_other_units_and_a_distant_origin():
    shift = np.array([5e5, 4e6, 0])
    pairs = (250 * end + shift[:2] for end in PAIRS)
    found = inclusion.find(250 * DATA, *pairs, Box(*(250 * np.array(NEAR) + shift)))
    assert_box(found, 250 * LOWER + shift, 250 * UPPER + shift, atol=1e-6)


def test_noise_hides_the_sides_but_not_the_centre_or_the_volume():
    results = [inclusion.find(DATA * (1 + draw), *PAIRS, Box(*NEAR), noise=0.029) for draw in DRAWS]
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    miss = found.value.centre - [0, 0, 4]
    assert np.median(np.linalg.norm(miss, axis=1)) < 0.05
    assert np.median(np.abs(found.value.volume - 1)) < 0.008
    assert 0.5 < np.sqrt(np.mean((miss / found.stats["centre_std"]) ** 2)) < 1.5
    assert not found.valid.lower.any()


@pytest.mark.parametrize(
    ("data", "region", "noise", "status"),
    [
        (np.where(np.arange(1225) == 7, np.nan, DATA), NEAR, None, Status.NON_FINITE),
        (0 * DATA, NEAR, None, Status.UNDETERMINED),
        (DATA * (1 + DRAWS[0]), NEAR, 1e-3, Status.POOR_FIT),
        (DATA, ([1, 1, 2], [4, 4, 6]), None, Status.INFEASIBLE),
    ],
)
def test_failures_are_reported_with_finite_values(data, region, noise, status):
    with pytest.warns(InversionWarning):
        found = inclusion.find(data, *PAIRS, Box(*region), noise=noise)
    assert found.status == status
    assert not np.any(jax.tree.leaves(found.valid))
    assert np.isfinite(jax.tree.leaves(found.value)).all()


def test_a_ball_of_unknown_contrast_from_scattered_pairs():
    def find(data):
        return inclusion.find(data, *SCATTERED, Box(*NEAR), shape="ball", contrast="unknown")

    data = -0.4 * ball_data([0, 0, 4], 0.5, *SCATTERED)
    exact = find(data).value
    np.testing.assert_allclose(
        [*exact.centre, exact.radius, exact.contrast], [0, 0, 4, 0.5, -0.4], 0, 1e-8
    )
    noisy = find(data * (1 + DRAWS[0, :150]))
    assert not noisy.valid.contrast
    assert not noisy.valid.radius
    assert abs(noisy.stats["strength"] + 0.4 * np.pi / 6) < 3 * noisy.stats["strength_std"]
    assert noisy.stats["strength_std"] < 0.02 * abs(noisy.stats["strength"])


@pytest.mark.slow
def test_two_boxes_of_opposite_contrast():
    lower, upper = [[-3, 0, 2], LOWER], [[-2, 1.5, 2.5], UPPER]
    data = 2 * DATA - 0.5 * box_data(lower[0], upper[0], *PAIRS)
    found = inclusion.find(data, *PAIRS, Box(*WIDE), bodies=2, contrast="unknown")
    assert_box(found, lower, upper)
    np.testing.assert_allclose(found.value.contrast, [-0.5, 2])
    np.testing.assert_allclose(inclusion.forward(found.value, *PAIRS), data, rtol=1e-9)


@pytest.mark.slow
def test_a_float32_batch_with_a_known_contrast():
    batch = np.float32([3 * DATA, np.nan * DATA])
    found = jax.vmap(lambda data: inclusion.find(data, *PAIRS, Box(*NEAR), contrast=3))(batch)
    assert found.status.tolist() == [Status.OK, Status.NON_FINITE]
    assert found.value.lower.dtype == np.float32
    assert found.value.contrast[0] == 3
    np.testing.assert_allclose(found.value.lower[0], LOWER, atol=1e-3)


@pytest.mark.slow
def test_the_gradient_on_a_shallow_body_is_that_of_the_value():
    rng = np.random.default_rng(1)
    pairs, region = all_pairs(side=4, reach=3.0), Box([-4, -4, 0.05], [4, 4, 4])

    def faces(data):
        found = inclusion.find(data, *pairs, region, start=Box([-1, -1, 0.5], [1, 1, 1.5]))
        return jax.numpy.append(found.value.lower, found.value.upper), found.ok

    slope = jax.jit(jax.jacrev(faces, has_aux=True))
    for top in (0.25, 0.5, 0.8, 1.1, 1.5):
        data = box_data([-1.6, -1.3, top], [1.4, 1.5, top + 0.95], *pairs, order=40)
        data, direction = data * (1 + 0.01 * rng.normal(size=136)), data * rng.normal(size=136)
        jacobian, ok = slope(data)
        change = (faces(data + 1e-4 * direction)[0] - faces(data - 1e-4 * direction)[0]) / 2e-4
        assert ok
        np.testing.assert_allclose(jacobian @ direction, change, atol=1e-3 * np.abs(change).max())


@pytest.mark.slow
def test_blunders_are_named_and_a_source_may_be_in_doubt():
    def find(data):
        options = {"noise": 0.01, "wavelet_std": 0.1, "robust": True, "shape": "ball"}
        return inclusion.find(data, *SCATTERED, NEAR, **options).check()

    data = 1.1 * ball_data([0, 0, 4], 0.5, *SCATTERED) * (1 + DRAWS[0, :150] / 2.9)
    clean = find(data)
    assert not clean.stats["outliers"].any()
    assert clean.stats["volume_std"] == pytest.approx(0.1 * float(clean.value.volume), rel=0.05)
    assert abs(clean.value.radius - 0.5) < 2 * clean.std.radius
    data[[3, 70, 120]] *= [3, 0.4, -1]
    found = find(data)
    assert np.flatnonzero(found.stats["outliers"]).tolist() == [3, 70, 120]
    assert (np.abs(found.value.centre - clean.value.centre) < clean.std.centre / 2).all()


@pytest.mark.slow
def test_the_problem_is_in_the_units_of_the_user_and_takes_a_further_prior():
    data = 3 * ball_data([0, 0, 4], 0.5, *SCATTERED) * (1 + DRAWS[0, :150])
    options = {"contrast": "unknown", "start": inclusion.Ball([0.2, 0, 3.8], 0.8), "order": 4}
    posterior = inclusion.problem(data, *SCATTERED, NEAR, **options)
    np.testing.assert_allclose(posterior.model(posterior.start).centre, [0.2, 0, 3.8], atol=1e-12)
    priors = (*posterior.priors, lambda x, ball: (ball.contrast - 3) / 0.01)
    found = fitting.solve(posterior.replace(priors=priors)).check()
    assert found.value.radius == pytest.approx(0.5, rel=0.01)
    np.testing.assert_allclose(found.stats["predicted"], data, rtol=0.06)
