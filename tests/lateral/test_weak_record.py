import functools

import numpy as np
import pytest

from jaxinv.core.result import InversionWarning
from jaxinv.lateral import weak
from tests.oracles.weak import DENSITY, Model, blurred, full_wave, responses

pytestmark = pytest.mark.slow

MODEL, EPSILON, WAVENUMBER = Model(interface=1.0), 0.03, np.array([0.2, 0.4])
OFFSETS = 0.15 * np.arange(-10, 11)
SURVEY = {"dt": 0.04, "lead": 8, "footprint": 0.3}
KNOWN = {"top_slowness": 1.0, "density": DENSITY}


@functools.cache
def record():
    grid = 0.15 * np.arange(-26, 27)
    sampling = {"dt": 0.04, "width": 0.06, "lead": 8, "samples": 110}
    field = full_wave(MODEL, EPSILON, grid, bottom=2.6, dz=0.005, **sampling)
    return blurred(field, grid, SURVEY["footprint"])[16:-16]


def test_the_record_matches_a_full_wave():
    medium = weak.Medium(*MODEL.fields(3.0, 60, EPSILON))
    modelled = np.asarray(weak.forward_record(medium, OFFSETS, samples=110, **SURVEY))
    for parity, tolerance in ((1, 0.01), (-1, 0.03)):
        ours, theirs = (each + parity * each[::-1] for each in (modelled, record()))
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


def test_a_grid_of_receivers_gives_both_directions():
    thickness, slowness, density, gradient, dip = MODEL.fields(2.0, 40)
    lateral, vectors = np.array([1.0, -0.5]), np.array([[0.2, 0.0], [0.24, 0.32]])
    medium = weak.Medium(
        thickness, slowness, density, np.multiply.outer(lateral, gradient), np.outer(lateral, dip)
    )
    axes, survey = (0.5 * np.arange(-12, 13),) * 2, {"dt": 0.1, "lead": 8, "footprint": 0.6}
    grid = weak.forward_record(medium, axes, samples=28, **survey)
    response = weak.decompose(grid, axes, vectors, top_slowness=1.0, **survey)
    even, odd = responses(MODEL, WAVENUMBER, dt=0.1, samples=28)
    np.testing.assert_allclose(response.even, even, atol=2e-3)
    np.testing.assert_allclose(
        response.odd, odd * (vectors @ lateral / WAVENUMBER)[:, None], atol=1e-3
    )


def test_continuation_makes_up_for_a_third_of_the_aperture():
    result = weak.invert_record(record(), OFFSETS, WAVENUMBER, **SURVEY, **KNOWN).check()
    assert np.all(MODEL.errors(result.value, EPSILON) < [0.005, 0.1, 0.005, 0.05])
    cut = weak.decompose(record(), OFFSETS, WAVENUMBER, top_slowness=1.0, **SURVEY)
    assert np.abs(cut.even - responses(MODEL, WAVENUMBER, dt=0.04, samples=110)[0]).max() > 0.1
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        strict = weak.invert_record(
            record(), OFFSETS, WAVENUMBER, tolerance=1e-14, **SURVEY, **KNOWN
        )
    assert not strict.valid.slowness.all()


def test_noise_sets_the_smoothing_and_the_flags():
    model, rng = Model(5), np.random.default_rng(0)
    traces = responses(model, WAVENUMBER, dt=0.04, samples=220)

    def invert(noise):
        noisy = traces + np.reshape(noise, (2, 1, 1)) * rng.standard_normal(traces.shape)
        return weak.invert(weak.Response(*noisy), WAVENUMBER, dt=0.04, noise=noise, **KNOWN).check()

    result = invert([0.005, 0.01])
    assert np.all(model.errors(result.value) < [0.02, 0.5, 0.01, 0.1])
    assert result.stats["misfit"] == pytest.approx(0.01, rel=0.2)
    assert result.valid.slowness.all()
    flagged = weak.invert(weak.Response(*traces), WAVENUMBER, dt=0.04, noise=[0.1, 0.01], **KNOWN)
    assert flagged.ok
    assert flagged.valid.slowness[0, :10].all()
    assert not flagged.valid.slowness[1, -1]
