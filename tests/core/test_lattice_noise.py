"""The lattice's error estimates, against Monte Carlo."""

import jax
import numpy as np
import pytest

from jaxinv import Status
from jaxinv.core import lattice
from tests.oracles import goupillaud

RNG = np.random.default_rng(0)
R = RNG.uniform(-0.4, 0.4, 32)
DRAWS = RNG.standard_normal((2000, len(R)))

pytestmark = pytest.mark.usefixtures("cpu_path")


@pytest.mark.parametrize("options", [{}, {"free_surface": True, "probe": [2.0, -1.0, 0.5]}])
def test_std_matches_monte_carlo(options):
    response = goupillaud.response(R, **options)
    result = lattice.strip(response + 1e-6 * DRAWS, noise=1e-6, **options)
    np.testing.assert_allclose(result.std[0], result.value.std(0), rtol=0.08)
    log_impedance = 2 * np.arctanh(result.value).cumsum(1)
    np.testing.assert_allclose(result.stats["cumulative_std"][0], log_impedance.std(0), rtol=0.08)


@pytest.mark.parametrize("noise", [1e-3, 1e-2])
def test_std_holds_wherever_valid(noise):
    noisy = goupillaud.response(R) + noise * DRAWS
    result = jax.jit(lattice.strip)(noisy, noise=noise)
    valid = np.asarray(result.valid)
    assert 0.3 < valid.mean() <= 1
    covered = (np.abs(result.value - R[None]) < 2 * result.std)[valid]
    assert 0.93 < covered.mean() < 0.97


def test_heavy_noise_ends_valid_but_is_no_failure():
    result = lattice.strip(np.tile(goupillaud.response(R), (2000, 1)), noise=0.05)
    assert result.ok.all()
    assert 3 < result.valid[0].sum() < 25


def test_traced_negative_noise_sets_the_status():
    result = jax.jit(lattice.strip)(0.01 * DRAWS, noise=np.linspace(-1, 1, 2000))
    assert set(result.status[:1000].tolist()) == {Status.NOT_PHYSICAL}
    assert result.ok[1000:].all()


def test_condition_bounds_the_error():
    bound = lattice.condition(R)
    np.testing.assert_allclose(bound, np.cumprod((1 + np.abs(R)) / (1 - np.abs(R))))
    stripped = lattice.strip(goupillaud.response(R) + 1e-9 * np.sign(DRAWS), noise=1e-9).value
    assert (np.abs(stripped - R[None]).max(0) <= 2e-9 * bound).all()


def test_threshold_leaves_only_the_true_interfaces():
    r = np.zeros(32)
    r[[4, 13, 22]] = 0.2, -0.3, 0.15
    noisy = goupillaud.response(r) + RNG.uniform(-1e-3, 1e-3, 32)
    kept = lattice.strip(noisy, noise=1e-3, threshold=True).value
    assert np.flatnonzero(kept).tolist() == [4, 13, 22]
    np.testing.assert_allclose(kept, r, atol=2e-3)
