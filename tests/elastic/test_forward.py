import jax
import numpy as np
import pytest
from pylops.avo.avo import zoeppritz_scattering

from jaxinv import elastic
from jaxinv.core import wavelets
from tests.oracles import propagator
from tests.oracles.elastic_media import CLARKE, medium, responses, top

FREQUENCY = np.linspace(0, 6, 25)
# Propagating; P evanescent in some layers, then in all; S evanescent in most.
SLOWNESS = np.array([0.0, 0.4, 0.51, 0.7, 0.93])
UNDER_WATER = CLARKE.replace(vs=np.append(0, CLARKE.vs[1:]), vp=np.append(1.5, CLARKE.vp[1:]))


def oracle(truth, slowness=SLOWNESS, frequency=FREQUENCY, **options):
    layers = vars(truth).values()
    return np.array([propagator.spectrum(*layers, p, frequency, **options) for p in slowness])


def test_coefficients_are_those_of_pylops():
    truth = medium([1], [2.0, 3.1], [0.9, 1.8], [1.9, 2.5])
    angles = np.array([0.0, 10, 25, 39])
    slowness = np.sin(np.radians(angles)) / 2
    sides = [getattr(truth, field)[side] for side in (0, 1) for field in ("vp", "vs", "density")]
    displacements = zoeppritz_scattering(*sides, angles).transpose(2, 0, 1)
    speeds = np.array([[2.0, 0.9, 3.1, 1.8]])
    flux = np.sqrt([[1.9, 1.9, 2.5, 2.5]] * speeds * np.sqrt(1 - (speeds * slowness[:, None]) ** 2))
    found = np.asarray(elastic.coefficients(truth, slowness))[:, 0]
    assert np.abs(found - flux[:, :, None] * displacements / flux[:, None]).max() < 1e-13
    assert np.abs(found @ found.conj().mT - np.eye(4)).max() < 1e-13


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("truth", [CLARKE, UNDER_WATER], ids=["solid", "water"])
@pytest.mark.parametrize("damping", [0, 0.2j])
def test_spectrum_matches_propagator_matrices(truth, free_surface, damping):
    found = elastic.spectrum(truth, SLOWNESS, FREQUENCY - damping, free_surface=free_surface)
    expected = oracle(truth, frequency=FREQUENCY - damping, free_surface=free_surface)
    np.testing.assert_allclose(found, expected, atol=1e-10, rtol=1e-9)


def test_negative_frequencies_are_conjugate():
    found = elastic.spectrum(CLARKE, SLOWNESS, -FREQUENCY - 0.1j)
    expected = oracle(CLARKE, frequency=FREQUENCY - 0.1j).conj()
    np.testing.assert_allclose(found[:, 1:], expected[:, 1:], atol=1e-10)


def test_all_energy_returns_from_above_an_evanescent_half_space():
    truth = CLARKE.replace(vp=np.append(CLARKE.vp[:-1], 6), vs=np.append(CLARKE.vs[:-1], 3.5))
    found = np.asarray(elastic.spectrum(truth, [0.3, 0.4, 0.5, 0.52, 0.56], FREQUENCY))
    error = np.abs(found.conj().mT @ found - np.eye(2)).max(axis=(1, 2, 3))
    # At 0.5 the P wave grazes along the sixth layer.
    np.testing.assert_array_less(error, [1e-12, 1e-12, 1e-6, 1e-12, 1e-12])


def test_acoustic_limit():
    vertical = np.conj(np.sqrt(CLARKE.vp[:, None] ** -2 - SLOWNESS**2 + 0j))[..., None]
    impedance = CLARKE.density[:, None, None] / vertical
    expected = 0
    for layer in range(5, -1, -1):
        r = (impedance[layer + 1] - impedance[layer]) / (impedance[layer + 1] + impedance[layer])
        delay = np.exp(-4j * np.pi * (FREQUENCY - 0.1j) * vertical[layer])
        expected = delay * (r + expected) / (1 + r * expected)

    def error(scale):
        found = elastic.spectrum(CLARKE.replace(vs=scale * CLARKE.vs), SLOWNESS, FREQUENCY - 0.1j)
        return np.abs(np.asarray(found)[..., 0, 0] - expected).max()

    assert error(0) < 1e-13
    assert error(1e-3) / error(1e-4) == pytest.approx(10, rel=0.05)


def test_a_buried_liquid_is_the_limit_of_a_soft_solid():
    def spectrum(vs):
        truth = CLARKE.replace(vs=np.where(np.isin(np.arange(7), [2, 3]), vs, CLARKE.vs))
        return elastic.spectrum(truth, SLOWNESS, FREQUENCY - 0.1j)

    np.testing.assert_allclose(spectrum(0), spectrum(1e-9), atol=1e-6)


def test_thousands_of_strong_layers_in_float32_and_si_units():
    pairs = np.tile([[2e3, 4e3], [1e3, 2.4e3], [1.5e3, 3e3]], 1000)
    truth = medium(np.full(1999, 50.0), *pairs)
    single = jax.tree.map(np.float32, truth)
    found = elastic.spectrum(single, [1e-4], [7.0 - 0.1j, 12.0 - 0.1j])
    assert found.dtype == np.complex64
    shallow = medium(truth.thickness[:399], *pairs[:, :400])
    np.testing.assert_allclose(found, oracle(shallow, [1e-4], [7 - 0.1j, 12 - 0.1j]), atol=2e-3)


@pytest.mark.parametrize(("slowness", "tolerance"), [(0.4, 1e-6), (0.51, 1e-4)])
def test_traces(slowness, tolerance):
    wavelet = wavelets.gaussian(2.0, dt=1.0)
    found = elastic.forward(CLARKE, [slowness], dt=0.05, samples=96, wavelet=wavelet)
    expected = responses(CLARKE, [slowness], dt=0.05, samples=96, width=2)
    np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("truth", [CLARKE, UNDER_WATER], ids=["solid", "water"])
def test_velocities(truth, free_surface):
    rng = np.random.default_rng(0)
    modes = 2 if truth.vs[0] else 1
    present = np.diag([1.0, modes - 1])
    up = np.einsum("ij,jkt,kl->ilt", present, rng.normal(size=(2, 2, 5)), present)
    source = rng.normal(size=5)
    down_waves, up_waves = (
        propagator.plane_waves(*top(truth).values(), 0.3, s).real for s in (1, -1)
    )
    if free_surface:  # add the downgoing waves that cancel the traction
        up_waves = up_waves - down_waves @ np.linalg.pinv(down_waves[2:]) @ up_waves[2:]
    expected = np.einsum("ij,jkt->ikt", up_waves[:2], up) + down_waves[:2, :, None] * source

    options = {**top(truth), "free_surface": free_surface, "source": source}
    found = elastic.to_velocities(up[None], [0.3], **options)
    np.testing.assert_allclose(found[0], expected, atol=1e-13)
    np.testing.assert_allclose(elastic.to_waves(found, [0.3], **options)[0], up, atol=1e-13)


def test_lame_parameters():
    truth = medium([], [3], [2], [2.5])
    assert (truth.lame_lambda[0], truth.lame_mu[0]) == (2.5, 10)


def test_a_half_space_reflects_nothing():
    found = elastic.spectrum(elastic.Medium([], [3], [2], [2.5]), 0.1, 5)
    np.testing.assert_array_equal(found, np.zeros((1, 1, 2, 2)))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"medium": CLARKE.replace(vs=CLARKE.vp)}, "medium.vs / medium.vp"),
        ({"medium": CLARKE.replace(vs=-CLARKE.vs)}, "medium.vs"),
        ({"medium": CLARKE.replace(density=CLARKE.density[1:])}, "medium.density"),
        ({"slowness": [[0.1]]}, "slowness"),
        ({"slowness": [np.nan]}, "slowness"),
        ({"dt": 0}, "dt"),
        ({"wavelet": [1, 1]}, "wavelet"),
    ],
)
def test_bad_arguments_are_named(change, name):
    with pytest.raises(ValueError, match=name):
        elastic.forward(**{"medium": CLARKE, "slowness": [0.1], "dt": 1, "samples": 8, **change})
