"""`normal.fit`. Compiling is the cost, so the tests share a few shapes."""

import functools

import jax
import numpy as np
import pytest

from jaxinv import InversionWarning, Status, fitting, io
from jaxinv.acoustic import normal, well
from tests.oracles import seismic
from tests.oracles.seismic import error, noisy, pylops_error, smoothed

WAVELET = seismic.ricker()
SAMPLES = 128
fit = functools.partial(normal.fit, wavelet=WAVELET, prior_width=12)
primaries = functools.partial(fit, multiples=False)


@pytest.fixture(scope="module")
def logs():
    """Eleven logs, which is more than are fitted at once, with their primaries and priors."""
    rng = np.random.default_rng(0)
    truth = np.stack([seismic.rough_log(rng, SAMPLES) for _ in range(11)])
    data, noise = noisy(np.stack([seismic.trace(log, multiples=False) for log in truth]), rng)
    return truth, data, smoothed(truth), noise


@pytest.mark.parametrize("seed", range(3))
def test_strong_blocks_five_times_better_than_pylops(seed):
    rng = np.random.default_rng(seed)
    truth = seismic.blocks(rng, SAMPLES, 6)
    data, noise = noisy(seismic.trace(truth, free_surface=True), rng)
    result = fit(data, smoothed(truth), noise=noise, penalty="blocky", free_surface=True)
    assert result.valid.all()
    assert 5 * error(result.value, truth) < pylops_error(data, smoothed(truth), WAVELET, truth)
    again = seismic.trace(np.asarray(result.value), free_surface=True)
    assert np.std(again - data) < 2 * noise
    assert 0.1 < np.median(np.abs(result.value - truth) / result.std) < 3


def test_nearly_clean_data_give_nearly_exact_blocks():
    rng = np.random.default_rng(1)
    truth = seismic.blocks(rng, SAMPLES, 4)
    data, noise = noisy(seismic.trace(truth, free_surface=True), rng, level=1e-4)
    options = {"penalty": "blocky", "free_surface": True, "tolerance": 1e-6}
    assert error(fit(data, smoothed(truth), noise=noise, **options).value, truth) < 3e-3


def test_data_that_no_medium_explains_are_reported():
    rng = np.random.default_rng(0)
    truth = seismic.blocks(rng, SAMPLES, 6)
    data, noise = noisy(seismic.trace(truth, free_surface=True), rng)
    data += 20 * noise * (-1) ** np.arange(SAMPLES)  # far outside the wavelet's band
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        result = fit(
            data, smoothed(truth), noise=noise, penalty="blocky", free_surface=True, tolerance=1e-3
        )
    assert not result.valid.any()
    assert np.isfinite(result.value).all()


def test_beats_pylops_on_logs_and_knows_its_error(logs):
    truth, data, prior, noise = logs
    result = primaries(data, prior, noise=noise)
    for index in range(len(truth)):
        peer = pylops_error(data[index], prior[index], WAVELET, truth[index])
        assert error(result.value[index], truth[index]) < peer
    assert 0.7 < np.std((result.value - truth) / result.std) < 1.4
    assert np.median(result.stats["contrast"]) == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize("mode", ["nearest", "mirror", "wrap"])
def test_the_priors_rule_at_its_ends_hardly_matters(logs, mode):
    truth, data, prior, noise = logs
    other = primaries(data, smoothed(truth, mode=mode), noise=noise)
    assert error(other.value, truth) < 1.3 * error(primaries(data, prior, noise=noise).value, truth)


def test_units_do_not_matter(logs):
    _, data, prior, noise = logs
    scaled = primaries(1e9 * data, prior / 1e6, wavelet=1e9 * WAVELET, noise=1e9 * noise)
    np.testing.assert_allclose(1e6 * scaled.value, primaries(data, prior, noise=noise).value, 1e-6)


def test_each_trace_may_have_its_own_wavelet(logs):
    truth, _, prior, noise = logs
    wavelets = np.stack([(-1) ** k * np.roll(WAVELET, k - 5) for k in range(len(truth))])
    data = [
        seismic.trace(z, multiples=False, wavelet=w) for z, w in zip(truth, wavelets, strict=True)
    ]
    result = primaries(data, prior, wavelet=wavelets, noise=noise)
    assert error(result.value, truth) < 0.5 * error(prior, truth)


def test_a_nan_spoils_only_what_lies_below_it(logs):
    truth, data, prior, noise = logs
    damaged = data.copy()
    damaged[3, 90], damaged[4], damaged[5] = np.nan, np.inf, 0
    with pytest.warns(InversionWarning, match="NON_FINITE in 2 of 11"):
        result = primaries(damaged, prior, noise=noise)
    whole = primaries(data, prior, noise=noise)
    np.testing.assert_allclose(result.value[:3], whole.value[:3], rtol=1e-12)
    assert result.valid.sum(axis=1)[2:6].tolist() == [SAMPLES, 90 - 16, 0, SAMPLES]
    assert np.isfinite(result.value).all()
    assert np.isfinite(result.std).all()
    assert error(result.value[3, :74], truth[3, :74]) < 1.2 * error(
        whole.value[3, :74], truth[3, :74]
    )


def test_too_few_steps_are_reported(logs):
    _, data, prior, noise = logs
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        primaries(data, prior, noise=noise, max_steps=1)


def test_failures_under_tracing_leave_gradients_finite(logs):
    _, data, prior, noise = logs
    data, prior = data[:3].copy(), prior[:3].copy()
    data[1, 100], prior[2, 7] = np.nan, -1

    def loss(data, prior, wavelet):
        result = primaries(data, prior, wavelet=wavelet, noise=noise)
        return jax.numpy.where(result.valid, result.value, 0).sum(), result.status

    gradients, status = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(data, prior, WAVELET)
    assert status.tolist() == [Status.OK, Status.NON_FINITE, Status.NOT_PHYSICAL]
    assert all(np.isfinite(gradient).all() and gradient.any() for gradient in gradients)


def test_float32(logs):
    _, data, prior, noise = logs
    result = primaries(data.astype(np.float32), prior, noise=noise)
    assert result.value.dtype == result.std.dtype == np.float32
    np.testing.assert_allclose(result.value, primaries(data, prior, noise=noise).value, rtol=2e-3)
    with pytest.warns(InversionWarning, match="PRECISION_LOST"):
        primaries(data.astype(np.float32), prior, noise=1e-9, max_steps=1)


def test_lateral_coupling_averages_noise_and_fills_dead_traces(logs):
    truth, _, prior, _ = logs
    clean = np.tile(seismic.trace(truth[0], multiples=False), (11, 1))
    data, noise = noisy(clean, np.random.default_rng(1), level=1.0)
    data[5] = 0
    alone = primaries(data, prior[0], noise=noise)
    loose, joined = (primaries(data, prior[0], noise=noise, lateral=reach) for reach in (0, 10))
    assert error(joined.value, truth[0]) < 0.85 * error(alone.value, truth[0])
    assert error(joined.value[5], truth[0]) < 0.7 * error(loose.value[5], truth[0])
    assert joined.std.mean() < loose.std.mean()


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("prior", {"prior": -1.0}),
        ("prior", {"prior": np.ones(5)}),
        ("noise", {"noise": 0.0}),
        ("noise", {"noise": np.ones(3)}),
        ("wavelet", {"wavelet": np.ones(4)}),
        ("wavelet", {"wavelet": np.zeros(5)}),
        ("penalty", {"penalty": "sparse"}),
        ("prior_width", {"prior_width": 0}),
        ("weight", {"weight": np.nan}),
        ("lateral", {"lateral": 2.0}),
        ("top", {"top": 0.0}),
    ],
)
def test_bad_arguments_are_named(name, wrong):
    with pytest.raises(ValueError, match=f"^{name} "):
        fit(np.zeros(20), **{"prior": 1.0, "noise": 0.1} | wrong)


@pytest.mark.slow
def test_an_impulse_response_gives_the_medium_below_its_top():
    truth = seismic.rough_log(np.random.default_rng(0), 40, contrast=0.1)
    data = seismic.trace(truth, top=1.5e6, wavelet=[1.0], free_surface=True)
    options = {"wavelet": None, "noise": 1e-7, "top": 1.5e6, "free_surface": True}
    assert error(fit(data, smoothed(truth), **options).value, truth) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["alma-3.las", "F03-02.las", "Torosa1Decim.LAS"])
def test_wells_with_ten_times_finer_layers(data_dir, name):
    log = io.read_las(data_dir / "las" / name)
    fine = np.asarray(well.to_layers(log.depth, log.vp, log.density, dt=0.0004).impedance)
    fine = fine[: len(fine) // 10 * 10]
    truth = np.exp(np.log(fine).reshape(-1, 10).mean(axis=1))
    data, noise = noisy(seismic.trace(fine, finer=10, free_surface=True), np.random.default_rng(0))
    result = fit(data, smoothed(truth), noise=noise, free_surface=True)
    assert error(result.value, truth) < pylops_error(data, smoothed(truth), WAVELET, truth)


@pytest.mark.slow
def test_three_thousand_samples_need_no_dense_jacobian():
    rng = np.random.default_rng(0)
    truth = seismic.rough_log(rng, 3000, contrast=0.02)
    data, noise = noisy(seismic.trace(truth), rng)
    compiled = jax.jit(functools.partial(fit, noise=noise)).lower(data, smoothed(truth)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 3000**2 / 5
    result = compiled(data, smoothed(truth)).check()
    assert error(result.value, truth) < pylops_error(data, smoothed(truth), WAVELET, truth)


def test_a_known_top_fixes_the_level_when_the_prior_is_a_guess():
    truth, low_pass = np.repeat([1.0, 2.0, 3.0, 2.5], 12), np.array([1, 4, 6, 4, 1]) / 16
    data = seismic.trace(truth, wavelet=low_pass, multiples=False)
    options = {"wavelet": low_pass, "noise": 1e-3, "prior_noise": 3.0, "top": 1.0}
    assert error(primaries(data, np.ones(48), **options).value, truth) < 0.05


def within_two_std(result, truth):
    return np.mean(np.abs(np.log(result.value / truth)) < 2 * result.std / result.value)


def test_a_smooth_error_of_the_prior_is_in_std(logs):
    truth, data, prior, noise = logs
    errors = np.random.default_rng(4).normal(0, 0.15, (len(truth), 1))
    result = primaries(data, prior * np.exp(errors), noise=noise, prior_noise=0.15)
    assert within_two_std(result, truth) > 0.88
    assert np.median(result.std / result.value) < 0.2


@pytest.mark.slow
def test_a_spike_spoils_only_its_neighbourhood():
    rng = np.random.default_rng(0)
    truth = seismic.rough_log(rng, 1000)
    data, noise = noisy(seismic.trace(truth, multiples=False), rng, level=0.2)
    data[600] += 25 * noise
    invalid = np.flatnonzero(~primaries(data, smoothed(truth), noise=noise).valid)
    assert 530 < invalid.min() < 570
    assert 630 < invalid.max() < 670
    assert len(invalid) == np.ptp(invalid) + 1


@pytest.mark.slow
def test_a_robust_fit_names_a_spike_and_ignores_it(logs):
    truth, data, prior, noise = logs
    spiked = data[2] + 100 * noise * (np.arange(SAMPLES) == 70)
    result = primaries(spiked, prior[2], noise=noise, robust=True).check()
    assert np.flatnonzero(result.stats["outliers"]).tolist() == [70]
    clean = primaries(data, prior, noise=noise).value[2]
    assert error(result.value, truth[2]) < 1.1 * error(clean, truth[2])


@pytest.mark.slow
def test_blocky_std_allows_for_fine_layering(logs):
    truth, data, prior, noise = logs
    assert within_two_std(primaries(data, prior, noise=noise, penalty="blocky"), truth) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "multiples", "dtype", "agreement"),
    [
        ("blocky", False, "float64", 0.01),
        ("smooth", True, "float64", 1e-4),
        ("smooth", True, "float32", 0.02),
    ],
)
def test_derivatives_of_a_long_trace_at_default_settings(penalty, multiples, dtype, agreement):
    rng = np.random.default_rng(7)
    truth = seismic.rough_log(rng, 1000, contrast=0.01)
    data, noise = noisy(seismic.trace(truth, multiples=multiples), rng, level=0.05)

    @jax.jit
    def loss(weight, data, tolerance=None):
        options = {"penalty": penalty, "multiples": multiples, "tolerance": tolerance}
        result = fit(data, smoothed(truth), noise=noise, weight=weight, **options)
        return jax.numpy.mean(jax.numpy.log(result.value / truth) ** 2), result.ok

    above, below = (loss(1 + step, data, 1e-14)[0] for step in (1e-4, -1e-4))
    for mode in (jax.jacrev, jax.jacfwd):
        slope, ok = mode(loss, has_aux=True)(1.0, data.astype(dtype))
        assert ok
        np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=agreement)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"top": 6e6}, {"lateral": 2.0, "multiples": False}])
def test_the_mode_of_the_problem_is_the_fit(logs, options):
    _, data, prior, noise = logs
    rows = slice(3) if "lateral" in options else 0
    known = {"wavelet": WAVELET, "prior_width": 12, "noise": 5 * noise, **options}
    expected = normal.fit(data[rows], prior[rows], **known)
    found = fitting.solve(normal.problem(data[rows], prior[rows], **known)).check()
    assert (np.abs(found.value - expected.value) < 0.01 * expected.std).all()
    assert np.median(found.std / expected.std) == pytest.approx(1, abs=0.2)
