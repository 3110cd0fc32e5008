import jax
import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from jaxinv import InversionWarning, Status
from jaxinv.acoustic import Medium, oblique
from tests.acoustic.oblique import media
from tests.acoustic.oblique.media import DT, FAST_BELOW, GRADIENT
from tests.oracles import plane_waves
from tests.oracles.plane_waves import THESIS

# Most tests share these sizes, and so one compiled program.
SAMPLES, CELLS = 400, 260
TWO = [0.12, 0.15]


def invert(traces, slowness, truth, **options):
    options = {"dt": DT, "dz": 0.005, "layers": CELLS, "noise": 0.0} | options
    return oblique.invert(
        traces, slowness, top_speed=truth[1][0], top_density=truth[2][0], **options
    )


def measure(layers, slowness, **options):
    return plane_waves.traces(layers, slowness, DT, SAMPLES, **options)


def failing(status, *arguments, **options):
    with pytest.warns(InversionWarning, match=status.name):
        result = invert(*arguments, **options)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return result


@pytest.mark.parametrize("width", [0.8, 1.2])
def test_thesis_medium_through_an_unknown_filter(width):
    result = invert(measure(THESIS, TWO, width=width), TWO, THESIS)
    assert result.valid.all()
    assert np.abs(media.errors(result.value, THESIS)).max() < 1e-4


def test_units_order_and_sign_of_slowness_do_not_matter():
    traces = measure(THESIS, TWO)
    in_si = [1000 * values for values in THESIS]
    result = invert(traces[::-1], [-0.15e-3, 0.12e-3], in_si, dz=5)
    np.testing.assert_allclose(
        result.value.speed, 1000 * np.asarray(invert(traces, TWO, THESIS).value.speed)
    )


@pytest.mark.slow
def test_unfiltered_response_of_forward():
    traces = oblique.forward(Medium(*THESIS), TWO, dt=DT, samples=SAMPLES)
    assert np.abs(media.errors(invert(traces, TWO, THESIS).value, THESIS)).max() < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_random_media_with_steps_of_15_percent(seed):
    layers = plane_waves.random_layers(np.random.default_rng(seed), 9, 0.15)
    slowness = [0.05, 0.18]
    result = invert(measure(layers, slowness), slowness, layers, dz=0.0045)
    assert np.abs(media.errors(result.value, layers)).max() < 3e-3


def test_second_order_convergence_on_a_smooth_medium():
    def profile(depth):
        bump = np.exp(-(((depth - 0.3) / 0.08) ** 2))
        return 3 + 0.4 * bump, 2 - 0.3 * bump

    layers = (np.full(599, 0.001), *profile(0.001 * (np.arange(600) + 0.5)))
    slowness, worst = [0.0, 0.2], []
    for dt in (0.002, 0.001):
        traces = plane_waves.traces(layers, slowness, dt, SAMPLES, period=1024)
        found = invert(traces, slowness, layers, dt=dt, dz=0.002).value
        worst.append(np.abs(found.density - profile(0.002 * (np.arange(CELLS) + 0.5))[1]).max())
    assert np.log2(worst[0] / worst[1]) == pytest.approx(2, abs=0.15)


def draws(layers, slowness, noise, count=25, **options):
    rng, clean = np.random.default_rng(0), measure(layers, slowness)
    noisy = clean + noise * rng.standard_normal((count, *clean.shape))
    results = [invert(traces, slowness, layers, noise=noise, **options) for traces in noisy]
    return np.array([media.errors(result.value, layers) for result in results]), results[0]


def test_std_matches_the_scatter_under_noise():
    errors, result = draws(THESIS, TWO, 5e-5)
    cell = media.cells_at(result.value, media.middles(THESIS))
    claimed = np.array([result.std.speed, result.std.density])[:, cell] / np.array(THESIS[1:])
    ratio = np.sqrt(np.mean(errors**2, axis=0)) / claimed
    assert 0.3 < ratio[:, 1:].min() < ratio.max() < 1.2


def test_threshold_helps_between_sparse_reflections_and_spares_a_gradient():
    layers = (np.array([0.3, 0.3]), np.array([3.0, 3.4, 3.1]), np.array([2.0, 2.2, 2.5]))
    slowness, noise = [0.0, 0.2], 5e-4
    errors, _ = draws(layers, slowness, noise)
    # Without it, ln Z at normal incidence walks by 2·noise in each of the 190 samples above.
    assert errors[:, :, -1].sum(axis=1).std() < 0.5 * 2 * noise * np.sqrt(190)
    result = invert(measure(GRADIENT, slowness), slowness, GRADIENT, noise=noise, dz=0.0035)
    impedance = np.asarray(result.value.impedance)[media.cells_at(result.value, 0.8025)]
    assert impedance == pytest.approx(GRADIENT[1][160] * GRADIENT[2][160], rel=0.04)


@pytest.mark.parametrize("oblique_one", [0.3, 0.34])
def test_two_slownesses_end_at_a_total_reflection(oblique_one):
    slowness = [0.05, oblique_one]
    traces = measure(FAST_BELOW, slowness, period=2**15)
    result = failing(Status.TURNING_POINT, traces, slowness, FAST_BELOW)
    assert 0.62 < 0.005 * np.sum(result.valid) <= 0.69
    assert np.abs(media.errors(result.value, FAST_BELOW)[:, :5]).max() < 0.015


def test_precursor_in_a_smooth_medium_is_not_trusted():
    slowness = [0.05, 0.34]
    result = failing(Status.TURNING_POINT, measure(GRADIENT, slowness), slowness, GRADIENT)
    valid = np.asarray(result.valid)[:200]
    miss = np.abs(np.asarray(result.value.density)[:200] - GRADIENT[2])
    assert not valid[90:].any()
    assert np.all(miss[valid] <= 3 * np.asarray(result.std.density)[:200][valid] + 1e-3)


def test_other_slownesses_carry_on_below_a_turning_point():
    slowness = [0.3, 0.0, 0.15]
    result = invert(measure(FAST_BELOW, slowness), slowness, FAST_BELOW, dz=0.0043)
    assert result.valid.all()
    assert np.abs(media.errors(result.value, FAST_BELOW)).max() < 2e-3
    used, turned = (np.asarray(result.stats[name]) for name in ("used", "turned"))
    assert used[1:].all()
    assert 0.62 < 0.0043 * used[0].sum() <= 0.69
    np.testing.assert_array_equal(turned, ~used)


def test_close_angles_are_reported():
    slowness = [0.12, 0.1205]
    result = failing(Status.INSEPARABLE, measure(THESIS, slowness), slowness, THESIS)
    assert not result.valid.any()


def test_layers_below_the_record_are_not_valid():
    result = failing(Status.RECORD_TOO_SHORT, measure(THESIS, TWO), TWO, THESIS, dz=0.02)
    assert 0.02 * np.sum(result.valid) == pytest.approx(3.2, abs=0.1)


@pytest.mark.parametrize(("damage", "status"), [(np.nan, Status.NON_FINITE), (9, Status.BREAKDOWN)])
def test_what_lies_above_a_bad_sample_is_kept(damage, status):
    traces = measure(THESIS, TWO)
    traces[1, 60] = damage
    result = failing(status, traces, TWO, THESIS)
    assert 0.005 * np.sum(result.valid) == pytest.approx(0.6, abs=0.03)
    assert np.abs(media.errors(result.value, THESIS)[:, :5]).max() < 1e-3


def test_marching_updates():
    layers = plane_waves.random_layers(np.random.default_rng(1), 8, 0.15, thickness=(0.1, 0.1))
    slowness = [0.05, 0.18]
    options = {"method": "marching", "dz": 0.1, "layers": 8, "noise": None, "free_surface": True}
    traces = measure(layers, slowness, free_surface=True)
    discrete, continuous = (
        media.errors(invert(traces, slowness, layers, update=update, **options).value, layers)
        for update in ("discrete", "continuous")
    )
    assert np.abs(discrete).max() < 3e-3 < np.abs(continuous).max() < 0.1
    grazing = failing(Status.TURNING_POINT, traces, [0.05, 0.331], layers, **options)
    assert not grazing.valid[1:].any()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"slowness": [0.1]}, "slowness"),
        ({"slowness": [0.1], "traces": np.zeros((1, 9))}, "at least two"),
        ({"slowness": [0.1, 0.2]}, "slowness"),
        ({"dz": 0}, "dz"),
        ({"noise": [1.0, 1.0, 1.0]}, "noise"),
        ({"method": "born"}, "method"),
        ({"update": "continuous"}, "update"),
    ],
)
def test_bad_arguments_are_named(options, name):
    arguments = {"traces": np.zeros((2, 9)), "slowness": TWO} | options
    with pytest.raises(ValueError, match=name):
        invert(arguments.pop("traces"), arguments.pop("slowness"), THESIS, **arguments)


@pytest.mark.slow
def test_failures_stay_within_their_batch_element_in_float32():
    slowness = np.float32([[0.05, 0.2], [0.05, 0.3], [0.05, 0.2], [0.05, 0.6]])
    traces = np.float32([measure(FAST_BELOW, row) for row in slowness[[0, 1, 2, 2]]])
    traces[2, 0, 100] = np.nan

    def valid_sum(traces, slowness):
        result = invert(traces, slowness, FAST_BELOW, dz=0.0043, noise=None)
        return (result.valid * result.value.speed).sum(), result

    gradient, results = jax.jit(jax.vmap(jax.grad(valid_sum, has_aux=True)))(traces, slowness)
    expected = [Status.OK, Status.TURNING_POINT, Status.NON_FINITE, Status.NOT_PHYSICAL]
    np.testing.assert_array_equal(results.status, expected)
    assert np.isfinite(gradient).all()
    first = jax.tree.map(lambda leaf: leaf[0], results.value)
    assert first.speed.dtype == np.float32
    assert np.abs(media.errors(first, FAST_BELOW)).max() < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("blocking", [10, 1])
def test_real_well(data_dir, blocking):
    well = media.blocked_well(data_dir / "las/alma-3.las", blocking)
    layers = well.thickness, well.speed, well.density
    slowness = np.linspace(0, 0.8, 4) / well.speed.max()
    traces = plane_waves.traces(layers, slowness, 5e-4, 1400)
    result = invert(traces, slowness, layers, dt=5e-4, dz=1, layers=1180, noise=None)
    truth = well.at(np.arange(1180) + 0.5)
    assert result.valid.mean() > 0.95
    for field in ("speed", "density"):
        found, std, true = (
            np.asarray(getattr(m, field)) for m in (result.value, result.std, truth)
        )
        smoothed = uniform_filter1d(found, 30) / uniform_filter1d(true, 30) - 1
        assert np.sqrt(np.mean(smoothed**2)) < 0.01
        assert np.mean(np.abs(found - true) < 3 * std) > 0.9
        assert np.median(std) < 2 * np.sqrt(np.mean((found - true) ** 2))
