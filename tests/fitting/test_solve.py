"""The core against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats

from jaxinv import InversionWarning, Status, fitting
from jaxinv.acoustic import Medium
from tests.fitting import linear
from tests.fitting.linear import CLEAN, ERRORS, MATRIX, NOISE, OBSERVED, SIZE, TIME

slow = pytest.mark.slow


@pytest.mark.parametrize("method", ["dense", "normal", "cg"])
def test_a_linear_problem_has_the_gaussian_posterior(method):
    problem = linear.problem(priors=(fitting.Near(0.8),))
    result = fitting.solve(problem, method=method)
    mean, covariance = linear.posterior(precision=np.eye(3) / 0.8**2)
    np.testing.assert_allclose(result.value, mean, rtol=1e-6)
    rows = (MATRIX @ mean - OBSERVED) / NOISE
    assert result.stats["chi"] == pytest.approx(np.sqrt(np.mean(rows**2)))
    assert result.stats["cost"] == pytest.approx(-2 * jax.jit(problem.log_density)(mean))
    assert result.valid.all()
    if method == "cg":
        assert result.std is None
    else:
        linear.assert_matches(result, mean, covariance, rtol=1e-6)


def test_laplace_and_sample_have_that_posterior_too():
    problem = linear.problem(priors=(fitting.Near(0.8),))
    mean, covariance = linear.posterior(precision=np.eye(3) / 0.8**2)
    gaussian = fitting.laplace(problem, mean)
    np.testing.assert_allclose(gaussian.root @ gaussian.root.T, covariance, atol=1e-12)
    assert gaussian.std(jnp.sum) == pytest.approx(np.sqrt(covariance.sum()))
    drawn = fitting.sample(problem, jax.random.key(0), 1001)
    assert drawn.ok.all()
    for draws in (drawn.value, gaussian.draw(jax.random.key(1), 1001)):
        white = np.linalg.solve(np.linalg.cholesky(covariance), (np.asarray(draws) - mean).T)
        assert white.shape == (3, 1001)
        np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.12)
        np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.15)


@slow
def test_unknown_noise_gives_ordinary_least_squares():
    result = fitting.solve(linear.problem(noise=fitting.Gaussian()))
    mean, (squares,), *_ = np.linalg.lstsq(MATRIX, OBSERVED)
    variance = squares / (SIZE - 3)
    linear.assert_matches(result, mean, variance * np.linalg.inv(MATRIX.T @ MATRIX))
    assert result.stats["noise"] == pytest.approx(np.sqrt(variance))


@slow
def test_unknown_noise_with_a_prior_scaled_by_the_misfit_has_its_derivative():
    def value(observed):
        prior = fitting.ScaledByMisfit(fitting.Near(0.2))
        return fitting.solve(linear.problem(observed, fitting.Gaussian(), (prior,))).value

    change = (value(OBSERVED + 1e-3 * ERRORS) - value(OBSERVED - 1e-3 * ERRORS)) / 2e-3
    np.testing.assert_allclose(jax.jvp(value, (OBSERVED,), (ERRORS,))[1], change, rtol=1e-3)


@slow
def test_unknown_noise_with_a_prior_reaches_the_mode_and_has_its_derivative():
    def problem(observed):
        return linear.problem(observed, fitting.Gaussian(), (fitting.Near(0.3),))

    def cost(x):
        return SIZE * np.log(np.sum((MATRIX @ x - OBSERVED) ** 2)) + x @ x / 0.3**2

    value = jax.jit(lambda observed: fitting.solve(problem(observed)).value)
    mode = scipy.optimize.minimize(cost, linear.TRUTH).x
    np.testing.assert_allclose(value(OBSERVED), mode, atol=1e-6)
    assert problem(OBSERVED).log_density(mode) == pytest.approx(-cost(mode) / 2)
    change = (value(OBSERVED + 1e-3 * ERRORS) - value(OBSERVED - 1e-3 * ERRORS)) / 2e-3
    np.testing.assert_allclose(jax.jvp(value, (OBSERVED,), (ERRORS,))[1], change, rtol=1e-3)


@slow
@pytest.mark.parametrize("stated", ["correlation", "matrix", "function"])
def test_correlated_noise_gives_generalised_least_squares(stated):
    lags = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    factor = np.linalg.cholesky(np.exp(-lags / 3.0))
    whitening, observed = np.linalg.inv(factor), CLEAN + NOISE * factor @ ERRORS
    keywords = {
        "correlation": {"correlation": 3.0},
        "matrix": {"whitening": whitening},
        "function": {"whitening": lambda errors: whitening @ errors},
    }[stated]
    result = fitting.solve(linear.problem(observed, fitting.Gaussian(NOISE, **keywords)))
    linear.assert_matches(result, *linear.posterior(observed, NOISE**2 * factor @ factor.T))


@slow
def test_model_error_adds_its_mean_and_covariance():
    rng = np.random.default_rng(1)
    shapes = np.stack([np.sin(3 * TIME), TIME**2, np.cos(5 * TIME)])
    errors = 0.2 + rng.standard_normal((30, 3)) @ shapes
    observed = OBSERVED + 0.2 + 0.3 * shapes[0]
    result = fitting.solve(
        linear.problem(observed, fitting.Gaussian(NOISE).with_model_error(errors))
    )
    covariance = NOISE**2 * np.eye(SIZE) + np.cov(errors.T)
    linear.assert_matches(result, *linear.posterior(observed - errors.mean(0), covariance), 1e-5)


@slow
def test_too_few_simulated_errors_still_whiten_a_new_one():
    errors = np.random.default_rng(2).standard_normal((60, 200))
    noise = fitting.Gaussian(0.1).with_model_error(errors[:40])
    rows = jax.vmap(lambda observed: noise.rows(jnp.zeros(200), observed))(errors[40:])
    assert 0.7 < rows.std() < 1.2  # 9 with the sample covariance alone


@slow
def test_an_absent_datum_counts_for_nothing():
    kept = np.arange(SIZE) % 5 > 0
    noise = fitting.Gaussian(np.where(kept, 1.2 * NOISE, np.inf))
    result = fitting.solve(linear.problem(np.where(kept, OBSERVED, np.nan), noise))
    mean, covariance = linear.posterior(OBSERVED[kept], matrix=MATRIX[kept])
    linear.assert_matches(result, mean, 1.2**2 * covariance)
    assert result.stats["chi"] == pytest.approx(np.std((MATRIX @ mean - OBSERVED)[kept]) / 0.12)


def test_relative_errors_of_complex_data_are_amplitude_and_phase():
    observed = np.array([-2 + 1j, 3j])
    survey = fitting.Data(linear.identity, observed, fitting.Gaussian(0.1, log=True))
    rows = survey.noise.rows(observed * np.exp(0.2 - 0.3j), survey.observed)
    np.testing.assert_allclose(rows, [[2, 2], [-3, -3]])


def test_the_densities_are_scipys():
    def change(density):
        return density(linear.TRUTH) - density(1.1 * linear.TRUTH)

    heavy = linear.problem(noise=fitting.StudentT(NOISE, degrees=3))
    expected = change(lambda x: scipy.stats.t.logpdf(OBSERVED, 3, MATRIX @ x, NOISE).sum())
    assert change(jax.jit(heavy.log_density)) == pytest.approx(expected)

    def std(predicted):
        return 0.05 + 0.1 * predicted**2

    growing = linear.problem(noise=fitting.Gaussian(std))
    expected = change(
        lambda x: scipy.stats.norm.logpdf(OBSERVED, MATRIX @ x, std(MATRIX @ x)).sum()
    )
    assert change(jax.jit(growing.log_density)) == pytest.approx(expected)


def test_the_priors_have_their_stated_costs():
    series, depth = np.array([0.3, 0.5, -0.4, 0.1]), np.array([0.0, 1.0, 1.5, 4.0])

    def cost(prior):
        return jax.jit(lambda prior: jnp.sum(prior(None, series) ** 2))(prior)

    covariance = 0.2**2 * np.exp(-np.abs(np.subtract.outer(depth, depth)) / 2)
    background = fitting.Background(linear.identity, 0.1, 0.2, 2.0, positions=depth)
    assert cost(background) == pytest.approx(
        (series - 0.1) @ np.linalg.solve(covariance, series - 0.1)
    )
    steps = np.abs(np.diff(series)) / 0.1
    assert cost(fitting.Smooth(linear.identity, 0.1)) == pytest.approx(steps @ steps)
    variation = fitting.TotalVariation(linear.identity, 0.1, rounding=1e-9)
    assert cost(variation) == pytest.approx(2 * steps.sum())
    assert cost(variation.replace(knee=3)) == pytest.approx(6 * np.log1p(steps / 3).sum())


def test_a_plain_class_keeps_its_methods_as_a_prior():
    class Prior:
        def __init__(self, std):
            self.std = std

        def __call__(self, x, model):
            return x / self.std

        def gaussian(self, x, model):
            return x / (3 * self.std)

        def given(self, nuisance):
            return Prior(2 * self.std)

    result = fitting.solve(linear.problem(priors=(Prior(0.5),)))
    linear.assert_matches(
        result,
        linear.posterior(precision=np.eye(3))[0],
        linear.posterior(precision=np.eye(3) / 9)[1],
    )


def test_positive_holds_and_bounds():
    start = Medium([2.0], [1.0, 1.0], [1.0, 3.0])
    parameters = fitting.positive(
        start,
        hold=Medium(False, [True, False], True),
        bounds=(None, Medium(np.inf, 1.5, np.inf)),
    )
    survey = fitting.Data(
        lambda m: jnp.append(m.thickness, m.speed[1]), [5.0, 1.6], fitting.Gaussian(0.1, log=True)
    )
    borehole = lambda x, model: (jnp.log(model.thickness.sum()) - np.log(4.5)) / 0.1  # noqa: E731
    problem = fitting.Problem(parameters, (survey,), (borehole,))
    result = fitting.solve(problem)
    assert result.stats["x"].shape == (2,)
    np.testing.assert_allclose(result.value.thickness, [22.5**0.5])
    np.testing.assert_allclose(result.value.speed, [1.0, 1.5])
    np.testing.assert_allclose(result.std.thickness, [22.5**0.5 * 0.1 / 2**0.5])
    np.testing.assert_array_equal([result.value.density, result.std.density], [[1, 3], [0, 0]])
    assert jax.jit(problem.log_density)(jnp.array([0.0, 0.5])) == -np.inf


@slow
def test_a_joint_problem_uses_each_surveys_jacobian():
    waves = MATRIX * np.exp(2j * TIME)[:, None]
    echoes = waves @ linear.TRUTH + 0.05 * ERRORS * (1 - 0.5j)

    def forward(model, drift):
        return waves @ model["a"] + drift * TIME**2

    def jacobian(model, drift):
        return forward(model, drift), {"a": waves}, {"drift": TIME**2 + 0j}

    second = fitting.Data(
        forward, echoes, fitting.Gaussian(0.05), jacobian=jacobian, nuisance={"drift": 0.1}
    )
    first = linear.problem()
    joint = first.replace(data=(*first.data, second.through(lambda x: {"a": x})))
    result = fitting.solve(joint)
    drift = np.concatenate([0 * TIME, TIME**2, 0 * TIME])
    mean, covariance = linear.posterior(
        np.concatenate([OBSERVED, echoes.real, echoes.imag]),
        np.diag(np.repeat([NOISE, 0.05, 0.05], SIZE) ** 2),
        np.diag([0, 0, 0, 100]),
        np.column_stack([np.vstack([MATRIX, waves.real, waves.imag]), drift]),
    )
    linear.assert_matches(result, mean[:3], covariance[:3, :3])
    assert result.stats["nuisance"][1]["drift"] == pytest.approx(mean[3])
    np.testing.assert_allclose(joint.predict(result.stats["x"])[1], result.stats["predicted"][1])


@slow
def test_the_sources_strength_and_phase_are_found():
    time = np.arange(128.0)

    def pulse(centre):
        return jnp.exp(-(((time - centre) / 8) ** 2)) * jnp.cos(0.8 * (time - centre))

    rotated = (1.1 * np.exp(1j * np.deg2rad(15)) * scipy.signal.hilbert(pulse(60.0))).real
    survey = fitting.Data(pulse, rotated, fitting.Gaussian(1e-4), wavelet_std=0.1, phase_std=20)
    result = fitting.solve(fitting.Problem(fitting.Parameters(linear.identity, 59.5), (survey,)))
    assert result.value == pytest.approx(60, abs=1e-3)
    assert result.stats["nuisance"]["strength"] == pytest.approx(np.log(1.1), abs=1e-4)
    assert result.stats["nuisance"]["phase"] == pytest.approx(15, abs=0.02)


@slow
def test_starts_restarts_and_continuation_escape_a_local_minimum():
    time = np.linspace(0, 10, 60)
    survey = fitting.Data(lambda f: jnp.sin(f * time), np.sin(2 * time), fitting.Gaussian(0.01))
    problem = fitting.Problem(fitting.Parameters(linear.identity, 2.8, scale=0.5), (survey,))
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        assert abs(fitting.solve(problem).value - 2) > 0.5
    assert fitting.solve(problem, starts=np.array([2.8, 2.2, 1.2])).value == pytest.approx(2)
    assert fitting.solve(problem.replace(restarts=12)).value == pytest.approx(2)
    guided = problem.replace(priors=(fitting.Near(0.3, centre=2.1),), continuation=(1000, 30))
    assert fitting.solve(guided).value == pytest.approx(2, abs=1e-5)


@slow
def test_value_std_and_cost_have_their_derivatives():
    time = np.linspace(0, 3, SIZE)
    observed = 2 * np.exp(-1.3 * time) + 0.02 * ERRORS

    def outputs(p):
        survey = fitting.Data(
            lambda m: m[0] * jnp.exp(-m[1] * p[0] * time),
            observed * p[1],
            fitting.Gaussian(0.017 * p[2]),
        )
        priors = (lambda x, m: (m[0] - 2.0 * p[3]) / 0.02,)
        result = fitting.solve(fitting.Problem(fitting.positive(np.ones(2)), (survey,), priors))
        return jnp.hstack([result.value, result.std, result.stats["cost"], result.stats["chi"]])

    point, compiled = np.ones(4), jax.jit(outputs)
    differences = np.stack([compiled(point + h) - compiled(point - h) for h in 1e-6 * np.eye(4)], 1)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(outputs)(point), differences / 2e-6, rtol=1e-4, atol=1e-6)


@slow
def test_a_bad_element_spares_the_batch_and_its_gradient():
    def total(matrix):
        def one(observed, std):
            return fitting.solve(linear.problem(observed, fitting.Gaussian(std), matrix=matrix))

        observed = np.stack([OBSERVED, OBSERVED * np.nan, OBSERVED])
        result = jax.vmap(one)(observed, jnp.array([NOISE, NOISE, -1]))
        return jnp.where(result.valid, result.value + result.std, 0).sum(), result.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(MATRIX)
    assert status.tolist() == [Status.OK, Status.NON_FINITE, Status.NOT_PHYSICAL]
    assert np.isfinite(gradient).all()
    assert np.abs(gradient).max() > 0


@slow
def test_an_unknown_that_nothing_limits_is_undetermined():
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        result = fitting.solve(linear.problem(matrix=MATRIX[:, [0, 1, 1]], observed=1 + TIME))
    assert np.isinf(result.std).tolist() == [False, True, True]
    assert not result.valid.any()


@slow
def test_float32_stays_float32():
    start = np.zeros(3, np.float32)
    noise = fitting.Gaussian(NOISE, robust=True, correlation=0.1)
    problem = linear.problem(
        OBSERVED.astype(np.float32), noise, (fitting.Near(100.0),), wavelet_std=0
    )
    result = fitting.solve(problem.replace(parameters=fitting.Parameters(linear.identity, start)))
    assert {leaf.dtype for leaf in (result.value, result.std, result.stats["chi"])} == {start.dtype}
    linear.assert_matches(result, *linear.posterior(), rtol=1e-3)


@slow
def test_a_network_can_be_the_unknown_or_lie_inside_the_forward_model():
    eqx = pytest.importorskip("equinox")
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    survey = fitting.Data(lambda net: jax.vmap(net)(TIME), OBSERVED, fitting.Gaussian(NOISE))
    parameters = fitting.Parameters(linear.identity, network)
    result = fitting.solve(fitting.Problem(parameters, (survey,), (fitting.Near(3.0),)))
    assert result.ok
    assert np.std(jax.vmap(result.value)(TIME) - OBSERVED) < 1.1 * NOISE
    assert result.std.layers[0].weight.shape == (4, 1)

    inside = fitting.Data(result.value, result.value(jnp.array(0.3)), fitting.Gaussian(NOISE))
    found = fitting.solve(fitting.Problem(fitting.Parameters(linear.identity, 0.4), (inside,)))
    assert found.value == pytest.approx(0.3)


@slow
def test_a_forward_model_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def product(model):
        return MATRIX @ model

    product.defvjp(lambda model: (product(model), None), lambda _, rows: (rows @ MATRIX,))

    def total(observed):
        survey = fitting.Data(product, observed, fitting.Gaussian(NOISE))
        result = fitting.solve(linear.problem().replace(data=(survey,)))
        return result.value.sum(), result

    gradient, result = jax.grad(total, has_aux=True)(OBSERVED)
    linear.assert_matches(result, *linear.posterior())
    np.testing.assert_allclose(gradient, np.linalg.pinv(MATRIX).sum(axis=0), atol=1e-12)


@slow
def test_a_function_whose_data_have_changed_is_traced_again():
    matrix = MATRIX.copy()
    survey = fitting.Data(lambda x: (2 * matrix) @ x, OBSERVED, fitting.Gaussian(NOISE))
    problem = linear.problem().replace(data=(survey,))
    before = fitting.solve(problem).value
    matrix *= 2
    np.testing.assert_allclose(fitting.solve(problem).value, before / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitting.Gaussian(0.0), "std must be positive"),
        (lambda: fitting.Gaussian(1.0, margin=0.5), "margin"),
        (lambda: fitting.StudentT(None), "known std"),
        (lambda: fitting.Gaussian().with_model_error(np.ones((3, 2))), "known std"),
        (lambda: linear.problem(noise=fitting.Gaussian(np.ones(5))), "std has shape"),
        (lambda: linear.problem(-np.ones(SIZE), fitting.Gaussian(log=True)), "observed must be"),
        (lambda: linear.problem(noise=0.1), "noise must be a Gaussian"),
        (lambda: linear.problem(priors=(3.0,)), "prior must be a function"),
        (lambda: linear.problem().replace(restarts=2), "needs parameters.scale"),
        (lambda: linear.problem().log_density(np.zeros(4)), "x must be shaped"),
        (lambda: fitting.solve(linear.problem(OBSERVED[1:])), "forward gives the shape"),
        (lambda: fitting.solve(linear.problem(OBSERVED + 0j)), "observed is complex"),
        (lambda: fitting.solve(linear.problem(), method="newton"), "method"),
        (lambda: fitting.solve(linear.problem(), starts=np.zeros(3)), "x must be shaped"),
        (lambda: fitting.positive({"depth": [1.0, 0.0]}), r"model\['depth'\] must be positive"),
        (lambda: fitting.positive(np.ones(2), hold=True), "nothing to fit"),
        (lambda: jax.jit(lambda h: fitting.positive(np.ones(2), hold=h))(True), "cannot be traced"),
        (lambda: fitting.Near(0.0), "std must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
