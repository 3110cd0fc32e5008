"""Networks, reverse-only models, changing closures and stored exports."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

from jaxinv import Result, Status, fitting
from jaxinv.core import descent, lattice, marquardt, tikhonov
from jaxinv.electric import resistivity

TIME = np.linspace(0, 2, 6)
DATA = 2 * np.exp(-1.5 * TIME)


def by_marquardt(residual, start, args, **options):
    return marquardt.solve(residual, start, args, **options).value


def by_cg(residual, start, args):
    return by_marquardt(residual, start, args, method="cg")


def by_descent(residual, start, args):
    return descent.solve(lambda x, args: jnp.sum(residual(x, args) ** 2), start, args).value


def by_fitting(residual, start, args):
    survey = fitting.Data(lambda x: residual(x, args), np.zeros(len(TIME)), fitting.Gaussian(1.0))
    return fitting.solve(fitting.Problem(fitting.Parameters(lambda x: x, start), (survey,))).value


def equinox_model():
    """tanh(weight · t + bias), with the function among its leaves."""
    linear = equinox.nn.Linear(1, 1, dtype=jnp.float64, key=jax.random.key(0))
    return equinox.nn.Sequential([linear, equinox.nn.Lambda(jnp.tanh)])


def flax_model():
    """The same, with a random key and a counter among its leaves."""
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    return nnx.Sequential(nnx.Linear(1, 1, param_dtype=jnp.float64, rngs=rngs), dropout, jnp.tanh)


def outputs(model, time):
    return jnp.concatenate([model(time[index : index + 1]) for index in range(len(time))])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("solve", "build"),
    [
        (by_descent, equinox_model),
        slow(by_descent, flax_model),
        *(slow(s, b) for s in (by_marquardt, by_fitting) for b in (equinox_model, flax_model)),
    ],
)
def test_a_network_is_the_unknown_and_another_lies_in_args(solve, build):
    student, teacher = build(), build()

    def residual(model, args):
        return outputs(model, TIME) - outputs(args["teacher"], TIME / 2 + args["shift"])

    fitted = solve(residual, student, {"teacher": teacher, "shift": 0.3})
    assert type(fitted) is type(student)
    beyond = np.array([-1.0, 3.0])
    np.testing.assert_allclose(outputs(fitted, beyond), outputs(teacher, beyond / 2 + 0.3), 1e-6)


@pytest.mark.slow
def test_a_fit_is_differentiated_by_the_weights_of_a_network_in_args():
    def root(model):
        return by_marquardt(lambda x, model: model(x) - 0.1, jnp.zeros(1), model)[0]

    model = equinox_model()
    weight, bias = model.layers[0].weight.item(), model.layers[0].bias.item()
    slopes = equinox.filter_jit(equinox.filter_grad(root))(model).layers[0]
    np.testing.assert_allclose(slopes.bias, -1 / weight)
    np.testing.assert_allclose(slopes.weight, (bias - np.arctanh(0.1)) / weight**2)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_marquardt, by_cg, by_descent, by_fitting])
def test_a_model_with_only_a_reverse_derivative_is_fitted_and_differentiated(solve):
    def residual(x, data):
        return odeint(lambda u, _, rate: -rate * u, x[0], TIME, x[1]) - data

    def rate(data):
        return solve(residual, np.ones(2), data)[1]

    value, slopes = jax.jit(jax.value_and_grad(rate))(DATA)
    jacobian = np.stack([DATA / 2, -TIME * DATA], axis=1)
    np.testing.assert_allclose(value, 1.5, rtol=1e-5)
    np.testing.assert_allclose(slopes, np.linalg.pinv(jacobian)[1], atol=1e-4)


def test_a_method_whose_object_has_changed_is_traced_again():
    class Blur:
        def apply(self, x):
            return self.gain * x

    blur = Blur()

    def recovered(gain):
        blur.gain = gain
        return tikhonov.solve(np.eye(1), np.ones(1), alpha=1.0, roughness=blur.apply).value[0]

    assert [recovered(1.0), recovered(3.0)] == pytest.approx([1 / 2, 1 / 10])
    assert jax.grad(recovered)(3.0) == pytest.approx(-6 / 100)


def test_a_stored_export_returns_a_result_and_a_medium():
    pytest.importorskip("flatbuffers")

    def both(response, earth):
        return lattice.strip(response), earth.replace(thickness=2 * earth.thickness)

    inputs = np.array([0.5, 0.375]), resistivity.Medium(thickness=[3.0], resistivity=[1.0, 2.0])
    stored = jax.export.export(jax.jit(both))(*inputs).serialize()
    assert b"jaxinv.electric.resistivity.Medium" in stored
    result, earth = jax.export.deserialize(stored).call(*inputs)
    assert isinstance(result, Result)
    np.testing.assert_allclose(result.value, [0.5, 0.5])
    assert earth.interfaces == 6


def test_an_entry_of_status_names_its_code():
    assert Status(jnp.array([0, 3])[1]) is Status(np.array(3)) is Status.BREAKDOWN
    with pytest.raises(ValueError, match="99"):
        Status(jnp.array(99))
