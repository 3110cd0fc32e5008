import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from jaxinv import Status, elastic, fitting
from jaxinv.core import wavelets
from jaxinv.core.result import InversionWarning
from jaxinv.plot import elastic_inversion
from tests.oracles import elastic_media as media
from tests.oracles.elastic_media import CLARKE, responses, top


def relative_error(estimate, truth):
    pairs = zip(jax.tree.leaves(estimate), jax.tree.leaves(truth), strict=True)
    return max(np.abs(np.asarray(found) / true - 1).max() for found, true in pairs)


@pytest.mark.parametrize("truth", [media.SMOOTH, media.random_medium(0)], ids=["smooth", "random"])
def test_from_the_stripped_profile_with_an_unknown_filter(truth):
    traces = responses(truth, [0.1], dt=0.005, samples=288, width=1.6)
    stripped = elastic.invert(traces, [0.1], dt=0.005, **top(truth), dz=0.0095, layers=240)
    result = elastic.fit(
        traces, [0.1], stripped.value, dt=0.005, wavelet=None, noise=1e-5, layers=20
    )
    assert result.ok
    assert np.all(result.valid)
    assert relative_error(result.value, truth) < 1e-6
    assert result.stats["width"] == pytest.approx(1.6, rel=1e-6)

    figure = elastic_inversion(traces, result, dt=0.005, truth=truth, baseline=stripped)
    assert [axis.get_xlabel() for axis in figure.axes[1:]] == ["vp", "vs", "density"]
    assert len(figure.axes[0].lines) == 3


@pytest.mark.slow
class TestPSourceUnderAFreeSurface:
    slowness, noise = (0.2, 0.4), np.array([2e-4, 4e-4])
    truth = media.medium([1, 1, 30], CLARKE.vp[:4], CLARKE.vs[:4], CLARKE.density[:4])
    start = truth.replace(vs=truth.vs * [1, 1.02, 0.98, 1], density=truth.density * [1, 1.1, 1, 1])

    @pytest.fixture(scope="class")
    @classmethod
    def traces(cls):
        traces = responses(cls.truth, cls.slowness, dt=0.05, samples=80, width=2, free_surface=True)
        traces[:, :, 1] = np.nan
        return traces

    def fit(self, traces):
        return elastic.fit(
            traces,
            self.slowness,
            self.start,
            dt=0.05,
            wavelet=wavelets.gaussian(2.0, dt=1.0),
            noise=self.noise,
            responses=("pp", "ps"),
            free_surface=True,
            fit_thickness=False,
        )

    def test_std_is_the_scatter_of_noisy_fits(self, traces):
        rng, scores = np.random.default_rng(0), []
        for _ in range(25):
            result = self.fit(
                traces + self.noise[:, None, None, None] * rng.normal(size=traces.shape)
            )
            assert result.stats["misfit"] == pytest.approx(1, abs=0.15)
            for field in media.FIELDS:
                error = np.asarray(getattr(result.value, field)) - getattr(self.truth, field)
                scores.append(error[1:3] / np.asarray(getattr(result.std, field))[1:3])
        assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
        # The last layer lies beyond the record.
        assert result.valid.tolist() == [True, True, True, False]

    def test_failures(self, traces):
        with pytest.warns(InversionWarning, match="POOR_FIT"):
            self.fit(traces + 0.005 * np.cos(2.0 * np.arange(80)))
        with pytest.warns(InversionWarning):
            result = self.fit(np.where(np.arange(80) == 7, np.nan, traces))
        assert result.status == Status.NON_FINITE
        assert not np.any(result.valid)
        assert relative_error(result.value, self.start) == 0


@pytest.mark.slow
class TestPPOnAGrid:
    """Under a Ricker wavelet at 1% noise, from a smooth background."""

    cells, dt = 10, 0.002
    rock = np.array([[2800.0], [1500.0], [2300.0]])

    def fit(self, seed, cell, beds):
        """The result and the errors of its logarithms and the start's, for `beds` in each cell."""
        rng, count = np.random.default_rng(seed), self.cells * beds
        logs = [[0.05], [0.07], [0.02]] * rng.normal(size=(1, count))
        logs += 0.02 * rng.normal(size=(3, count))
        means = logs.reshape(3, self.cells, beds).mean(axis=-1)

        def covered(logs, thickness):
            values = self.rock * np.exp(np.pad(logs, [(0, 0), (1, 1)]))
            return media.medium(np.append(55, np.full(logs.shape[1], thickness)), *values)

        truth, background = covered(logs, cell / beds), ndimage.gaussian_filter1d(means, 3)
        slowness = np.array([0.15, 0.45, 0.65]) / truth.vp.max()
        ricker = np.asarray(wavelets.ricker(32.0, dt=self.dt))
        pp = responses(truth, slowness, dt=self.dt, samples=160, width=1.5)[:, 0, 0]
        pp = signal.convolve(pp, ricker[None], "same")[:, :128]
        noise = 0.01 * pp.std()
        result = elastic.fit(
            pp + noise * rng.normal(size=pp.shape),
            slowness,
            covered(background, cell),
            dt=self.dt,
            wavelet=np.convolve(ricker, wavelets.gaussian(1.5, dt=1.0)),
            noise=noise,
            fit_thickness=False,
            beds_per_layer=3,
        )
        value, std = (np.array(jax.tree.leaves(m)[1:])[:, 1:-1] for m in (result.value, result.std))
        return result, np.log(value / self.rock) - means, std / value, background - means

    @pytest.mark.parametrize(("beds", "gain"), [(1, 2.5), (5, 1.3)])
    def test_it_improves_on_the_start_with_a_std_that_covers(self, beds, gain):
        results, errors, std, start = zip(*(self.fit(s, 9.0, beds) for s in range(6)), strict=True)
        assert all(result.ok and np.all(result.valid) for result in results)
        assert np.linalg.norm(errors) < np.linalg.norm(start) / gain
        assert np.sqrt(np.mean(np.square(errors))) < 0.02
        assert np.mean(np.abs(errors) < 2 * np.array(std)) > 0.85

    def test_a_grid_too_coarse_for_its_beds_says_how_many_it_needs(self):
        with pytest.warns(InversionWarning, match="POOR_FIT"):
            result = self.fit(1, 20.0, 7)[0]
        assert result.stats["chi"] < 1.1  # the misfit alone would pass
        assert result.stats["beds_needed"] > 3
        assert not np.any(result.valid)


@pytest.mark.slow
def test_interfaces_that_start_a_cycle_away_are_found():
    truth = media.medium([0.5, 0.4], [2, 2.3, 2.1], [1.2, 1.4, 1.3], [2, 2.2, 2.3])
    slowness, ricker = [0.1, 0.3], np.asarray(wavelets.ricker(6.0, dt=0.015))
    traces = responses(truth, slowness, dt=0.015, samples=160, width=1.5)
    traces = signal.convolve(traces, ricker[None, None, None], "same")[..., :128]
    known = {"dt": 0.015, "wavelet": np.convolve(ricker, wavelets.gaussian(1.5, dt=1.0))}
    start = truth.replace(thickness=np.array([0.5, 0.5]))
    known |= {"noise": 0.01 * traces.std(), "responses": ("pp", "ps")}
    with pytest.warns(InversionWarning, match="POOR_FIT|NOT_CONVERGED"):
        fitting.solve(elastic.problem(traces, slowness, start, **known).replace(restarts=0))
    result = elastic.fit(traces, slowness, start, **known)
    assert result.ok
    assert relative_error(result.value, truth) < 1e-3


@pytest.mark.slow
def test_pp_from_under_water():
    truth, slowness = media.SHARP_FLOOR, [0.05, 0.25, 0.36]
    traces = responses(truth, slowness, dt=0.004, samples=288, width=1.6)[:, 0, 0]
    stripped = elastic.invert(traces, slowness, dt=0.004, **top(truth), dz=0.004, layers=240)
    result = elastic.fit(
        traces, slowness, stripped.value, dt=0.004, wavelet=None, noise=1e-6, layers=6
    )
    assert result.ok
    assert media.mid_layer_errors(result.value, truth).max() < 1e-5


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"noise": 0}, "noise"),
        ({"noise": [1, 2]}, "noise"),
        ({"layers": 8}, "layers"),
        ({"responses": ()}, "responses"),
        ({"prior_std": -1}, "prior_std"),
        ({"bed_std": -1}, "bed_std"),
        ({"beds_per_layer": 0}, "beds_per_layer"),
        ({"start": media.medium([], [2], [1], [2])}, "start"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"start": CLARKE, "dt": 1, "wavelet": None, "noise": 1}
    with pytest.raises(ValueError, match=name):
        elastic.fit(np.zeros((1, 2, 2, 9)), [0.1], **{**good, **change})
