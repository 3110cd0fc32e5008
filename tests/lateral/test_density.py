import jax
import numpy as np
import pytest

from jaxinv import Status
from jaxinv.acoustic import normal
from jaxinv.core.result import InversionWarning
from jaxinv.lateral import density
from tests.lateral.media import DT, beds, cells, error, lens, record, uniform
from tests.oracles import goupillaud
from tests.oracles.pseudospectral import plane_wave

SHAPE = (32, 56)
BODY = lens(0.3, (64, 26), (16, 4.5), dip=0.25)
TRUTH = cells(BODY, 32, 4.0, 56)
UNITS = {"dx": 4.0, "dt": DT, "speed": 1.0, "top_density": 1.0}


@pytest.fixture(scope="module")
def traces():
    return record(BODY, uniform, 32, 4.0, 56)


def trace_by_trace(traces):
    return normal.invert(traces, top=1.0).value


def test_a_dipping_body_has_far_less_error_than_trace_by_trace(traces):
    found = density.invert(traces, **UNITS)
    assert found.valid.all()
    assert found.stats["periodic"].all()
    assert error(found.value, TRUTH) < 0.15 * error(trace_by_trace(traces), TRUTH)


def test_noise_is_estimated_and_lowers_the_gain(traces):
    noise = 0.02 * np.abs(traces).max()
    noisy = traces + noise * np.random.default_rng(0).standard_normal(SHAPE)
    found = density.invert(noisy, **UNITS)
    assert found.stats["noise"] == pytest.approx(noise, rel=0.2)
    assert found.stats["gain"].max() < 0.6 * density.invert(traces, **UNITS).stats["gain"].max()
    assert error(found.value, TRUTH) < 0.5 * error(trace_by_trace(noisy), TRUTH)


def test_a_line_cut_from_a_wider_medium():
    body = lens(0.3, (100, 26), (16, 4.5), dip=0.25)
    traces, truth = record(body, uniform, 56, 4.0, 56)[12:44], cells(body, 56, 4.0, 56)[12:44]
    found = density.invert(traces, **UNITS)
    assert not found.stats["periodic"].any()
    assert error(found.value, truth) < 0.4 * error(trace_by_trace(traces), truth)


@pytest.mark.parametrize("dx", [0.2, 4.0])
def test_a_layered_medium_gives_the_1d_answer(dx):
    layers = np.exp(np.cumsum(0.2 * np.random.default_rng(1).standard_normal(56)))
    trace = goupillaud.response(goupillaud.reflectivity(layers, top=1.0))
    found = density.invert(np.broadcast_to(trace, SHAPE), **UNITS | {"dx": dx})
    np.testing.assert_allclose(found.value, np.broadcast_to(layers, SHAPE), rtol=1e-9)


def test_si_units_in_float32(traces):
    found = density.invert(traces.astype(np.float32), dx=6, dt=0.002, speed=1500, top_density=1000)
    assert found.value.dtype == np.float32
    assert error(found.value / 1000, TRUTH) < 0.12


@pytest.mark.parametrize(
    ("bad", "status"), [(np.nan, Status.NON_FINITE), (1.5, Status.BREAKDOWN)], ids=["nan", "total"]
)
def test_what_lies_above_a_failure_is_kept(traces, bad, status):
    spoiled = traces.copy()
    spoiled[:, 48] = bad
    with pytest.warns(InversionWarning, match=status.name):
        found = density.invert(spoiled, **UNITS)
    assert (found.valid.sum(axis=1) == 48).all()
    assert np.isfinite(found.value).all()
    assert error(found.value[:, :48], TRUTH[:, :48]) < 0.2


@pytest.mark.slow
def test_an_instability_ends_valid(traces):
    noisy = traces + 0.01 * np.random.default_rng(0).standard_normal(SHAPE)
    with pytest.warns(InversionWarning, match="UNSTABLE"):
        found = density.invert(noisy, noise=0.0, **UNITS)  # too little is filtered out
    assert not found.valid[:, -1].any()
    assert np.isfinite(found.value).all()


@pytest.mark.slow
def test_a_volume_with_unequal_spacings():
    def body(x, y, z):
        return 1 + (lens(0.3, (40, 20), (12, 4), 0.2)(x, z) - 1) * np.exp(
            -(((y - 35) / 12) ** 2) / 2
        )

    x, y = 5.0 * np.arange(16), 6.0 * np.arange(12)
    traces = plane_wave(body, uniform, [x, y], dt=DT, samples=36, width=3.0)
    truth = body(*np.meshgrid(x, y, np.arange(36) + 0.5, indexing="ij"))
    found = density.invert(traces, **UNITS | {"dx": (5, 6)}, periodic=True)
    assert error(found.value, truth) < 0.15


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"traces": np.zeros(8)}, "traces"),
        ({"dx": [1.0, 2.0]}, "dx"),
        ({"speed": -1.0}, "speed"),
        ({"noise": -1.0}, "noise"),
        ({"periodic": "yes"}, "periodic"),
    ],
)
def test_bad_arguments_are_named(change, name):
    with pytest.raises(ValueError, match=name):
        density.invert(**{"traces": np.zeros(SHAPE)} | UNITS | change)


@pytest.mark.slow
def test_second_order_convergence():
    body, x = lens(0.3, (64, 26), (16, 5), dip=0.2), 4.0 * np.arange(32)
    errors = []
    for dz in (1.0, 0.5):
        layers = round(44 / dz)
        traces = plane_wave(body, uniform, [x], dt=2 * dz, samples=layers, width=2.4 * dz)
        found = density.invert(traces, **UNITS | {"dt": 2 * dz}, periodic=True)
        errors.append(error(found.value, cells(body, 32, 4.0, layers, dz)))
    assert errors[0] / errors[1] > 3


@pytest.mark.slow
def test_a_long_record_with_multiples_climbs_a_coarser_ladder():
    layering, body = beds((30, 0.6), (150, -0.5)), lens(0.3, (288, 90), (48, 12), dip=0.25)
    x = 9.0 * np.arange(64)
    one_period = plane_wave(
        lambda x, z: layering(x, z) * body(x, z), uniform, [x], dt=DT, samples=256, width=3.0
    )
    found = density.invert(np.tile(one_period, (8, 1)), **UNITS | {"dx": 9.0}, periodic=True)
    assert error(found.value[:64] / cells(layering, 64, 9.0, 256), cells(body, 64, 9.0, 256)) < 0.3


@pytest.mark.slow
def test_a_failure_spares_its_batch_and_the_gradient(traces):
    def upper_mean(traces, speed):
        found = density.invert(traces, **UNITS | {"speed": speed})
        return (found.value * found.valid).mean(), found.status

    batch = np.stack([traces, traces, traces, 0 * traces])
    batch[1, 3, 30] = np.nan
    differentiate = jax.vmap(jax.grad(upper_mean, has_aux=True))
    gradients, status = differentiate(batch, np.array([1.0, 1.0, -1.0, 1.0]))
    assert status.tolist() == [Status.OK, Status.NON_FINITE, Status.NOT_PHYSICAL, Status.OK]
    assert np.isfinite(gradients).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 9), (2, 1), (3, 1, 5)])
def test_tiny_surveys(shape):
    traces = np.zeros(shape)
    traces[..., 0] = 0.2
    np.testing.assert_allclose(density.invert(traces.tolist(), **UNITS).value, np.full(shape, 1.5))
