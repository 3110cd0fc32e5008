import jax
import numpy as np
import pytest

from jaxinv.acoustic import Medium, oblique
from tests.acoustic.oblique.media import DT, FAST_BELOW
from tests.oracles import image_sources, plane_waves

RICKER = image_sources.ricker(np.arange(-24, 25) * DT, 30.0)
SLOWNESS = np.array([0.0, 0.2, 0.3])
SHORT = {"dt": DT, "samples": 300, "wavelet": RICKER}


def test_matches_propagator_matrices_on_both_sides_of_the_critical_angle():
    expected = plane_waves.traces(FAST_BELOW, SLOWNESS, DT, 300, wavelet=RICKER)
    found = oblique.forward(Medium(*FAST_BELOW), SLOWNESS, **SHORT)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_waves_tunnel_through_a_thin_fast_layer_even_at_its_critical_angle():
    thickness, speed, density = (values.copy() for values in FAST_BELOW)
    thickness[3], speed[3:] = 0.01, [4.0, 2.0, 2.2, 2.1, 2.3]
    layers, slowness = (thickness, speed, density), np.array([0.25, 0.3, 0.4])
    expected = plane_waves.traces(layers, slowness + 1e-13, DT, 300, wavelet=RICKER)
    np.testing.assert_allclose(
        oblique.forward(Medium(*layers), slowness, **SHORT), expected, atol=1e-8
    )


def test_precursor_of_a_total_reflection_is_kept():
    bell = np.exp(-0.5 * (np.arange(-24, 25) / 3) ** 2) / np.sqrt(18 * np.pi)
    expected = plane_waves.traces(FAST_BELOW, SLOWNESS, DT, 300, width=3, period=2**16)
    found = oblique.forward(Medium(*FAST_BELOW), SLOWNESS, **SHORT | {"wavelet": bell})
    assert found[2, 0] > 1e-3
    np.testing.assert_allclose(found, expected, atol=2e-6)


def test_loss_under_a_free_surface():
    quality = np.array([80, 30, 200, np.inf, 50, 60, 70, 90])
    options = {"wavelet": RICKER, "free_surface": True}
    expected = plane_waves.traces(
        FAST_BELOW, SLOWNESS, DT, 300, quality=quality, period=2**16, **options
    )
    found = oblique.forward(Medium(*FAST_BELOW, quality), SLOWNESS, **SHORT | options)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_quality_sets_the_decay_of_each_frequency():
    medium = Medium([0.4], [2.0, 2.0], [1.0, 3.0], [50.0, 50.0])
    trace = oblique.forward(medium, 0.0, dt=DT, samples=400, reference_frequency=40.0)
    at_40_hz = np.fft.rfft(trace)[40]
    assert at_40_hz == pytest.approx(0.5 * np.exp(-np.pi * 40 * 0.4 / 50), rel=2e-3)


@pytest.mark.parametrize(
    ("terms", "free_surface", "expected"),
    [
        (1, False, {10: 0.5, 17: -0.15}),
        (2, False, {10: 0.5, 17: -0.15, 24: -0.015}),
        (2, True, {10: 0.5, 17: -0.15, 24: -0.015, 20: -0.25, 27: 0.15, 34: -0.0225}),
    ],
)
def test_bremmer_terms_are_the_rays_with_few_downward_reflections(terms, free_surface, expected):
    medium = Medium([5.0, 3.5], [1.0, 1.0, 1.0], [1.0, 3.0, 2.0])
    found = oblique.forward(
        medium, 0.0, dt=1, samples=40, bremmer_terms=terms, free_surface=free_surface
    )
    np.testing.assert_allclose(found, [expected.get(k, 0) for k in range(40)], atol=1e-8)


def test_gradient_is_finite_at_and_beyond_critical_angles():
    def energy(medium):
        return (oblique.forward(medium, [1 / 4, 1 / 3.6, 0.45], **SHORT) ** 2).sum()

    gradient = jax.jit(jax.grad(energy))(Medium(*FAST_BELOW))
    assert all(np.isfinite(leaf).all() and np.any(leaf) for leaf in jax.tree.leaves(gradient))


def test_a_half_space_is_silent_and_float32_is_kept():
    found = oblique.forward(Medium([], *np.float32([[2], [1]])), [0.1], dt=DT, samples=8)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, np.zeros((1, 8)))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"slowness": [0.5]}, "slowness"),
        ({"dt": -1}, "dt"),
        ({"samples": 2.5}, "samples"),
        ({"wavelet": [1.0, 2.0]}, "wavelet"),
        ({"bremmer_terms": 3}, "bremmer_terms"),
        ({"medium": Medium([1.0], [1.0, 2.0], [1.0, 1.0], [10.0, 0.0])}, "quality"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        oblique.forward(**{"medium": Medium(*FAST_BELOW), "slowness": SLOWNESS} | SHORT | options)
