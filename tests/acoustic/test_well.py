import jax
import numpy as np
import pytest

from jaxinv import Status, io
from jaxinv.acoustic import normal, well
from tests.oracles import goupillaud

WELLS = ["alma-3.las", "F03-02.las", "Torosa1Decim.LAS", "Torosa1_calibrated.LAS"]


def test_a_constant_gradient_blocks_to_its_closed_form():
    # For c = c₀ + gz, the speed at two-way time t is c₀·exp(gt/2).
    depth = np.linspace(0, 1000, 4001)
    layers = well.to_layers(depth, 2000 + depth, np.full(4001, 2.0), dt=0.01)
    assert len(layers.time) == int(2 * np.log(1.5) / 0.01)
    np.testing.assert_allclose(layers.impedance, 4000 * np.exp((layers.time + 0.005) / 2), 1e-6)
    np.testing.assert_allclose(layers.depth, 2000 * np.expm1(layers.time / 2), atol=1e-4)


def test_thin_beds_take_the_long_wave_average():
    density = np.tile([1.0, 9.0], 101)[:-1]
    layers = well.to_layers(np.arange(201.0), np.full(201, 2.0), density, dt=20)
    np.testing.assert_allclose(layers.impedance, np.full(10, 6.0))


def test_gaps_are_trimmed_at_the_ends_and_marked_inside():
    speed = np.full(101, 2.0)
    speed[:10] = speed[41:46] = np.nan
    layers = well.to_layers(np.arange(101.0), speed, np.ones(101), dt=10)
    np.testing.assert_allclose(layers.depth, np.arange(10, 100, 10))
    np.testing.assert_allclose(layers.filled, 0.5 * (np.arange(9) == 3), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"depth": [0, 2, 1]}, "depth must be increasing"),
        ({"speed": [1, -999.25, 1]}, r"speed\[1\] is -999.25"),
        ({"density": [np.nan, np.nan, 1]}, "both be logged"),
        ({"density": [1, 1]}, "one length"),
        ({"dt": 9}, "spans a two-way time of 4"),
    ],
)
def test_bad_logs_are_named(changes, cause):
    log = {"depth": [0, 1, 2], "speed": [1, 1, 1], "density": [1, 1, 1], "dt": 1}
    with pytest.raises(ValueError, match=cause):
        well.to_layers(**log | changes)


def blocked(path, dt):
    log = io.read_las(path)
    return np.asarray(well.to_layers(log.depth, log.vp, log.density, dt=dt).impedance)


@pytest.mark.optimised
def test_real_wells_go_to_a_trace_and_back(data_dir):
    wells = [blocked(data_dir / "las" / name, 0.002) for name in WELLS]
    longest = max(map(len, wells))  # one batch compiles once; water on top changes no echo
    impedance = np.stack([np.pad(z, (longest - len(z), 0), "edge") for z in wells])
    traces = normal.forward(impedance)
    expected = [goupillaud.response(goupillaud.reflectivity(z)) for z in impedance]
    np.testing.assert_allclose(traces, expected, rtol=0, atol=1e-13)
    result = normal.invert(traces, top=impedance[:, 0])
    assert result.valid.all()
    np.testing.assert_allclose(result.value, impedance, rtol=1e-8)


@pytest.mark.optimised
def test_fine_blocking_says_where_accuracy_ends(data_dir):
    # The well itself stays accurate at any blocking; with its contrasts tripled it does not.
    log = blocked(data_dir / "las" / "alma-3.las", 0.0005)
    impedance = np.stack([log, log**3])
    traces = np.array([goupillaud.response(goupillaud.reflectivity(z)) for z in impedance])
    result = jax.jit(normal.invert)(traces, top=impedance[:, 0])
    error = np.abs(result.value / impedance - 1)
    assert result.status.tolist() == [Status.OK, Status.PRECISION_LOST]
    assert error[0].max() < 1e-11 < error[result.valid].max() < 1e-8 < error.max()
