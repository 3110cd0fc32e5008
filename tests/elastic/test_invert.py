import jax
import numpy as np
import pytest

from jaxinv import Status, elastic
from jaxinv.core.result import InversionWarning
from tests.oracles import elastic_media as media
from tests.oracles.elastic_media import CLARKE, SMOOTH, medium, mid_layer_errors, responses, top

# One size throughout, so that each data set compiles once.
SAMPLES, LAYERS = 288, 240


def record(truth, slowness, dt, width=1.3, **options):
    return responses(truth, slowness, dt=dt, samples=SAMPLES, width=width, **options)


def invert(traces, truth, slowness, dt, **options):
    options = {"dz": media.middles(truth)[-1] / (LAYERS - 1.3), **top(truth), **options}
    return elastic.invert(traces, slowness, dt=dt, layers=LAYERS, **options)


def error(truth, slowness, dt, width=1.3, free_surface=False, **options):
    traces = record(truth, slowness, dt, width, free_surface=free_surface)
    result = invert(traces, truth, slowness, dt, free_surface=free_surface, **options)
    assert result.ok
    assert np.all(result.valid)
    return mid_layer_errors(result.value, truth).max()


def failure(status, *arguments, **options):
    with pytest.warns(InversionWarning, match=status.name):
        result = invert(*arguments, **options)
    assert result.status == status
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.value))
    return jax.tree.map(np.asarray, result)


@pytest.mark.parametrize("width", [1, 2])
def test_thesis_media(width):
    assert error(SMOOTH, [0.1], 0.005, width) < 0.002
    assert error(CLARKE, [0.4], 0.04, width) < 0.003


@pytest.mark.parametrize(("seed", "width"), [(0, 1), (1, 1.5), (2, 2)])
def test_random_media(seed, width):
    assert error(media.random_medium(seed), [0.1], 0.005, width) < 0.01


def test_a_sharp_step_is_crossed_exactly():
    truth = medium([0.4], [2, 2.8], [1.2, 1.8], [1.8, 2.7])
    assert error(truth, [0.2], 0.005) < 0.003


def test_second_order_on_a_gradient():
    def profile(depth):
        bump = np.exp(-(((depth - 0.5) / 0.15) ** 2))
        return np.array([3 + 0.3 * bump, 1.9 + 0.3 * bump, 2.2 - 0.2 * bump])

    truth = medium(np.full(299, 1 / 300), *profile((np.arange(300) + 0.5) / 300))

    def deviation(dt):
        found = invert(record(truth, [0.15], dt, 2), truth, [0.15], dt, dz=0.003).value
        found = np.array([found.vp, found.vs, found.density])
        return np.abs(found / profile(0.003 * (np.arange(LAYERS) + 0.5)) - 1).max()

    assert np.log2(deviation(0.008) / deviation(0.004)) == pytest.approx(2, abs=0.2)


def test_riccati_form_under_a_free_surface():
    assert error(CLARKE, [0.4], 0.04, free_surface=True, method="riccati") < 0.004


@pytest.mark.slow
def test_slownesses_are_averaged_under_a_free_surface():
    slowness, options = [0.2, 0.3, 0.4], {"free_surface": True, "responses": ("pp", "ps", "ss")}
    traces = record(CLARKE, slowness, 0.045, free_surface=True)
    traces[:, 0, 1] = np.nan

    def worst(data):
        return mid_layer_errors(
            invert(data, CLARKE, slowness, 0.045, **options).value, CLARKE
        ).max()

    assert worst(traces) < 0.004
    # An error at one slowness is diluted by the others.
    gains = np.array([1, 1.05, 1])[:, None, None, None]
    assert worst(gains * traces) < 0.5 * worst(1.05 * traces)


def test_p_source_at_two_slownesses():
    assert error(CLARKE, [0.2, 0.4], 0.04, responses=("pp", "ps")) < 0.005


@pytest.mark.parametrize("width", [1, 2])
def test_sharp_sea_floor(width):
    assert error(media.SHARP_FLOOR, [0.05, 0.25, 0.36], 0.004, width) < 0.02
    assert error(media.HARD_FLOOR, [0.05, 0.18, 0.26], 0.004, width) < 0.02


@pytest.mark.slow
def test_gradual_sea_floor():
    truth, slowness = media.GRADUAL_FLOOR, [0.05, 0.25, 0.4]
    found = invert(
        record(truth, slowness, 0.004)[:, 0, 0], truth, slowness, 0.004, sea_floor="gradual"
    )
    errors = mid_layer_errors(found.value, truth)
    assert errors[[0, 2]].max() < 0.01
    assert (errors[1] * truth.vs).max() < 0.02  # km/s
    assert errors[1, 0] == 0


@pytest.mark.slow
def test_float32_in_si_units():
    truth = jax.tree.map(lambda values: 1000 * values, CLARKE)
    found = invert(record(truth, [4e-4], 0.04).astype(np.float32), truth, [4e-4], 0.04)
    assert {leaf.dtype for leaf in jax.tree.leaves(found.value)} == {np.dtype(np.float32)}
    assert mid_layer_errors(found.value, truth).max() < 0.003


@pytest.mark.parametrize("vp", [3.1, 3.5, 4.2, 5])
def test_stops_at_a_turning_point(vp):
    truth = medium([0.3] * 3, [2, 2.1, 2.2, vp], [1.2, 1.3, 1.3, 0.57 * vp], [2, 2.1, 2.2, 2.4])
    found = failure(Status.TURNING_POINT, record(truth, [0.33], 0.005), truth, [0.33], 0.005)
    assert found.stats["depth"] == pytest.approx(0.9, rel=0.08)
    assert found.valid[:180].all()
    assert not found.valid[-10:].any()


def test_a_steep_wave_that_does_not_turn():
    truth = medium([0.3] * 3, [2, 2.1, 2.2, 2.9], [1.2, 1.3, 1.3, 1.65], [2, 2.1, 2.2, 2.4])
    assert error(truth, [0.33], 0.006) < 0.01


def test_inseparable_slownesses():
    found = failure(Status.INSEPARABLE, record(SMOOTH, [0.0], 0.005), SMOOTH, [0.0], 0.005)
    assert found.valid.sum() == 1
    # Near normal incidence, PS repeats what SS says wherever vp = 2 vs.
    truth = CLARKE.replace(vs=np.append(CLARKE.vs[:2], CLARKE.vp[2:] / 2))
    found = failure(Status.INSEPARABLE, record(truth, [0.03], 0.05), truth, [0.03], 0.05)
    assert found.stats["depth"] == pytest.approx(2, abs=0.2)


def test_bad_data_keep_what_lies_above():
    traces = record(CLARKE, [0.4], 0.04)
    clean = np.asarray(invert(traces, CLARKE, [0.4], 0.04).value.vs)
    for value, status in [(np.nan, Status.NON_FINITE), (50, Status.BREAKDOWN)]:
        damaged = traces.copy()
        damaged[0, 1, 1, 150] = value
        found = failure(status, damaged, CLARKE, [0.4], 0.04)
        assert 100 < found.valid.sum() < 140
        np.testing.assert_allclose(found.value.vs[found.valid], clean[found.valid], rtol=1e-3)
    failure(Status.BREAKDOWN, 30 * traces, CLARKE, [0.4], 0.04)
    found = failure(Status.RECORD_TOO_SHORT, traces, CLARKE, [0.4], 0.04, dz=0.05)
    assert found.stats["depth"] == pytest.approx(7.2, abs=0.2)


@pytest.mark.slow
def test_failures_stay_in_their_batch_element_with_finite_gradients():
    traces = np.stack([record(CLARKE, [0.4], 0.04)] * 4)
    traces[1, ..., 150] = np.nan
    traces[2] *= 30

    def total(data, top_vs):
        result = invert(data, CLARKE, [0.4], 0.04, top_vs=top_vs)
        return (result.value.vs * result.valid).sum(), result.status

    gradients, status = jax.vmap(jax.grad(total, (0, 1), has_aux=True))(
        traces, np.array([1.0, 1, 1, -1])
    )
    assert status.tolist() == [Status.OK, Status.NON_FINITE, Status.BREAKDOWN, Status.NOT_PHYSICAL]
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"traces": np.zeros((2, 2, 2, 9))}, "traces"),
        ({"slowness": [0.6]}, "slowness"),
        ({"responses": ("pp",)}, "slowness needs 3"),
        ({"responses": ("ss",)}, "responses"),
        ({"responses": ("px",)}, "responses"),
        ({"top_vs": 0, "responses": ("pp", "ps")}, "liquid"),
        ({"top_vs": 1.7}, "top_vs"),
        ({"sea_floor": "sharp"}, "top_vs"),
        ({"method": "schur"}, "method"),
        ({"dz": -1}, "dz"),
        ({"layers": 0}, "layers"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"traces": np.zeros((1, 2, 2, 9)), "slowness": [0.1], "dt": 1, "dz": 1, "layers": 2}
    with pytest.raises(ValueError, match=name):
        elastic.invert(**{**good, **top(CLARKE), **change})
