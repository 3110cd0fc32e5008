import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxinv.core import transforms
from jaxinv.core.transforms import _bessel

RADIUS = np.geomspace(0.01, 1000, 11)


@pytest.mark.parametrize(
    ("order", "name"),
    [
        (0, "anderson_801_1982"),
        (1, "anderson_801_1982"),
        (0, "gupt_120_1997"),
        (1, "gupt_140_1997"),
    ],
)
def test_hankel_matches_the_lipschitz_integrals(order, name):
    found = transforms.hankel(lambda k: jnp.exp(-2 * k), RADIUS, order=order, filter=name)
    distance = np.hypot(RADIUS, 2)
    expected = (1 - 2 / distance) / RADIUS if order else 1 / distance
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2}, "order"),
        ({"order": 1, "filter": "gupt_61_1997"}, "filter"),
        ({"radius": [0.0]}, "radius"),
        ({"function": jnp.sum}, "function"),
    ],
)
def test_hankel_names_a_bad_argument(options, message):
    with pytest.raises(ValueError, match=message):
        transforms.hankel(**{"function": jnp.exp, "radius": RADIUS, **options})


def test_bessel_function_and_its_zeros_match_scipy():
    argument = np.linspace(-5, 300, 3001)
    np.testing.assert_allclose(jax.jit(_bessel.j0)(argument), special.j0(argument), atol=1e-11)
    zeros, weights = _bessel.fourier_bessel(100)
    np.testing.assert_allclose(zeros, special.jn_zeros(0, 100), rtol=1e-13)
    np.testing.assert_allclose(weights, 2 / special.j1(zeros) ** 2, rtol=1e-10)


def blob(offsets, centre=0.0):
    """exp(−x²/2·6² − t²/2·3²) about sample 40, whose stack is a wider Gaussian."""
    return np.exp(-((offsets[:, None] - centre) ** 2) / 72 - (np.arange(96) - 40.0) ** 2 / 18)


def stacked_blob(slowness, centre=0.0):
    variance = 9 + 36 * slowness[:, None] ** 2
    lag = np.arange(96) - 40 + slowness[:, None] * centre
    return 6 * np.sqrt(2 * np.pi * 9 / variance) * np.exp(-(lag**2) / (2 * variance))


SLOWNESS = np.array([-0.7, 0.0, 0.4])


def test_slant_stack_on_shuffled_offsets():
    offsets = np.random.default_rng(0).permutation(np.arange(-40.0, 60, 2))
    found = transforms.slant_stack(blob(offsets, 10), offsets, SLOWNESS, dt=1)
    np.testing.assert_allclose(found, stacked_blob(SLOWNESS, 10), atol=1e-8)


def test_mirror_stack_counts_a_split_spread_once():
    offsets = np.arange(-50.0, 50, 2)
    found = transforms.slant_stack(blob(offsets), offsets, SLOWNESS, dt=1, symmetry="mirror")
    np.testing.assert_allclose(found, stacked_blob(SLOWNESS), atol=1e-8)


@pytest.mark.parametrize("first", [0, 0.5])
def test_axial_stack_is_of_fourth_order(first):
    expected, worst = 6 * np.sqrt(2 * np.pi) * stacked_blob(SLOWNESS), []
    for spacing in (1.6, 0.8):
        offsets = spacing * (np.arange(50) + first)
        found = transforms.slant_stack(blob(offsets), offsets, SLOWNESS, dt=1, symmetry="axial")
        worst.append(np.abs(found - expected).max())
    assert np.log2(worst[0] / worst[1]) == pytest.approx(4, abs=0.2)


def test_taper_fades_half_of_its_share_at_each_end():
    found = transforms.slant_stack(
        np.ones((50, 96)), np.linspace(0, 1, 50), 0 * SLOWNESS, dt=1, taper=0.3
    )
    np.testing.assert_allclose(found, 0.7, rtol=1e-3)
