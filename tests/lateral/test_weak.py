import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import integrate, special

from jaxinv import Status
from jaxinv.core.result import InversionWarning
from jaxinv.lateral import weak
from jaxinv.plot import lateral_gradient
from tests.oracles.weak import DENSITY, Model, full_wave, responses

WAVENUMBER = np.array([0.2, 0.4])
DURATION = 8.8
KNOWN = {"top_slowness": 1.0, "density": DENSITY}


@functools.cache
def data(figure=3, samples=220, interface=2.0):
    return responses(Model(figure, interface), WAVENUMBER, dt=DURATION / samples, samples=samples)


def invert(traces, **keywords):
    keywords = KNOWN | {"dt": DURATION / traces[0].shape[-1]} | keywords
    return weak.invert(weak.Response(*traces), keywords.pop("wavenumber", WAVENUMBER), **keywords)


def slowness_error(result, model):
    return np.abs(result.value.slowness / model.at(result.value.depths)[0] - 1)


def shoot(medium):
    return weak.forward(medium, WAVENUMBER, dt=0.04, samples=220)


def test_forward_matches_the_perturbation_equations():
    response = shoot(weak.Medium(*Model().fields(4.5, 200)))
    np.testing.assert_allclose([response.even, response.odd], data(), rtol=0, atol=4e-4)


def test_forward_is_of_second_order_in_the_node_spacing():
    model, errors = Model(4, interface=30.0), []
    exact = responses(model, WAVENUMBER, dt=0.04, samples=220)
    for thickness in (32.0, 16.0):
        depths = np.linspace([0, thickness], [thickness, 2 * thickness], 200, axis=1)
        fields = (model.slowness(0, depths), [1.0, 1.0], model.gradient(0, depths))
        response = shoot(weak.Medium([thickness] * 2, *fields))
        difference = (np.array([response.even, response.odd]) - exact)[..., :100]
        errors.append(np.linalg.norm(np.cumsum(difference, axis=-1), axis=(1, 2)))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.35)


def test_a_uniform_half_space_gives_a_bessel_integral():
    response = shoot(weak.Medium([1.0, 1.0], np.full((2, 200), 0.7), [2.0, 2.0]))
    exact = integrate.quad(lambda t: -0.4 * special.j1(0.4 * t / 0.7) / t, 0, 6.0)[0]
    assert response.even[1, 150] == pytest.approx(exact, abs=1e-4)
    assert not np.any(response.odd)


@pytest.mark.parametrize("method", ["march", "picard"])
def test_the_potential_of_a_uniform_medium_at_second_order(method):
    errors = []
    for dt in (0.2, 0.1):
        time = dt * np.arange(64)
        even = [-integrate.quad(lambda t: special.j1(t / 2) / t, 0, end)[0] for end in time]
        result = weak.potential(even, dt=dt, top_slowness=2.0, method=method).check()
        errors.append(np.abs(result.value[: round(6 / dt)] + 0.25).max())
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_picard_agrees_with_marching_as_deep_as_it_has_converged():
    keywords = {"dt": 0.04, "top_slowness": 1.0}
    marched = weak.potential(data()[0], **keywords).check()
    with pytest.warns(InversionWarning, match="NOT_CONVERGED"):
        iterated = weak.potential(data()[0], method="picard", slab=220, max_steps=3, **keywords)
    assert iterated.valid[:, :10].all()
    np.testing.assert_allclose(
        iterated.value, np.where(iterated.valid, marched.value, 0), atol=1e-4
    )


@pytest.mark.parametrize("figure", [3, 4])
def test_the_profiles_of_the_paper(figure):
    model = Model(figure)
    coarse, fine = (model.errors(invert(data(figure, n)).check().value) for n in (220, 440))
    assert np.all(fine < [0.005, 0.03, 0.001, 0.05])
    assert coarse[0] / fine[0] > 3.2
    if figure == 4:  # the other's gradient is at the floor of 0.5% from the coarser step on
        assert coarse[1] / fine[1] > 3.2


def test_the_error_on_a_full_wave_falls_as_epsilon_squared():
    model, offsets = Model(interface=1.0), 0.5 * np.arange(-14, 15)
    sampling = {"dt": 0.02, "width": 0.03, "lead": 8}
    errors, estimates = [], []
    for epsilon in (0.001, 0.04, 0.08):
        record = full_wave(model, epsilon, offsets, samples=220, bottom=2.5, dz=0.005, **sampling)
        response = weak.decompose(record, offsets, WAVENUMBER, top_slowness=1.0, **sampling)
        medium = weak.invert(response, WAVENUMBER, dt=0.02, **KNOWN).check().value
        slowness, gradient = model.at(medium.depths)
        assert np.sqrt(np.mean((medium.gradient / epsilon - gradient) ** 2)) < 1e-3 + epsilon**2
        errors.append(np.append(medium.slowness - slowness, response.odd / epsilon))
        estimates.append(weak.epsilon(response) / epsilon)
    # The weakest medium measures the error of the grids, which does not depend on ε. The gradient's
    # smoothing follows the data, so the order is measured on the odd part that it comes from.
    for part in np.split(np.subtract(errors[1:], errors[0]), [slowness.size], axis=1):
        half, whole = np.linalg.norm(part, axis=1)
        assert whole / half == pytest.approx(4, rel=0.2)
    np.testing.assert_allclose(estimates, estimates[0], rtol=0.1)


def test_units_do_not_matter():
    metres, seconds = 2500.0, 0.5
    plain = invert(data()).value
    scaled = invert(
        data() / metres,
        wavenumber=WAVENUMBER / metres,
        dt=0.04 * seconds,
        top_slowness=seconds / metres,
        density=[2000.0, 3000.0],
    ).value
    np.testing.assert_allclose(scaled.thickness / metres, plain.thickness, rtol=1e-9)
    np.testing.assert_allclose(scaled.gradient * metres**3 / seconds**2, plain.gradient, atol=1e-6)
    np.testing.assert_allclose(scaled.dip, plain.dip, rtol=1e-6)


@pytest.mark.parametrize(
    ("part", "sample", "value", "status"),
    [(0, 170, np.nan, "NON_FINITE"), (1, 170, np.inf, "NON_FINITE"), (0, 170, 99.0, "BREAKDOWN")],
)
def test_what_lies_above_a_bad_sample_is_kept(part, sample, value, status):
    traces = data().copy()
    traces[part, 1, sample] = value
    with pytest.warns(InversionWarning, match=status):
        result = invert(traces)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.value))
    valid, depths = np.asarray(result.valid.gradient), np.asarray(result.value.depths)
    assert valid[depths < 2.7].all()
    assert not valid[depths > 3.1].any()
    slowness, gradient = Model().at(depths)
    np.testing.assert_allclose(result.value.slowness[valid], slowness[valid], rtol=0.01)
    np.testing.assert_allclose(result.value.gradient[valid], gradient[valid], atol=0.04)
    assert len(lateral_gradient(result).axes[1].lines) == 2


@dataclasses.dataclass(frozen=True)
class ThinBed(Model):
    """A fast bed in the upper layer, far thinner than the nodes are apart."""

    def slowness(self, layer, z):
        return super().slowness(layer, z) * (1 - 0.1 * np.exp(-(((z - 1.2) / 0.04) ** 2)))


def test_a_thin_bed_does_not_upset_the_gradient():
    model = ThinBed(4)
    result = invert(responses(model, WAVENUMBER, dt=0.04, samples=220)).check()
    assert result.valid.gradient.mean() > 0.9
    assert np.all(model.errors(result.value)[[1, 3]] < [0.15, 0.03])


@pytest.mark.parametrize("error", [0.025, -0.04])
def test_the_wavenumbers_reveal_a_wrong_top(error):
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        result = invert(data(4), top_slowness=1 + error)
    assert not np.any(np.hstack([flags.ravel() for flags in jax.tree.leaves(result.valid)]))
    assert result.stats["top_error"] == pytest.approx(error, rel=0.3)


@pytest.mark.slow
def test_std_matches_the_scatter_of_many_draws_and_covers_a_declared_top():
    model, noise, rng = Model(5), np.array([0.01, 0.02]), np.random.default_rng(0)
    draws = data(5) + noise[:, None, None] * rng.standard_normal((100, *data(5).shape))
    results = [invert(traces, noise=noise, top_std=0.0) for traces in draws]
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    truth = np.array([model.at(result.value.depths) for result in results])
    assert found.ok.mean() > 0.97
    error, std = found.value.slowness - truth[:, 0], found.std.slowness
    ratio = np.sqrt(np.mean(error**2, axis=0) / np.mean(std**2, axis=0))
    assert np.all(ratio < 1.3)
    assert np.all(ratio.ravel()[2:] > 0.6)  # the first two nodes are all but given by the top
    assert std[:, 1, -1].mean() > 5 * std[:, 0, 1].mean()
    for name, exact in [("gradient", truth[:, 1]), ("dip", model.dip)]:
        error = getattr(found.value, name) - exact
        assert 0.88 < np.mean(np.abs(error) < 2 * getattr(found.std, name)) < 0.995

    declared = invert(draws[0], noise=noise, top_slowness=1.03, top_std=0.03).check()
    slowness, gradient = model.at(declared.value.depths)
    scores = np.abs(declared.value.slowness - slowness) / declared.std.slowness
    assert np.all((scores > 0.7) & (scores < 1.4))
    assert np.all(np.abs(declared.value.gradient - gradient) < 3 * declared.std.gradient)


def test_a_gradient_that_changes_quickly_with_depth():
    class Wavy(Model):
        def gradient(self, layer, z):
            return 0.2 * np.sin(3 * np.pi * z + 1)

    model = Wavy(4)
    medium = invert(responses(model, WAVENUMBER, dt=0.04, samples=220)).check().value
    assert np.median(np.abs(medium.gradient - model.at(medium.depths)[1])) < 0.02


def test_no_interface_is_invented():
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        result = invert(data(interface=30.0))
    assert not result.valid.slowness.any()
    assert not result.valid.dip.any()


def test_one_wavenumber_in_float32_without_an_interface():
    result = invert([data(interface=30.0)[0, 1:].astype("f4")], wavenumber=0.4, density=1.0).check()
    assert result.value.slowness.dtype == np.float32
    assert slowness_error(result, Model()).max() < 1e-3
    assert result.value.gradient is None


def test_the_slope_against_wavenumber_needs_no_density():
    result = invert(data(samples=440)[:1], route="slope", density=[1.0, 1.0]).check()
    assert slowness_error(result, Model()).max() < 0.005
    assert result.value.thickness[0] == pytest.approx(2.0, abs=0.002)


def test_sampling_a_medium():
    medium = weak.Medium([1.0, 2.0], [[1.0, 2.0], [4.0, 8.0]], [1.0, 3.0], [[0.0, 1.0], [2.0, 3.0]])
    profile = jax.jit(weak.Medium.at)(medium, np.array([0.5, 1.0, 2.0, 9.0]))
    np.testing.assert_allclose(profile.slowness, [1.5, 4, 6, 8])
    np.testing.assert_allclose(profile.density, [1, 3, 3, 3])
    np.testing.assert_allclose(profile.gradient, [0.5, 2, 2.5, 3])


def test_the_plot_draws_both_orders_over_the_truth():
    figure = lateral_gradient(invert(data()), truth=weak.Medium(*Model().fields(4.0, 9)))
    assert [len(axis.lines) for axis in figure.axes] == [2, 2]
    assert figure.axes[1].get_title().startswith("dip 0.")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"wavenumber": [0.1]}, "wavenumber has 1 entries"),
        ({"wavenumber": [0.0, 0.0]}, "not zero"),
        ({"wavenumber": [[0.1, 0.0], [0.2, 0.0]]}, "not parallel"),
        ({"wavenumber": [0.1, -0.1], "route": "slope"}, "two different magnitudes"),
        ({"density": [1.0, 2.0, 3.0]}, "density"),
        ({"width": 0.01}, "width"),
        ({"top_slowness": -1.0}, "top_slowness"),
        ({"top_std": -0.1}, "top_std"),
        ({"method": "newton"}, "method"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        invert(data(), **keywords)


def test_a_record_must_hold_the_source_pulse():
    with pytest.raises(ValueError, match="at least 7 samples"):
        weak.decompose(np.zeros((3, 40)), [-1, 0, 1], 0.2, dt=0.1, lead=3, top_slowness=1.0)


@pytest.mark.slow
def test_traced_arguments_set_the_status():
    def run(top, wavenumber):
        return invert(data(), top_slowness=top, wavenumber=wavenumber)

    result = jax.vmap(run)(np.array([1.0, -1.0, 1.0]), np.outer([1, 1, 0], WAVENUMBER))
    assert result.status.tolist() == [Status.OK, Status.NOT_PHYSICAL, Status.INSEPARABLE]
    assert result.valid.gradient.any(axis=(1, 2)).tolist() == [True, False, False]


@pytest.mark.slow
def test_both_horizontal_directions_in_float32():
    # Both directions carry the same profile, in the ratio 1 : −2.
    vectors, lateral = np.array([[0.2, 0.0], [0.24, 0.32]]), np.array([1.0, -2.0])
    even, odd = data(samples=440)
    odd = odd * (vectors @ lateral / WAVENUMBER)[:, None]
    medium = invert(np.array([even, odd], "f4"), wavenumber=vectors).check().value
    assert medium.gradient.dtype == np.float32
    for gradient, dip, size in zip(medium.gradient, medium.dip, lateral, strict=True):
        errors = Model().errors(medium.replace(gradient=gradient, dip=dip), size)
        assert np.all(errors < [0.005, 0.03, 0.001, 0.05])
    again = weak.forward(medium, vectors, dt=0.02, samples=440)
    np.testing.assert_allclose(again.odd[:, :420], odd[:, :420], atol=0.02 * np.abs(odd).max())
