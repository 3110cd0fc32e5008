"""Every row of the table works under jit, vmap, jvp and grad, and lowers for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxinv import Result
from tests import contract

ROWS = [
    pytest.param(name, marks=[pytest.mark.slow] if name in contract.SLOW else [])
    for name in contract.names()
]


@pytest.mark.parametrize("name", ROWS)
def test_jit_vmap_and_grad(name):
    case = contract.CASES[name]()
    point, unravel = ravel_pytree(case.point)
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(point.shape) * np.abs(point)
    other = point + case.spread * direction

    def flat(x):
        output, ok = case.function(unravel(x)), True
        if isinstance(output, Result):
            output, ok = output.value, output.ok.all()
        values = ravel_pytree(output)[0]
        if jnp.iscomplexobj(values):
            values = jnp.concatenate([values.real, values.imag])
        return values, ok

    single = jax.jit(flat)
    expected, ok = single(point)
    assert ok
    assert np.isfinite(expected).all()
    weights = rng.standard_normal(expected.shape)

    def both_modes(x):
        # These are the two halves of `jax.grad`, so forward mode adds little to the program.
        values, push = jax.linearize(lambda x: flat(x)[0], x)
        return values, push(direction), jax.linear_transpose(push, x)(weights)[0]

    points = np.stack([point, other])
    values, tangents, gradients = jax.jit(jax.vmap(both_modes))(points)
    atol = case.agreement * np.abs(expected).max()
    np.testing.assert_allclose(values, [expected, single(other)[0]], rtol=0, atol=atol)

    ahead, behind = (single(point + sign * case.step * direction)[0] for sign in (1, -1))
    change = np.asarray(ahead - behind) / (2 * case.step)
    assert np.linalg.norm(change) > 0
    assert np.isfinite(gradients).all()
    assert np.isfinite(tangents).all()
    for slope in gradients[0] @ direction, tangents[0] @ weights:
        assert abs(slope - change @ weights) <= case.tolerance * np.linalg.norm(change)

    # Export refuses host callbacks, so this also shows that the core is pure JAX.
    assert jax.export.export(single, platforms=["cuda"])(point).platforms == ("cuda",)
