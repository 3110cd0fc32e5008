"""The lattice against time stepping and Levinson's recursion, with the CPU kernel and without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxinv import InversionError, InversionWarning, Status
from jaxinv.core import lattice
from tests.oracles import goupillaud

SAMPLES = 301  # odd, and long enough for two levels of division
RNG = np.random.default_rng(0)
WEAK = RNG.uniform(-0.1, 0.1, (2, SAMPLES))
MIRROR = 0.025 * (-1.0) ** np.arange(SAMPLES)  # weak interfaces whose echoes add in phase
STRONG = RNG.uniform(-0.25, 0.25, SAMPLES)
MEDIA = np.stack([*WEAK, MIRROR, STRONG])


def exact(r, **options):
    rows = [goupillaud.response(row.astype(np.longdouble), **options) for row in np.atleast_2d(r)]
    return np.array(rows, float).reshape(np.shape(r))


RESPONSES = exact(MEDIA)

pytestmark = pytest.mark.usefixtures("cpu_path")


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_agrees_with_time_stepping(free_surface, method):
    options = {"free_surface": free_surface, "method": method}
    response = exact(MEDIA, free_surface=free_surface)
    np.testing.assert_allclose(lattice.forward(MEDIA, **options), response, rtol=0, atol=2e-14)
    result = lattice.strip(response, **options)
    assert result.valid.all()
    np.testing.assert_allclose(result.value[:2], WEAK, rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.value, MEDIA, rtol=0, atol=1e-9)


def test_agrees_with_scipys_levinson():
    r = np.concatenate([[0], WEAK[0, 1:]])
    response = exact(r)
    impulse = scipy.signal.unit_impulse(SAMPLES)
    series = impulse + scipy.signal.lfilter(response, impulse - response, impulse)
    orders = np.arange(1, SAMPLES, 20)
    levinson = [scipy.linalg.solve_toeplitz(series[:k], series[1 : k + 1])[-1] for k in orders]
    stripped = lattice.strip(np.tile(response, (4, 1))).value[0]
    np.testing.assert_allclose(stripped[orders], levinson, rtol=0, atol=1e-12)


def test_strong_reflectors_cost_the_default_no_accuracy():
    r = np.random.default_rng(1).uniform(-1, 1, MEDIA.shape) * [[0.25], [0.3], [0.6], [0.99]]
    response = exact(r)
    np.testing.assert_allclose(lattice.forward(r), response, rtol=0, atol=1e-14)
    with pytest.warns(InversionWarning, match="PRECISION_LOST in 3 of 4"):
        auto, plain = (lattice.strip(response, method=m) for m in ("auto", "plain"))
    np.testing.assert_array_equal(auto.valid, plain.valid)
    errors = [np.where(x.valid, np.abs(x.value - r), 0).max(1) for x in (auto, plain)]
    assert (errors[0] <= 2 * errors[1]).all()
    assert (errors[0] < 1.5e-8).all()
    assert (errors[0][2:] > 1e-12).all()  # nor does `valid` end much too soon
    assert np.isfinite(auto.value).all()


@pytest.mark.parametrize("shape", [(1,), (2,), (0, 5), (2, 3, 7), (67, 70)])
def test_any_length_and_batch(shape):
    r = np.random.default_rng(2).uniform(-0.2, 0.2, shape)
    response = exact(r.reshape(-1, shape[-1])).reshape(shape)
    result = lattice.strip(response)
    assert result.status.shape == shape[:-1]
    np.testing.assert_allclose(result.value, r, rtol=0, atol=1e-12)
    np.testing.assert_allclose(lattice.forward(r), response, rtol=0, atol=1e-14)


@given(arrays(float, 12, elements=st.floats(-0.6, 0.6)))
def test_any_short_medium_is_recovered(r):
    np.testing.assert_allclose(lattice.strip(exact(r)).value, r, rtol=0, atol=1e-9)


def test_float32_is_kept_and_its_limit_is_stated():
    response = lattice.forward(MEDIA.astype(np.float32))
    np.testing.assert_allclose(response, RESPONSES, rtol=0, atol=3e-6)
    with pytest.warns(InversionWarning, match="float64"):
        result = lattice.strip(response)
    assert response.dtype == result.value.dtype == np.float32
    assert result.status.tolist() == [Status.OK] * 2 + [Status.PRECISION_LOST] * 2
    assert np.abs(result.value - MEDIA)[result.valid].max() < 4e-4


def test_a_bad_trace_keeps_its_top_and_harms_no_other():
    clean = RESPONSES[[0, 1, 0, 1]]
    spoiled = clean.copy()
    spoiled[1, 200], spoiled[2, 100], spoiled[3, 250] = np.nan, 5.0, 1e30
    with pytest.warns(InversionWarning, match="NON_FINITE in 1 of 4"):
        result = lattice.strip(spoiled)
    assert result.status.tolist() == [Status.OK, Status.NON_FINITE, *[Status.BREAKDOWN] * 2]
    assert result.valid.sum(1).tolist() == [SAMPLES, 200, 100, 250]
    expected = np.where(result.valid, lattice.strip(clean).value, 0)
    np.testing.assert_array_equal(result.value[0], expected[0])
    np.testing.assert_allclose(result.value, expected, rtol=0, atol=1e-13)
    with pytest.raises(InversionError, match="magnitude 1"):
        result.check()

    gradient = jax.jit(jax.grad(lambda x: (lattice.strip(x).value ** 2 * result.valid).sum()))
    np.testing.assert_array_equal(gradient(spoiled)[0], gradient(clean)[0])
    np.testing.assert_allclose(gradient(spoiled), gradient(clean), rtol=0, atol=1e-8)


@pytest.mark.parametrize("free_surface", [False, True])
def test_derivatives_of_both_paths_in_both_modes(free_surface):
    r = MEDIA[[0, 3]]
    change, weights = np.random.default_rng(3).standard_normal((2, *r.shape))
    # A complex step through the oracle is a derivative that is exact to rounding.
    stepped = [goupillaud.response(row, free_surface=free_surface) for row in r + 1e-30j * change]
    response, response_change = np.real(stepped), np.imag(stepped) / 1e-30

    def check(function, point, before, after, tolerance):
        @jax.jit
        def both_modes(point):
            return jax.jvp(function, (point,), (before,))[1], jax.vjp(function, point)[1](weights)

        pushed, (pulled,) = both_modes(point)
        np.testing.assert_allclose(pushed, after, rtol=0, atol=tolerance)
        np.testing.assert_allclose((pulled * before).sum(1), (weights * after).sum(1), tolerance)

    check(lambda r: lattice.forward(r, free_surface=free_surface), r, change, response_change, 1e-8)
    strip = lambda x: lattice.strip(x, free_surface=free_surface).value  # noqa: E731
    check(strip, response, response_change, change, 1e-6)


@pytest.mark.slow
def test_second_derivatives_match_the_plain_recursion():
    def curvature(method):
        def loss(r):
            response = lattice.forward(r, method=method) * 0.9
            return (lattice.strip(response, method=method).value ** 2).sum()

        along = lambda r: jnp.vdot(jax.grad(loss)(r), WEAK[::-1])  # noqa: E731
        return jax.jit(jax.grad(along))(WEAK), jax.jvp(jax.grad(loss), (WEAK,), (WEAK[::-1],))[1]

    np.testing.assert_allclose(curvature("auto"), curvature("plain"), rtol=0, atol=1e-8)


def test_vmap_compiles_to_the_program_of_a_batch():
    def loops(function):
        text = jax.jit(function).lower(np.zeros((64, SAMPLES))).as_text()
        work = ("stablehlo.while", "@jaxinv_lattice")
        return [x.split(" : ")[-1] for x in text.splitlines() if any(w in x for w in work)]

    assert loops(jax.vmap(lattice.strip)) == loops(lattice.strip) != []


def test_any_probe_with_a_leading_edge():
    r, probe = WEAK[0, :60], np.array([-2.0, 1.2, 0.7, -0.3])
    for free_surface in (False, True):
        response = exact(r, probe=probe, free_surface=free_surface)
        result = lattice.strip(response, probe=probe, free_surface=free_surface)
        np.testing.assert_allclose(result.value, r, rtol=0, atol=1e-12)


def test_method_of_characteristics():
    # A line driven by a step of voltage: the source holds v fixed, as a free surface does.
    r, impedance = np.concatenate([[0], WEAK[0, :59]]), 50.0
    voltage = np.ones(60)
    current = (voltage - 2 * exact(r, probe=voltage, free_surface=True)) / impedance
    down, up = (voltage + impedance * current) / 2, (voltage - impedance * current) / 2
    np.testing.assert_allclose(lattice.strip(up, probe=down).value, r, rtol=0, atol=1e-12)


def test_transmission_conserves_energy_and_obeys_kunetz():
    r = np.zeros((2, 1000))
    r[:, 1:7] = [[0.3, -0.2, 0.1, 0.4, -0.3, 0.2], [0.1, 0.2, -0.3, 0.1, 0.2, -0.1]]
    reflected, transmitted = np.fft.rfft([lattice.forward(r), lattice.transmission(r)])
    np.testing.assert_allclose(np.abs(reflected) ** 2 + np.abs(transmitted) ** 2, 1, rtol=1e-12)
    # Under a free surface, the response is one side of the transmission's autocorrelation.
    waves = [
        f(r, free_surface=True, method="plain") for f in (lattice.forward, lattice.transmission)
    ]
    reflected, transmitted = np.fft.rfft(waves)
    np.testing.assert_allclose(1 - 2 * reflected.real, np.abs(transmitted) ** 2, rtol=1e-10)


def test_transmission_agrees_with_time_stepping():
    pressure = np.array([goupillaud.simulate(r)[1] for r in MEDIA])
    scale = np.sqrt(np.prod((1 - MEDIA) / (1 + MEDIA), axis=1, keepdims=True))
    np.testing.assert_allclose(lattice.transmission(MEDIA), pressure * scale, rtol=0, atol=1e-13)


def test_a_rigid_bottom_reflects_everything():
    np.testing.assert_allclose(lattice.forward([0.0, 1.0, 0.5, 0.2]), [0, 1, 0, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lattice.forward([0.1, 1.5]), r"r\[1\] is 1.5"),
        (lambda: lattice.forward(0.1), "r needs samples"),
        (lambda: lattice.forward([0.1], method="fft"), "method must be"),
        (lambda: lattice.transmission([1.0]), "strictly"),
        (lambda: lattice.strip([0.1j]), "response must be real"),
        (lambda: lattice.strip([0.1], noise=-1), "noise must be"),
        (lambda: lattice.strip([0.1], noise=[1, 2]), "noise has shape"),
        (lambda: lattice.strip([0.1], threshold=True), "threshold needs noise"),
        (lambda: lattice.strip([0.1, 0.2], probe=[0, 1]), "leading edge"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
