import jax
import numpy as np
import pytest

from jaxinv import Result
from jaxinv.lateral import density, oblique, waves
from jaxinv.plot import lateral_sections
from tests.lateral.media import DT, WAVELET, beds, cells, error, lens, record, uniform
from tests.oracles.pseudospectral import plane_wave

DENSE, FAST = lens(0.3, (48, 20), (12, 4), dip=0.2), lens(0.1, (44, 22), (12, 4))
UNITS = {"dt": DT, "top_speed": 1.0, "top_density": 1.0, "wavelet": WAVELET}


def misfit(traces, reference):
    return np.linalg.norm(traces - reference) / np.linalg.norm(reference)


def gridded(traces, dx, dz):
    layers = round(44 / dz)
    return waves.Medium(cells(FAST, traces, dx, layers, dz), cells(DENSE, traces, dx, layers, dz))


def test_forward_converges_to_the_oracle_at_second_order():
    slowness = [0.0, 0.4]
    reference = np.stack([record(DENSE, FAST, 24, 4.0, 40, p) for p in slowness])
    errors = []
    for finer in (1, 2):
        dx, dz = 4 / finer, 1 / finer
        options = {"samples": 40, "slowness": slowness, "periodic": True, "substeps": 4 * finer}
        traces = waves.forward(gridded(24 * finer, dx, dz), dx=dx, dz=dz, **options, **UNITS)
        errors.append(misfit(traces[:, ::finer], reference))
    assert errors[0] < 0.03
    assert errors[0] / errors[1] > 3.3


def test_open_sides_match_a_wide_medium():
    reference = record(DENSE, FAST, 56, 4.0, 40)[:24]
    traces = waves.forward(gridded(24, 4.0, 1.0), dx=4, dz=1, dt=DT, samples=40)
    assert misfit(traces, reference) < 0.02


@pytest.mark.slow
def test_a_volume_in_float32():
    def body(x, y, z):
        return 1 + (DENSE(x, z) - 1) * np.exp(-(((y - 36) / 12) ** 2) / 2)

    x, y = 4.0 * np.arange(24), 4.5 * np.arange(16)
    volume = body(*np.meshgrid(x, y, np.arange(44) + 0.5, indexing="ij")).astype(np.float32)
    traces = waves.forward(
        waves.Medium(1500, 1000 * volume), dx=(6, 6.75), dz=1.5, dt=0.002, samples=36, periodic=True
    )
    assert traces.dtype == np.float32
    assert misfit(traces, plane_wave(body, uniform, [x, y], dt=DT, samples=36, width=3.0)) < 0.03


def test_too_long_a_step_is_refused_or_gives_nan():
    def respond(speed):
        medium = waves.Medium(speed, np.ones((1, 4)))
        return waves.forward(medium, dx=1, dz=1, dt=DT, samples=4, substeps=4)

    with pytest.raises(ValueError, match="substeps"):
        respond(2.0)
    uniform_traces, too_fast = jax.vmap(respond)(np.array([1.0, 2.0]))
    np.testing.assert_allclose(uniform_traces, 0, atol=1e-4)
    assert np.isnan(too_fast).all()


@pytest.mark.slow
def test_the_memory_of_a_gradient_grows_as_the_root_of_the_record():
    def scratch(samples):
        def energy(field):
            traces = waves.forward(waves.Medium(1.0, field), dx=4, dz=1, samples=samples, **UNITS)
            return (traces**2).sum()

        program = jax.jit(jax.grad(energy)).lower(np.ones((32, 64))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(1024) < 5 * scratch(64)


def noisy(traces, share=0.02):
    noise = share * np.abs(traces).max()
    return traces + noise * np.random.default_rng(0).standard_normal(traces.shape), noise


@pytest.mark.slow
def test_fit_improves_on_the_stripped_density():
    traces, noise = noisy(record(DENSE, uniform, 24, 4.0, 40))
    truth = cells(DENSE, 24, 4.0, 40)
    stripped = density.invert(traces, dx=4, dt=DT, speed=1, top_density=1, periodic=True)
    found = waves.fit(traces, dx=4, noise=noise, periodic=True, **UNITS)
    assert 0.7 < found.stats["misfit"] < 1.1
    assert found.valid.all()
    assert error(found.value.density, truth) < 0.75 * error(stripped.value, truth)


@pytest.mark.slow
def test_fit_improves_on_the_stripped_speed_and_density():
    fast, dense = lens(0.1, (64, 20), (20, 4)), lens(0.1, (58, 22), (20, 4), dip=0.1)
    slowness = [0.0, 0.5]
    traces, noise = noisy(np.stack([record(dense, fast, 20, 6.5, 40, p) for p in slowness]))
    options = {"dx": 6.5, "dt": DT, "top_speed": 1, "top_density": 1, "periodic": True}
    stripped = oblique.invert(traces, slowness, **options).value
    options |= {"slowness": slowness, "wavelet": WAVELET, "noise": noise, "max_steps": 4}
    found = waves.fit(traces, stripped, unknown="both", **options).value
    for name, field in [("speed", fast), ("density", dense)]:
        truth = cells(field, 20, 6.5, 36)
        before, after = (getattr(medium, name)[:, :36] for medium in (stripped, found))
        assert error(after, truth) < error(before, truth)


def bedded(x, z):
    return DENSE(x, z) * beds((9, 0.06), (12, -0.08), (26, 0.07), (28.5, -0.06))(z) ** (z > 0)


def fit_in_doubt(traces, noise, **doubts):
    doubts = {"wavelet_std": 0.0, "top_density": 1.0, "top_std": 0.0} | doubts
    return _fit_in_doubt(traces, noise, doubts)


@jax.jit
def _fit_in_doubt(traces, noise, doubts):
    return waves.fit(traces, dx=6.0, noise=noise, periodic=True, robust=True, **UNITS | doubts)


def coverage(found, field):
    error = found.value.density - cells(field, 16, 6.0, 32)
    return np.mean((np.abs(error) < 2 * found.std.density)[:, :26])


@pytest.mark.slow
def test_fit_explains_thin_beds_and_its_std_covers_them():
    traces, noise = noisy(record(bedded, uniform, 16, 6.0, 32), 0.004)
    found = fit_in_doubt(traces, noise).check()
    assert not found.stats["outliers"].any()
    assert coverage(found, bedded) > 0.88
    assert np.median(found.std.density) < 0.005
    assert not found.std.speed.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strength", "stated", "doubt"),
    [(1.15, {}, {"wavelet_std": 0.15}), (1.0, {"top_density": 1.03}, {"top_std": 0.03})],
)
def test_a_declared_doubt_enters_the_std_of_the_fit(strength, stated, doubt):
    traces, noise = noisy(strength * record(bedded, uniform, 16, 6.0, 32), 0.004)
    assert coverage(fit_in_doubt(traces, noise, **stated), bedded) < 0.7
    assert coverage(fit_in_doubt(traces, noise, **stated, **doubt).check(), bedded) > 0.95


@pytest.mark.slow
def test_fit_names_blunders():
    traces, noise = noisy(record(bedded, uniform, 16, 6.0, 32))
    clean = fit_in_doubt(traces, noise)
    traces[[2, 9], [5, 18]] += [40 * noise, -60 * noise]
    found = fit_in_doubt(traces, noise).check()
    assert np.argwhere(found.stats["outliers"]).tolist() == [[2, 5], [9, 18]]
    assert (np.abs(found.value.density - clean.value.density) < 3 * clean.std.density).all()
    assert coverage(found, bedded) > 0.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelet": [-1.0, 2.0, -1.0]}, "start is needed"),
        ({"unknown": "both"}, "slowness"),
        ({"unknown": "modulus"}, "unknown"),
        ({"noise": 0.0}, "noise"),
        ({"wavelet_std": -0.1}, "wavelet_std"),
        ({"start": waves.Medium(1.0, np.ones((5, 8)))}, "start has shape"),
    ],
)
def test_fit_names_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        waves.fit(np.zeros((4, 8)), **{"dx": 4, "noise": 0.01} | UNITS | change)


def test_sections_grey_out_what_is_not_valid():
    medium = gridded(24, 4.0, 1.0)
    valid = np.broadcast_to(np.arange(44) < 30, (24, 44))
    result = Result(medium, 0, valid, stats={"time": np.cumsum(1 / medium.speed, axis=1)})
    figure = lateral_sections(result, dx=4, dz=1, truth=medium)
    drawn = [axis.images[0].get_array() for axis in figure.axes if axis.images]
    assert [image.count() for image in drawn] == [24 * 44, 24 * 30] * 2
    np.testing.assert_array_equal(drawn[2], medium.density.T)
