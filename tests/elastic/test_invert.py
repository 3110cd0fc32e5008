import jax
import numpy as np
import pytest
from scipy import signal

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


def scores(result, truth):
    """Errors over `std` at the middle of each true layer but the first, [field, layer]."""
    cells = np.searchsorted(np.cumsum(result.value.thickness), media.middles(truth), "right")
    std = np.array([np.asarray(getattr(result.std, field))[cells] for field in media.FIELDS])
    true = np.array([getattr(truth, field) for field in media.FIELDS])
    return (mid_layer_errors(result.value, truth) * true)[:, 1:] / std[:, 1:]


def test_std_is_the_scatter_that_unstated_noise_makes():
    traces, rng = record(CLARKE, [0.4], 0.04), np.random.default_rng(0)
    noisy = traces + 2e-4 * rng.standard_normal((20, *traces.shape))
    results = [invert(each, CLARKE, [0.4], 0.04) for each in noisy]
    assert all(result.ok and np.all(result.valid) for result in results)
    assert np.mean([result.stats["noise"] for result in results]) == pytest.approx(2e-4, rel=0.15)
    assert 0.7 < np.sqrt(np.mean([scores(result, CLARKE) ** 2 for result in results])) < 1.2


def test_valid_ends_where_noise_takes_over():
    traces = record(CLARKE, [0.4], 0.04)
    noise = np.random.default_rng(1).standard_normal(traces.shape)
    results = [invert(traces + size * noise, CLARKE, [0.4], 0.04) for size in (2e-4, 1.5e-3, 3e-3)]
    depths = [int(result.valid.sum()) for result in results]
    assert LAYERS == depths[0] > depths[1] > 2 * depths[2] > 2
    for result, depth in zip(results, depths, strict=True):
        above = media.middles(CLARKE) < depth * result.value.thickness[0]
        assert mid_layer_errors(result.value, CLARKE)[:, above].max(initial=0) < 0.1


@pytest.mark.parametrize("width", [2.5, 5.0])
def test_band_passed_data_are_refused(width):
    phase = (np.arange(-30, 31) / width) ** 2
    ricker = (1 - phase) * np.exp(-phase / 2) / (2 * width)
    traces = signal.convolve(record(CLARKE, [0.4], 0.04), ricker[None, None, None], "same")
    assert failure(Status.UNDETERMINED, traces, CLARKE, [0.4], 0.04).valid.sum() == 1


@pytest.mark.slow
def test_declared_doubts_enter_std():
    clean, rng = record(CLARKE, [0.4], 0.04), np.random.default_rng(0)
    lags = np.arange(-SAMPLES, SAMPLES + 1)
    pulse = np.exp(-0.5 * (lags / 1.3) ** 2) / (1.3 * np.sqrt(2 * np.pi))
    # Tiny doubts stand for none, so that one compilation serves.
    none = dict.fromkeys(["wavelet_std", "phase_std", "top_std", "noise_correlation"], 1e-9)

    def run(traces, **told):
        noisy = traces + 5e-5 * rng.standard_normal(traces.shape)
        told = {"wavelet": pulse, "noise": 5e-5, **none, **told}
        return invert(noisy, CLARKE, [0.4], 0.04, **told)

    def low_cut(series):
        return signal.lfilter(*signal.butter(1, 0.002, "highpass"), series)

    exact = run(-3 * clean, wavelet=-3 * pulse)
    assert np.all(exact.valid)
    assert mid_layer_errors(exact.value, CLARKE).max() < 0.02
    rotated = (signal.hilbert(clean, 8 * SAMPLES)[..., :SAMPLES] * np.exp(0.17j)).real
    for traces, wrong, declared in [
        (1.1 * clean, {}, {"wavelet_std": 0.1}),
        (rotated, {}, {"phase_std": 10.0}),
        (clean, {"top_density": 1.05 * CLARKE.density[0]}, {"top_std": 0.05}),
        (low_cut(clean), {}, {"wavelet": low_cut(pulse)}),
    ]:
        assert scores(run(traces, **wrong), CLARKE).max() > 3, declared
        assert scores(run(traces, **wrong, **declared), CLARKE).max() < 3, declared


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
        ({"noise": -1}, "noise"),
        ({"noise": np.ones((1, 2, 2, 9))}, "noise"),
        ({"wavelet": np.ones(4)}, "wavelet"),
        ({"wavelet": np.zeros(3)}, "wavelet"),
        ({"top_std": -0.1}, "top_std"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"traces": np.zeros((1, 2, 2, 9)), "slowness": [0.1], "dt": 1, "dz": 1, "layers": 2}
    with pytest.raises(ValueError, match=name):
        elastic.invert(**{**good, **top(CLARKE), **change})
