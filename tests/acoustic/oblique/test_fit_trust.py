"""`fit` where the model is not exact: thin beds, a doubtful source or top, and blunders."""

import jax
import numpy as np
import pytest

from experiments._trust import tools
from jaxinv import InversionWarning, Status, fitting
from jaxinv.acoustic import Medium, oblique
from tests.oracles import image_sources, plane_waves

pytestmark = pytest.mark.slow

DT, SAMPLES = 0.002, 128
LAGS = np.arange(-30, 31)
RICKER = image_sources.ricker(LAGS * DT, 35.0)
SLOWNESS = np.array([0.0, 0.9, 1.5, 1.9]) * 1e-4
GRID = np.append(70.0, np.full(20, 10.0))
BLOCKS = (
    np.array([70.0, 55.0, 62.0, 48.0]),
    np.array([2800.0, 3100.0, 2900.0, 3300.0, 3150.0]),
    np.array([2200.0, 2320.0, 2250.0, 2400.0, 2480.0]),
)


def measure(layers, share, wavelet=RICKER):
    """Noisy traces, and the noise, which is a `share` of their rms."""
    clean = plane_waves.traces(layers, SLOWNESS, DT, SAMPLES, wavelet=wavelet, period=1024)
    noise = share * clean.std()
    return clean + noise * np.random.default_rng(7).standard_normal(clean.shape), noise


def logs(medium):
    return np.log([medium.speed, medium.density])


def relative_std(result):
    return np.array([result.std.speed, result.std.density]) / np.exp(logs(result.value))


def bedded(seed):
    """Beds of 2.5 m: their layers, their mean logarithms on `GRID`, and a smooth start."""
    rock = tools.fine_rock(np.random.default_rng(seed), 80, 1.0)[::2]
    fields = np.array([[3000.0], [2300.0]]) * np.exp(np.pad(rock, ((0, 0), (1, 1))))
    means = np.log(fields[:, :1]) + np.pad(rock.reshape(2, 20, 4).mean(axis=-1), ((0, 0), (1, 1)))
    start = np.column_stack([fields[:, 0], tools.smoothed(np.exp(means), 3)[:, 1:]])
    return (np.append(70.0, np.full(80, 2.5)), *fields), means, Medium(GRID, *start)


def fit_grid(traces, start, noise):
    return oblique.fit(
        traces, SLOWNESS, start, dt=DT, wavelet=RICKER, noise=noise, penalty="smooth"
    )


def test_beds_finer_than_the_grid_do_not_lead_away_from_the_start():
    scores = []
    for seed in range(40, 44):
        layers, truth, start = bedded(seed)
        traces, noise = measure(layers, 0.05)
        result = fit_grid(traces, start, noise)
        assert result.valid.all()
        assert result.stats["bed_std"] > 0.01
        errors = logs(result.value) - truth
        assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(logs(start) - truth)
        scores.append(np.abs(errors[:, 1:]) / relative_std(result)[:, 1:])
    assert np.mean(np.array(scores) < 2) > 0.88
    assert np.mean(np.array(scores) > 3) < 0.03


def test_uniform_layers_get_no_beds_and_are_found_from_a_background():
    _, truth, start = bedded(40)
    traces, noise = measure((GRID, *np.exp(truth)), 0.01)
    result = fit_grid(traces, start, noise)
    assert result.stats["bed_std"] < 1e-4
    assert np.abs(logs(result.value) - truth).max() < 0.02


def test_the_gradient_on_a_grid_of_real_size():
    layers, _, start = bedded(40)
    traces, noise = measure(layers, 0.05)
    direction = noise * np.random.default_rng(1).standard_normal(traces.shape)

    def speeds(step):
        return fit_grid(traces + step * direction, start, noise).value.speed

    expected = (speeds(0.01) - speeds(-0.01)) / 0.02
    found = jax.jvp(speeds, (0.0,), (1.0,))[1]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_a_weak_interface_survives_blocking_and_its_loss_is_a_poor_fit():
    layers = (
        np.array([60.0, 52.0, 58.0, 45.0]),
        np.array([2400.0, 2410.0, 2700.0, 3250.0, 3600.0]),
        np.array([2100.0, 2140.0, 2180.0, 2330.0, 2400.0]),
    )
    bell = np.exp(-0.5 * (LAGS / 1.2) ** 2) / np.sqrt(2 * np.pi * 1.2**2)
    traces, noise = measure(layers, 0.04, bell)
    top = {"top_speed": 2400.0, "top_density": 2100.0}
    stripped = oblique.invert(traces, SLOWNESS, dt=DT, dz=3.0, layers=90, noise=noise, **top).value

    def fit(start):
        return oblique.fit(traces, SLOWNESS, start, dt=DT, wavelet=bell, noise=noise, layers=5)

    np.testing.assert_allclose(fit(stripped).check().value.thickness, layers[0], atol=0.5)

    # The weak interface is missing from this start, and its layer is spent far below.
    wrong = Medium(
        np.array([112.0, 58.0, 45.0, 30.0]),
        np.array([2400.0, 2700.0, 3250.0, 3600.0, 3700.0]),
        np.array([2100.0, 2180.0, 2330.0, 2400.0, 2400.0]),
    )
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        result = fit(wrong.at(3.0 * np.arange(90) + 1.5))
    assert result.stats["misfit"] < 3
    assert not result.valid.any()


@jax.jit
def _with_doubts(traces, start, noise, doubts):
    return oblique.fit(traces, SLOWNESS, start, dt=DT, wavelet=RICKER, noise=noise, **doubts)


@pytest.mark.parametrize(
    ("name", "size"), [("wavelet_std", 0.1), ("phase_std", 15.0), ("top_std", 0.03)]
)
def test_a_declared_doubt_is_fitted(name, size):
    traces, noise = measure(BLOCKS, 0.02)
    traces = tools.rotated(traces, size * (name == "phase_std"))
    traces *= 1 + size * (name == "wavelet_std")
    top = 1 + size * (name == "top_std") * (np.arange(5) == 0)
    start = Medium(1.02 * BLOCKS[0], top * BLOCKS[1], top * BLOCKS[2])

    def worst_score(result):
        errors = logs(result.value) - np.log(BLOCKS[1:])
        return np.abs(errors / relative_std(result))[:, 1:].max()

    # Traced doubts, so that one program serves all three.
    none = dict.fromkeys(("wavelet_std", "phase_std", "top_std"), 0.0)
    unaware, aware = (_with_doubts(traces, start, noise, d) for d in (none, none | {name: size}))
    assert unaware.status == Status.POOR_FIT or worst_score(unaware) > 5
    assert aware.valid.all()
    assert worst_score(aware) < 3
    assert relative_std(aware).max() < 0.04
    if name == "wavelet_std":
        assert aware.stats["nuisance"]["strength"] == pytest.approx(np.log(1.1), abs=0.03)


def test_a_start_whose_echoes_have_the_wrong_sign_is_tried_again():
    traces, noise = measure(BLOCKS, 0.05)
    speed, density = (field[0] ** 2 / field for field in BLOCKS[1:])
    start = Medium(1.08 * BLOCKS[0] * (speed / BLOCKS[1])[:-1], speed, density)
    none = dict.fromkeys(("wavelet_std", "phase_std", "top_std"), 0.0)
    result = _with_doubts(traces, start, noise, none)
    assert result.valid.all()
    assert np.abs(logs(result.value) - np.log(BLOCKS[1:])).max() < 0.02


def test_blunders_are_named_and_ignored():
    traces, noise = measure(BLOCKS, 0.02)
    spoiled = np.zeros(traces.shape, bool)
    spoiled[[0, 2, 3], [27, 45, 80]] = True
    start = Medium(1.02 * BLOCKS[0], *BLOCKS[1:])
    known = {"dt": DT, "wavelet": RICKER, "noise": noise, "robust": True}
    result = oblique.fit(traces + 300 * noise * spoiled, SLOWNESS, start, **known).check()
    np.testing.assert_array_equal(result.stats["outliers"], spoiled)
    errors = logs(result.value) - np.log(BLOCKS[1:])
    assert (np.abs(errors) < 3 * relative_std(result))[:, 1:].all()


def test_the_problem_of_a_grid_has_its_optimum_at_the_fit():
    layers, _, start = bedded(40)
    traces, noise = measure(layers, 0.05)
    result = fit_grid(traces, start, noise)
    spreads = {name: result.stats[name] for name in ("prior_std", "bed_std")}
    problem = oblique.problem(
        traces, SLOWNESS, start, dt=DT, wavelet=RICKER, noise=noise, penalty="smooth", **spreads
    )
    starts = jax.tree.map(lambda x: x[None], result.stats["x"])
    solved = fitting.solve(problem, starts=starts, method="normal", tolerance=1e-8)
    np.testing.assert_allclose(solved.value.speed, result.value.speed, rtol=1e-5)
    np.testing.assert_allclose(solved.std.speed, result.std.speed, rtol=1e-3)
