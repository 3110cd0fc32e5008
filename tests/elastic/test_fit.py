import jax
import numpy as np
import pytest

from jaxinv import Status, elastic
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
        ({"start": media.medium([], [2], [1], [2])}, "start"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"start": CLARKE, "dt": 1, "wavelet": None, "noise": 1}
    with pytest.raises(ValueError, match=name):
        elastic.fit(np.zeros((1, 2, 2, 9)), [0.1], **{**good, **change})
