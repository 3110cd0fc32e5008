"""Batches spread over two devices, against the same on one. `python -m tests.meshes NAME...`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv import fitting
from jaxinv.acoustic import normal
from jaxinv.core import descent, lattice, marquardt, tikhonov

TIME = np.linspace(0, 3, 8)
DATA = 0.1 * np.outer([1, 2, 3, 4], np.exp(-1.5 * TIME)) + 0.001 * np.cos(7 * TIME)


def decay(x, rate, time=TIME):
    return x[0] * jnp.exp(-x[1] * rate * time)


def each(function):
    return functools.wraps(function)(jax.vmap(function, (None, 0)))


def kernel(shared, data):
    return lattice.strip(lattice.forward(shared * data) - data / 2).value


@each
def closure(shared, data):
    return marquardt.solve(lambda x, _: decay(x, shared) - data, np.ones(2)).value


@each
def arguments(shared, data):
    def residual(x, args):
        return decay(x, args["rate"]) - args["data"]

    return marquardt.solve(residual, np.ones(2), {"rate": shared, "data": data}, method="cg").value


@each
def hidden(shared, data):
    class Survey:
        def cost(self, x, _):
            return jnp.sum(self.residual(x) ** 2)

    survey = Survey()
    survey.residual = jax.jit(functools.partial(lambda y, x: decay(x, shared) - y, data))
    return descent.solve(survey.cost, np.array([0.2, 1.4])).value


@each
def operator(shared, data):
    return tikhonov.solve(lambda x: jnp.cumsum(x) * (shared + data), data, alpha=0.1).value


@each
def problem(shared, data):
    survey = fitting.Data(lambda m: decay(m, m[2] + data[0]), data, fitting.Gaussian(0.1))
    parameters = fitting.positive(np.ones(3), hold=[False, False, True])
    result = fitting.solve(fitting.Problem(parameters, (survey,), (lambda x, _: shared * x,)))
    return result.value + result.std


def traces(shared, data):
    options = {"wavelet": None, "prior_width": 4, "multiples": False}
    return normal.fit(normal.forward(1 + data, top=1.0), 1.0, noise=0.01 * shared, **options).value


def with_gradient(function):
    def loss(shared, data):
        values = function(shared, data)
        return jnp.sum(values**2), values

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def check(function, mesh):
    expected = jax.tree.leaves(with_gradient(function)(1.1, DATA))
    assert all(np.abs(leaf).max() > 1e-6 for leaf in expected)
    rows = jax.P("batch")
    with jax.set_mesh(mesh):
        data = jax.device_put(DATA, rows)
        for spread in function, jax.shard_map(function, in_specs=(jax.P(), rows), out_specs=rows):
            compiled = with_gradient(spread).lower(1.1, data).compile()
            found = jax.tree.leaves(compiled(1.1, data))
            for leaf, wanted in zip(found, expected, strict=True):
                np.testing.assert_allclose(leaf, wanted, rtol=1e-6, atol=1e-9)
            assert found[-1].sharding.spec[0] == "batch"
            if function in (kernel, closure):
                assert " all-gather(" not in compiled.as_text()


def eager(mesh):
    """No `jit`, and a function that reads an array which was made under the mesh."""
    data = jax.device_put(DATA, jax.NamedSharding(mesh, jax.P("batch")))
    np.testing.assert_allclose(kernel(1.1, data), kernel(1.1, DATA))
    with jax.set_mesh(mesh):
        time = jnp.asarray(TIME) + 0
        result = marquardt.solve(lambda x, _: decay(x, 1, time) - 2 * jnp.exp(-time), jnp.ones(2))
    np.testing.assert_allclose(result.value, [2, 1])


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    devices = jax.make_mesh((2,), ("batch",))
    for name in sys.argv[1:]:
        eager(devices) if name == "eager" else check(globals()[name], devices)
