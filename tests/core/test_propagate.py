import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv.core._propagate import linearised_std


def walk(steps, top, unused):
    return {"level": top * jnp.exp(jnp.cumsum(steps)), "fixed": 0 * top + unused}


def spread(noise, **options):
    inputs = (jnp.zeros(200), jnp.array(2.0), jnp.array(1.0))
    return linearised_std(walk, inputs, (noise, 0.06, None), **options)


@pytest.mark.parametrize(
    ("options", "rtol"), [({"probes": 200}, 1e-12), ({}, 0.3), ({"at_once": 5}, 0.3)]
)
def test_a_random_walk_from_an_uncertain_top(options, rtol):
    std = jax.jit(lambda noise: spread(noise, **options))(0.01)
    np.testing.assert_allclose(std["level"], np.hypot(0.02 * np.arange(1, 201) ** 0.5, 0.06), rtol)
    assert std["fixed"] == 0


def test_the_derivative_is_finite_where_the_std_is_zero():
    slope = jax.jit(jax.jacrev(lambda noise: spread(noise, probes=200)))(0.01)
    assert slope["fixed"] == 0
    assert slope["level"][0] == pytest.approx(0.04 / np.hypot(0.02, 0.06))
