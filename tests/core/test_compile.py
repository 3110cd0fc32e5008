import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv.core import _compile


@pytest.mark.optimised
def test_light_compilation_works_alone_and_under_every_transformation():
    power = _compile.jit(lambda x, n: jnp.sum(x**n), static_argnames="n")
    x = np.array([1.0, 2.0])
    assert power(x, n=3) == power(x, 3) == 9
    assert jax.jit(lambda: power(x, 3))() == 9
    assert jax.lax.map(lambda y: y + power(x, 3), x).tolist() == [10, 11]
    assert jax.vmap(lambda y: power(y, 2))(x).tolist() == [1, 4]
    assert jax.grad(power)(x, 2).tolist() == [2, 4]
    assert jax.eval_shape(lambda: power(x, 2)).shape == ()
