import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxinv import Status
from jaxinv.core import tikhonov
from jaxinv.core.result import InversionWarning

ROWS, UNKNOWNS, NOISE = 30, 20, 1e-2
RNG = np.random.default_rng(1)
GRID = np.linspace(0, 1, UNKNOWNS)
BLUR = np.exp(-((np.linspace(0, 1, ROWS)[:, None] - GRID) ** 2) / 0.02) / 5
DATA = BLUR @ (2 + np.sin(5 * GRID)) + NOISE * RNG.standard_normal(ROWS)
DIFFERENCE = np.diff(np.eye(UNKNOWNS), axis=0)


def stacked(matrix, data, alpha, roughness=None, prior=0):
    """The same minimum, as one ordinary least-squares problem."""
    roughness = np.eye(matrix.shape[1]) if roughness is None else roughness
    weighted = np.sqrt(alpha) * roughness
    right = np.concatenate([data, weighted @ (prior + np.zeros(matrix.shape[1]))])
    return np.linalg.lstsq(np.concatenate([matrix, weighted]), right)[0]


def by_definition(rule, matrix, data):
    """The α of each rule, from dense solves and numerical derivatives."""

    def curve(place):
        x = stacked(matrix, data, np.exp(place), DIFFERENCE)
        return np.log([np.linalg.norm(matrix @ x - data), np.linalg.norm(DIFFERENCE @ x)])

    def gcv(place):
        normal = matrix.T @ matrix + np.exp(place) * DIFFERENCE.T @ DIFFERENCE
        return curve(place)[0] - np.log(
            len(data) - np.trace(np.linalg.solve(normal, matrix.T @ matrix))
        )

    def bend(place, spacing=1e-2):
        before, here, after = (curve(place + k * spacing) for k in (-1, 0, 1))
        first, second = (after - before) / (2 * spacing), (after - 2 * here + before) / spacing**2
        return (first[1] * second[0] - first[0] * second[1]) / np.linalg.norm(first) ** 3

    if rule == "discrepancy":
        return np.exp(
            optimize.brentq(lambda t: curve(t)[0] - np.log(NOISE * len(data) ** 0.5), -25, 5)
        )
    score = {"gcv": gcv, "lcurve": bend}[rule]
    best = min(np.arange(-14, 5, 0.5), key=score)
    return np.exp(optimize.minimize_scalar(score, bounds=(best - 0.5, best + 0.5)).x)


def test_a_sweep_of_alpha_matches_stacked_least_squares():
    alphas = np.array([1e-14, 1e-4, 1, 1e12])
    result = tikhonov.solve(
        BLUR, DATA, alpha=alphas, roughness=jnp.diff, prior=GRID**2, noise=NOISE
    )
    assert result.ok.all()
    for alpha, value, misfit in zip(alphas, result.value, result.stats["misfit"], strict=True):
        expected = stacked(BLUR, DATA, alpha, DIFFERENCE, GRID**2)
        np.testing.assert_allclose(value, expected, atol=1e-7 * np.abs(expected).max())
        np.testing.assert_allclose(misfit, np.sqrt(np.mean((BLUR @ expected - DATA) ** 2)))
    inverse = np.array([stacked(BLUR, unit, 1e-4, DIFFERENCE) for unit in np.eye(ROWS)])
    np.testing.assert_allclose(result.std[1], NOISE * np.linalg.norm(inverse, axis=0))
    np.testing.assert_allclose(result.stats["resolved"][1], np.trace(inverse.T @ BLUR))


@pytest.mark.parametrize("rule", ["gcv", "lcurve", "discrepancy"])
def test_rules_match_their_definitions(rule):
    result = tikhonov.solve(BLUR, DATA, alpha=rule, roughness=DIFFERENCE, noise=NOISE)
    assert result.ok
    np.testing.assert_allclose(result.stats["alpha"], by_definition(rule, BLUR, DATA), rtol=2e-3)


@pytest.mark.parametrize(
    "rule", ["gcv", *(pytest.param(r, marks=pytest.mark.slow) for r in ("discrepancy", "lcurve"))]
)
def test_rules_for_a_function_match_their_definitions(rule):
    matrix, data = BLUR[::2], DATA[::2]  # few enough rows for an exact trace
    result = tikhonov.solve(
        lambda x: matrix @ x, data, alpha=rule, roughness=jnp.diff, noise=NOISE, shape=UNKNOWNS
    )
    assert result.ok
    alpha = result.stats["alpha"]
    np.testing.assert_allclose(alpha, by_definition(rule, matrix, data), rtol=2e-3)
    np.testing.assert_allclose(result.value, stacked(matrix, data, alpha, DIFFERENCE), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["gcv", "lcurve", "discrepancy"])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_chosen_alpha_moves_with_the_matrix_and_the_data(rule, as_function):
    @jax.jit
    def recovered(shift):
        matrix = BLUR * (1 + shift * GRID[None])
        operator = (lambda x: matrix @ x) if as_function else matrix
        data = DATA + shift * np.cos(np.arange(ROWS)) / 10
        return tikhonov.solve(
            operator, data, alpha=rule, roughness=jnp.diff, noise=NOISE, shape=UNKNOWNS
        ).value[3]

    expected = (recovered(1e-4) - recovered(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(recovered)(0.0), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "as_function", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["matrix", "function"]
)
def test_derivatives_for_a_wide_complex_matrix_with_equal_singular_values(as_function):
    matrix = np.fft.fft(np.eye(6))[:3]
    data, roughness = np.array([1 + 2j, -1j, 0.5]), np.diff(np.eye(6), axis=0)
    turn = np.random.default_rng(0).standard_normal((3, 6)) * (1 + 1j)

    def inputs(shift):
        return matrix + shift * turn, data + 1j * shift, 0.3 + shift, roughness * (1 + shift)

    def recovered(shift):
        moved, right, alpha, rough = inputs(shift)
        operator = (lambda x: moved @ x) if as_function else moved
        x = tikhonov.solve(operator, right, alpha=alpha, roughness=rough, shape=6).value
        return x[1].imag + x[2].real

    before, here, after = (
        x[1].imag + x[2].real for x in (stacked(*inputs(h)) for h in (-1e-5, 0, 1e-5))
    )
    value, slope = jax.jit(jax.value_and_grad(recovered))(0.0)
    np.testing.assert_allclose([value, slope], [here, (after - before) / 2e-5], rtol=1e-7)


def test_failures_stay_in_their_own_element():
    matrix = np.array([[1, 1, 0], [0, 0, 2]], np.float32)
    data = np.array([[2, 4], [np.nan, 4], [2, 4], [2, 4]], np.float32)
    alphas = np.array([1, 1, -1, 0], np.float32)

    def total(matrix):
        result = jax.vmap(lambda b, alpha: tikhonov.solve(matrix, b, alpha=alpha))(data, alphas)
        return result.value.sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(matrix)
    statuses = [Status.OK, Status.NON_FINITE, Status.NOT_PHYSICAL, Status.UNDETERMINED]
    assert result.status.tolist() == statuses
    assert result.value.dtype == np.float32
    np.testing.assert_allclose(
        np.array(result.value)[[0, 3]], [[2 / 3, 2 / 3, 1.6], [1, 1, 2]], rtol=1e-5
    )
    assert np.isfinite(result.value).all()
    assert np.isfinite(gradient).all()


def test_an_understated_noise_is_a_poor_fit():
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        tikhonov.solve(BLUR, DATA, alpha="discrepancy", roughness=DIFFERENCE, noise=NOISE / 100)


def test_a_null_space_shared_with_the_roughness_is_undetermined():
    blind = BLUR - BLUR.mean(axis=1, keepdims=True)
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        result = tikhonov.solve(blind, DATA, alpha="gcv", roughness=DIFFERENCE, noise=NOISE)
    expected = stacked(blind, DATA, result.stats["alpha"], DIFFERENCE)
    np.testing.assert_allclose(result.value, expected, atol=1e-9)


@pytest.mark.slow
def test_a_function_that_is_not_linear_is_reported():
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        tikhonov.solve(lambda x: x + x**2, GRID, alpha=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": -1.0}, "alpha must be finite and not negative"),
        ({"alpha": "best"}, "alpha must be one of"),
        ({"alpha": "discrepancy"}, "needs noise"),
        ({"data": DATA[1:]}, "data must have shape"),
        ({"roughness": np.eye(3)}, "roughness must have 20 columns"),
        ({"prior": np.ones(3)}, "prior has shape"),
        ({"operator": lambda x: BLUR @ x}, "shape="),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        tikhonov.solve(**{"operator": BLUR, "data": DATA, "alpha": 1.0} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("roughness", [None, jnp.diff])
def test_a_function_in_float32_is_right_with_its_slope_or_says_so(roughness):
    rng, depth = np.random.default_rng(3), np.linspace(0, 1, 48)
    blur = 1 / (1 + (np.subtract.outer(depth, depth) / 0.15) ** 2) / 20
    data = blur @ np.abs(np.cos(5 * depth)) + 2e-4 * rng.standard_normal(48)
    blur, data = blur.astype("float32"), data.astype("float32")
    alphas = np.float32(10.0 ** -np.arange(2, 11))

    def fit(alpha):
        result = tikhonov.solve(lambda x: blur @ x, data, alpha=alpha, roughness=roughness)
        return result.value, result

    slopes, result = jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(alphas)
    assert result.ok[:5].all()
    assert np.isfinite(slopes[:5]).all()
    matrix, rough = blur.astype(float), np.eye(48) if roughness is None else np.diff(np.eye(48)).T
    for index in np.flatnonzero(result.ok):
        hessian = matrix.T @ matrix + alphas[index] * rough.T @ rough
        x = np.linalg.solve(hessian, matrix.T @ data)
        slope = -np.linalg.solve(hessian, rough.T @ rough @ x)
        assert np.linalg.norm(result.value[index] - x) < 2e-3 * np.linalg.norm(x)
        if not np.isnan(slopes[index]).all():
            assert np.linalg.norm(slopes[index] - slope) < 2e-2 * np.linalg.norm(slope)
