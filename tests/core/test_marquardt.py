import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxinv import Status
from jaxinv.core import _implicit, marquardt
from jaxinv.core.marquardt._model import least_squares, minimise
from jaxinv.core.result import InversionWarning

TIME = np.linspace(0, 2, 24)
WAVY = 2 * np.exp(-TIME) + 0.3 * np.cos(7 * TIME)  # no decay fits it, so JᵀJ is not the Hessian


def decays(x, args):
    time, data = args
    return jnp.sum(x[::2, None] * jnp.exp(-x[1::2, None] * time[None]), axis=0) - data


def linear(x, args):
    matrix, data = args
    return matrix @ x - data


def best_decay(data):
    """The best single decay, from the one equation left when its amplitude is eliminated."""

    def amplitude(rate):
        return data @ np.exp(-rate * TIME) / np.sum(np.exp(-2 * rate * TIME))

    def slope(rate):
        return (amplitude(rate) * np.exp(-rate * TIME) - data) @ (TIME * np.exp(-rate * TIME))

    rate = optimize.brentq(slope, 0.1, 5, xtol=1e-15)
    return np.array([amplitude(rate), rate])


def test_an_exact_fit_converges_to_rounding_and_a_cut_one_says_so():
    truth, start = np.array([1, 0.5, 2, 3, 1, 9]), np.array([1.0, 1, 1, 2, 1, 5])
    args = (TIME, np.exp(-np.outer(TIME, truth[1::2])) @ truth[::2])
    np.testing.assert_allclose(marquardt.solve(decays, start, args).value, truth, rtol=1e-11)
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        result = marquardt.solve(decays, start, args, max_steps=2)
    assert result.stats["steps"] == 2
    assert not result.valid.any()


def test_ill_conditioned_rank_deficient_and_failed_elements_side_by_side():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 3)))[0] for rows in (8, 3))
    steep = left @ np.diag([1, 1e-5, 1e-11]) @ right
    plain = rng.standard_normal((8, 3)) * [1e-9, 1, 1e9]
    twins = left[:, [0, 1, 1]]
    matrices = np.stack([plain, steep, twins, plain])
    data = np.stack([rng.random(8), steep @ [1, 2, 3], rng.random(8), np.full(8, np.nan)])

    def total(gain):
        result = jax.vmap(
            lambda matrix, row: marquardt.solve(
                linear, np.zeros(3), (matrix / gain, row), noise=0.5
            )
        )(matrices, data)
        return result.value[1:].sum(), result

    slope, result = jax.jit(jax.grad(total, has_aux=True))(1.0)
    value, std, valid = map(np.array, (result.value, result.std, result.valid))
    assert result.status.tolist() == [Status.OK, Status.OK, Status.UNDETERMINED, Status.NON_FINITE]
    inverse = np.linalg.pinv(plain / [1e-9, 1, 1e9]) / np.array([[1e-9], [1], [1e9]])
    np.testing.assert_allclose(value[0], inverse @ data[0], rtol=1e-11)
    np.testing.assert_allclose(std[0], 0.5 * np.linalg.norm(inverse, axis=1))
    np.testing.assert_allclose(value[1], [1, 2, 3], atol=1e-4)  # the normal equations keep no digit
    np.testing.assert_allclose(value[2], np.linalg.lstsq(twins, data[2])[0])
    assert valid[2].tolist() == [True, False, False]
    assert std[2].tolist() == [pytest.approx(0.5), np.inf, np.inf]
    assert not valid[3].any()
    np.testing.assert_allclose(slope, value[1:].sum(), rtol=1e-4)  # x is proportional to the gain


def test_trial_points_that_give_nan_are_rejected():
    def residual(x, wall):
        return jnp.where(x > wall, jnp.log(x) + 5, jnp.nan)

    np.testing.assert_allclose(marquardt.solve(residual, 10.0, 0.0).value, np.exp(-5), rtol=1e-14)
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        result = marquardt.solve(residual, 10.0, 1.0)
    np.testing.assert_allclose(result.value, 1)


@pytest.mark.slow
def test_a_short_step_along_a_flat_valley_is_not_convergence():
    matrix, data = np.float32([[1, 1], [1, 1.001], [0, 0]]), np.float32([0, -0.5, 1])
    result = marquardt.solve(linear, np.zeros(2, np.float32), (matrix, data), scale=1e-3)
    np.testing.assert_allclose(result.value, [500, -500], rtol=1e-2)


def test_complex_pytrees_in_float32():
    time = TIME.astype(np.float32)
    data = ((1 - 2j) * np.exp(3j * time)).astype(np.complex64)

    def residual(x, _):
        misfit = x["amplitude"] * jnp.exp(1j * x["rate"] * time) - data
        return {"early": misfit[:5], "late": misfit[5:]}

    result = marquardt.solve(residual, {"amplitude": np.complex64(1), "rate": np.float32(2.5)})
    assert result.ok
    assert result.value["amplitude"].dtype == np.complex64
    assert result.std["rate"].dtype == np.float32
    np.testing.assert_allclose(jax.tree.leaves(result.value), [1 - 2j, 3], rtol=1e-5)


def test_multistart_keeps_the_best_start_and_traces_the_residual_once():
    traces = []

    def residual(rate, _):
        traces.append(None)
        return jnp.sin(rate * TIME) - np.sin(9 * TIME)

    result = marquardt.multistart(residual, [1.0, np.nan, 8.5, 15.0], scale=0.5)
    np.testing.assert_allclose(result.value, 9, rtol=1e-14)
    assert result.stats["best"] == 2
    assert (np.array(result.stats["misfits"])[[0, 1, 3]] > 0.5).all()
    marquardt.multistart(residual, [2.0, 4.0, 9.5, 12.0], scale=0.1, tolerance=1e-6, max_steps=50)
    assert len(traces) == 1


@pytest.mark.slow
def test_a_curved_constraint_and_a_bound_move_the_answer_and_its_derivative():
    target = np.array([3.0, 4.0, 5.0])

    def fit(area, top):
        result = marquardt.solve(
            lambda x, _: x - target,
            np.zeros(3),
            constraints=lambda x, _: [1e-6 * (area - x[0] ** 2 - x[1] ** 2), x[0] + 7],
            bounds=(None, jnp.array([jnp.inf, jnp.inf, top])),
        )
        return result.value, result

    areas, tops = np.array([4.0, 36, -1]), np.array([1.0, 6, 1])
    slopes, result = jax.jit(jax.vmap(jax.jacfwd(fit, (0, 1), has_aux=True)))(areas, tops)
    by_area, by_top = np.array(slopes)
    assert result.status.tolist() == [Status.OK, Status.OK, Status.INFEASIBLE]
    np.testing.assert_allclose(np.array(result.value)[:2], [[1.2, 1.6, 1], target], rtol=1e-10)
    np.testing.assert_allclose(np.array(result.stats["multipliers"])[0], [0.75e6, 0], rtol=1e-7)
    np.testing.assert_allclose(by_area, [[0.15, 0.2, 0], [0] * 3, [0] * 3], atol=1e-8)
    np.testing.assert_allclose(by_top, [[0, 0, 1], [0] * 3, [0] * 3], atol=1e-8)


def test_a_large_nested_batch_with_constraints_matches_nnls():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((40, rows, 4)))[0] for rows in (9, 4))
    matrices = left * np.geomspace(1, 1e-4, 4) @ right
    data = matrices.sum(axis=2) + 0.1 * rng.standard_normal((40, 9))
    expected = np.array([optimize.nnls(*pair)[0] for pair in zip(matrices, data, strict=True)])
    data[7] = np.nan
    starts = np.array([[1.0] * 4, [-2.0] * 4])

    def fit(args):
        return marquardt.multistart(linear, starts, args, constraints=lambda x, _: x, max_steps=30)

    result = jax.jit(jax.vmap(fit))((matrices, data))  # 80 searches, so they queue for lanes
    good = np.arange(40) != 7
    np.testing.assert_array_equal(result.status, np.where(good, Status.OK, Status.NON_FINITE))
    np.testing.assert_allclose(np.array(result.value)[good], expected[good], rtol=1e-8, atol=1e-9)


def test_lis_schedule_fixed_penalty_and_two_part_test():
    def fit(**changes):
        options = {"penalty": 1e6, "gradient_tolerance": 1e-8, "max_cost": 2.0} | changes
        return marquardt.solve(shifted, 0.0, constraints=at_most_one, schedule="li", **options)

    def shifted(x, _):
        return x - 2

    def at_most_one(x, _):
        return 1 - x

    np.testing.assert_allclose(fit().value, (2 + 1e6) / (1 + 1e6), rtol=1e-13)
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        fit(max_cost=0.5)
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        second = fit(damping=1000.0, max_steps=2).value
    np.testing.assert_allclose(second, 2 * (1 - 100 / 101 * 10 / 11))  # damped by 100, then by 10


@pytest.mark.parametrize("method", ["dense", "cg"])
def test_the_attached_derivative_uses_the_full_hessian(method):
    def fit(data):
        def residual(x, _):
            return decays(x, (TIME, data))

        return _implicit.attach(residual, best_decay(WAVY), method=method)

    push = np.sin(3 * TIME)
    expected = (best_decay(WAVY + 1e-5 * push) - best_decay(WAVY - 1e-5 * push)) / 2e-5
    np.testing.assert_allclose(np.array(jax.jit(jax.jacrev(fit))(WAVY)) @ push, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "cg"])
def test_second_derivatives_and_none_by_the_start(method):
    def rate(shift, start):
        return marquardt.solve(decays, start, (TIME, WAVY + shift), method=method).value[1]

    before, here, after = (best_decay(WAVY + shift)[1] for shift in (-1e-3, 0, 1e-3))
    hessian = jax.jit(jax.hessian(rate, (0, 1)))(0.0, np.ones(2))
    np.testing.assert_allclose(hessian[0][0], (after - 2 * here + before) / 1e-6, rtol=1e-5)
    assert not np.any(hessian[1][1])


@pytest.mark.slow
def test_a_minimum_where_the_jacobian_vanishes_still_has_a_derivative():
    def fit(centre):
        return marquardt.solve(lambda x, _: (x - centre) ** 2 + 1, 3.0).value

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(fit))(0.7), [0.7, 1], rtol=1e-6)


def test_matrix_free_with_a_preconditioner_and_bounds():
    size = 3000
    weights, target = np.geomspace(1, 1e5, size), np.sin(np.arange(size))

    def residual(x, _):
        return weights * (jnp.exp(x) - np.exp(target)), 1e-9 * jnp.diff(x)

    def preconditioner(x, _):
        return lambda vector: vector / (weights * jnp.exp(x)) ** 2

    result = marquardt.solve(
        residual,
        np.zeros(size),
        method="cg",
        preconditioner=preconditioner,
        bounds=(-0.5, None),
        cg_steps=3,
    )
    assert result.ok
    assert result.std is None
    np.testing.assert_allclose(result.value, np.maximum(target, -0.5), atol=1e-6)
    np.testing.assert_array_equal(result.stats["at_bound"], target < -0.5)


def test_the_loop_takes_a_fit_s_own_model():
    def propose(x, damping):
        step = -jnp.sinh(x - 2) / (jnp.cosh(x - 2) + damping)
        return step, -jnp.sum(step * (jnp.sinh(x - 2) + step * jnp.cosh(x - 2) / 2))

    end = jax.jit(
        lambda start: minimise(
            lambda x: jnp.cosh(x - 2).sum(),
            propose,
            start,
            damping=1.0,
            tolerance=1e-20,
            max_steps=50,
        )
    )(np.array([-3.0, 5.0]))
    assert end.converged
    np.testing.assert_allclose(end.x, 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {}}, "start holds no numbers"),
        ({"residual": 3}, "residual must be a function"),
        ({"residual": lambda x, _: x[:0]}, "residual returns no numbers"),
        ({"bounds": (1, 0)}, "bounds must be ordered"),
        ({"bounds": (np.zeros(3), None)}, "bounds has shape"),
        ({"scale": {"a": 1}}, "scale must be a number or have the structure"),
        ({"noise": -1}, "noise must be finite and not negative"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"method": "qr"}, "method must be one of"),
        ({"method": "cg", "constraints": decays}, "need method='dense'"),
        ({"preconditioner": decays}, "preconditioner needs"),
        ({"penalty": 1.0}, "penalty needs constraints"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        marquardt.solve(**{"residual": decays, "start": [1.0, 1.0], "args": (TIME, WAVY)} | changes)


def test_an_unknown_whose_optimum_is_zero_converges_on_exact_data():
    phases = np.linspace(100, 300, 8)
    data = np.sin(phases) + 1e-15  # off by a few roundings, as an independent model would be

    result = marquardt.solve(lambda x, _: jnp.sin(phases * jnp.exp(x)) - data, 0.0, scale=0.1)
    assert result.ok
    assert result.stats["steps"] < 5


@pytest.mark.parametrize("method", ["dense", "normal"])
def test_a_fit_s_own_jacobian_with_a_bound_and_what_was_found_at_the_optimum(method):
    def linearise(x):
        decay = jnp.exp(-x[1] * TIME)
        jacobian = jnp.stack([decay, -x[0] * TIME * decay], axis=1)
        return x[0] * decay - WAVY, jacobian, {"spectrum": jnp.fft.rfft(x[0] * decay)}

    def fit(highest):
        bounds = jnp.zeros(2), jnp.array([9, highest])
        return least_squares(linearise, jnp.array([1, 0.1]), method=method, bounds=bounds)

    ends = jax.jit(jax.vmap(fit))(np.tile([9, 0.5], 40))  # enough to queue for lanes
    assert ends.converged.all()
    np.testing.assert_allclose(ends.x[0], best_decay(WAVY), rtol=1e-10)
    slow = np.exp(-0.5 * TIME)
    amplitude = slow @ WAVY / (slow @ slow)
    np.testing.assert_allclose(ends.x[-1], [amplitude, 0.5], rtol=1e-10)
    np.testing.assert_allclose(ends.aux["spectrum"][-1], np.fft.rfft(amplitude * slow))


@pytest.mark.parametrize("method", ["dense", "normal", pytest.param("cg", marks=pytest.mark.slow)])
def test_a_symmetric_start_does_not_end_on_a_saddle(method):
    def residual(x, product):
        return jnp.concatenate([jnp.stack([x[0] * x[1] - product, x[2] - 1]), 0.5 * x[:2]])

    def fit(start, product):
        def linearise(x):
            return residual(x, product), jax.jacfwd(residual)(x, product), None

        function = (lambda x: residual(x, product)) if method == "cg" else linearise
        return least_squares(function, start, method=method)

    starts = np.array([[0.0, 0, 1], [0, 0, 1], [0, 0, 4], [1, -1, 1], [0, 0, 1]])
    products = np.array([3, -3, 3, 3, 0.1])
    ends = jax.jit(jax.vmap(fit))(starts, products)
    assert ends.converged.all()
    # At the minimum |x₀x₁| = |product| − 1/4, unless that is negative.
    np.testing.assert_allclose(ends.cost, [1.4375] * 4 + [0.01], rtol=1e-12)


def test_a_curved_valley_and_a_rate_that_could_leap_onto_a_plateau():
    def valley(x, _):
        return jnp.stack([1e3 * (x[1] - x[0] ** 2), 1 - x[0]])

    result = marquardt.solve(valley, [-1.5, 2.25], max_steps=100)
    np.testing.assert_allclose(result.check().value, 1, rtol=1e-10)

    def saturation(x, _):
        return x[0] * (1 - jnp.exp(-x[1] * (1 + 4 * TIME))) - 900 * (1 - np.exp(-0.4 - 1.6 * TIME))

    np.testing.assert_allclose(marquardt.solve(saturation, [2.0, 1.5]).check().value, [900, 0.4])
