import jax
import numpy as np
import pytest

from jaxinv import InversionWarning
from jaxinv.acoustic import Medium, point_source
from tests.acoustic.oblique import media
from tests.oracles import image_sources, plane_waves
from tests.oracles.plane_waves import THESIS

RIGID = Medium([150.0], [1500.0, 1500.0], [1.0, 1e12])
OFFSETS = np.array([0.0, 130.0, -400.0, 900.0])
SHOT = {
    "dt": 0.004,
    "samples": 200,
    "wavelet": image_sources.ricker(0.004 * np.arange(-20, 21), 20.0),
}
BELL = np.exp(-0.5 * (np.arange(-12, 13) / 2) ** 2) / np.sqrt(8 * np.pi)


@pytest.mark.parametrize(("source", "free_surface"), [("point", True), ("line", False)])
def test_rigid_bottom_matches_the_image_sources(source, free_surface):
    options = {"source": source, "free_surface": free_surface}
    expected = image_sources.gather(150, 1500, OFFSETS, 0.004 * np.arange(200), 20.0, **options)
    found = point_source.forward(RIGID, OFFSETS, **SHOT, **options)
    np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max())


def test_too_few_wavenumbers_are_never_silent():
    def shoot(medium, **options):
        return point_source.forward(medium, OFFSETS, **SHOT, **options)

    with pytest.raises(ValueError, match="wavenumbers must be a Python integer of at least"):
        shoot(RIGID, wavenumbers=8)
    with pytest.raises(ValueError, match="wavenumbers must be given"):
        jax.jit(shoot)(RIGID)
    assert np.isnan(jax.jit(lambda medium: shoot(medium, wavenumbers=8))(RIGID)).all()


@pytest.fixture(scope="module")
def shallow():
    layers = (
        np.array([0.12, 0.1, 0.11]),
        np.array([2.0, 2.3, 2.1, 2.5]),
        np.array([2.0, 2.2, 2.3, 2.1]),
    )
    offsets = 0.0125 * np.arange(160)
    gathers = {
        source: point_source.forward(
            Medium(*layers), offsets, dt=0.004, samples=256, wavelet=BELL, source=source
        )
        for source in ("point", "line")
    }
    return layers, offsets, gathers


@pytest.mark.parametrize("source", ["point", "line"])
def test_gather_holds_the_plane_waves(shallow, source):
    layers, offsets, gathers = shallow
    slowness = [0.0, 0.1, 0.2]
    found = point_source.plane_waves(
        gathers[source], offsets, slowness, dt=0.004, top_speed=2, source=source
    )
    expected = plane_waves.traces(layers, slowness, 0.004, 90, width=2)
    np.testing.assert_allclose(found[:, :90], expected, atol=5e-3 * expected.max())


def test_gather_to_profile_until_the_aperture_runs_out(shallow):
    layers, offsets, gathers = shallow
    gather = np.asarray(gathers["point"])
    options = {"dt": 0.004, "top_speed": 2, "top_density": 2, "dz": 0.01, "layers": 40}
    result = point_source.invert(gather, offsets, [0.0, 0.2], **options)
    assert result.valid.all()
    assert np.abs(media.errors(result.value, layers)).max() < 2e-3

    near = np.minimum(np.arange(160), 48)  # the same shapes, with the last trace repeated
    with pytest.warns(InversionWarning, match="RECORD_TOO_SHORT"):
        result = point_source.invert(gather[near], offsets[near], [0.0, 0.2], **options)
    valid = np.asarray(result.valid)[media.cells_at(result.value, media.middles(layers))]
    assert valid[:2].all()
    assert not valid[-1]
    assert np.abs(media.errors(result.value, layers)[:, valid]).max() < 0.05


@pytest.mark.slow
def test_thesis_medium_from_a_noisy_gather():
    offsets, bell = 0.02 * np.arange(350), np.exp(-0.5 * (np.arange(-8, 9) / 1.2) ** 2)
    gather = point_source.forward(
        Medium(*THESIS), offsets, dt=0.0025, samples=640, wavelet=bell / bell.sum()
    )
    options = {"dt": 0.0025, "top_speed": 5, "top_density": 5, "dz": 0.1, "layers": 13}
    clean = point_source.invert(gather, offsets, [0.0, 0.06, 0.11], noise=0, **options)
    assert np.abs(media.errors(clean.value, THESIS)).max() < 1e-3
    noisy = gather + 5e-6 * np.random.default_rng(0).standard_normal(gather.shape)
    result = point_source.invert(noisy, offsets, [0.0, 0.06, 0.11], noise=5e-6, **options)
    errors = media.errors(result.value, THESIS)[1, 1:] * THESIS[2][1:]
    assert 0.3 < np.sqrt(np.mean((errors / result.std.density[1:]) ** 2)) < 1.5


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"offsets": [0.0, 1.0]}, "gather"),
        ({"source": "plane"}, "source"),
        ({"taper": 2}, "taper"),
        ({"slowness": [0.1]}, "slowness"),
    ],
)
def test_bad_arguments_are_named(options, name):
    arguments = {"gather": np.zeros((3, 9)), "offsets": [0.0, 1.0, 2.0], "slowness": [0.0, 0.1]}
    with pytest.raises(ValueError, match=name):
        point_source.invert(**arguments | options, dt=1, top_speed=2, top_density=2, dz=1, layers=3)
