import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv.core import transforms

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
