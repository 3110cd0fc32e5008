import jax
import numpy as np
import pytest

from jaxinv import Status, fitting
from jaxinv.acoustic import Medium, harmonic
from jaxinv.core.result import InversionWarning
from tests.oracles import helmholtz

FREQUENCY = np.array([20.0, 30.0])
WAVENUMBER = helmholtz.even_in_vertical(FREQUENCY, 2000, 64)
OFFSETS = np.linspace(20, 5000, 128)
LAYERS = 52
TOP = {"top_speed": 2000.0, "top_density": 1.4, "layers": LAYERS}
BLOCKS = ([120.0, 70.0], [2000.0, 2150.0, 2050.0], [1.4, 1.8, 1.6])
TRAPPING = ([120.0, 70.0], [2000.0, 1900.0, 2050.0], [1.4, 1.8, 1.6])


def hump(base, height, middle=230, width=50):
    return lambda z: base + height * np.exp(-(((z - middle) / width) ** 2))


SPEED, DENSITY = hump(2000, 20), hump(1.4, 0.3, 240, 50)


def smooth(wavenumber=WAVENUMBER, speed=SPEED, free_surface=False):
    return helmholtz.smooth(speed, DENSITY, 480.0, FREQUENCY, wavenumber, free_surface)


def invert(data, dz=7.0, **options):
    return harmonic.invert(data, FREQUENCY, dz=dz, **(TOP | {"wavenumber": WAVENUMBER} | options))


def errors(result, dz=7.0, speed=SPEED, density=DENSITY):
    """Of speed and of density, relative, in each layer."""
    depth = (np.arange(LAYERS) + 0.5) * dz
    found = np.array([result.value.speed, result.value.density])
    return np.abs(found / [speed(depth), density(depth)] - 1)


def with_noise(data, level, seed=0):
    return data + level * np.random.default_rng(seed).standard_normal((*data.shape, 2)) @ [1, 1j]


@pytest.fixture(scope="module")
def data():
    return smooth()


@pytest.mark.parametrize("free_surface", [False, True])
def test_forward_matches_propagator_matrices_for_travelling_and_evanescent_waves(free_surface):
    wavenumber = np.linspace(0, 0.2, 41)
    options = {"wavenumber": wavenumber, "free_surface": free_surface}
    found = harmonic.forward(Medium(*TRAPPING), FREQUENCY, **options)
    expected = helmholtz.layered(*TRAPPING, FREQUENCY, **options)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15)  # the oracle cancels


def test_a_step_in_density_is_one_image_source():
    offsets = np.array([0.0, 100, 900])
    medium = Medium([60.0], [2000.0, 2000.0], [1.0, 3.0])
    distance = np.hypot(offsets, 120)
    image = (
        0.5 * np.exp(-2j * np.pi * np.outer(FREQUENCY, distance) / 2000) / (4 * np.pi * distance)
    )
    np.testing.assert_allclose(harmonic.forward(medium, FREQUENCY, offsets=offsets), image, 1e-6)


def test_forward_against_range_under_a_free_surface_matches_the_real_axis():
    layers, offsets = ([80.0, 40.0], [2000.0, 2030.0, 2000.0], [1.4, 1.8, 1.6]), [0.0, 100, 900]

    def upgoing(wavenumber):
        return helmholtz.layered(*layers, FREQUENCY, wavenumber, True)

    expected = helmholtz.against_range(
        upgoing, 2000, FREQUENCY, offsets, decay=0.2, free_surface=True
    )
    found = harmonic.forward(Medium(*layers), FREQUENCY, offsets=offsets, free_surface=True)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("deconvolution", [False, True])
@pytest.mark.parametrize("method", ["miura", "direct"])
@pytest.mark.parametrize("free_surface", [False, True])
def test_a_constant_potential_is_found_to_second_order(free_surface, method, deconvolution):
    height = -1.0 if free_surface else 1.0  # under a free surface, the thesis's closed form
    options = {"method": method, "free_surface": free_surface, "deconvolution": deconvolution}

    def error(dz):
        response = helmholtz.constant_potential(height, 2 * dz * np.arange(201), free_surface)
        return np.abs(harmonic.potential(response, dz=dz, **options).value - height)

    coarse, fine = error(0.005), error(0.0025)
    assert coarse.max() < 1e-4
    assert coarse[:100].max() / fine.max() == pytest.approx(4, rel=0.05)


def test_only_the_direct_route_passes_a_bound_state():
    response = helmholtz.constant_potential(-1.0, 0.02 * np.arange(201), free_surface=True)
    assert harmonic.potential(response, dz=0.01, free_surface=True, method="direct").ok
    with pytest.warns(InversionWarning, match="BREAKDOWN"):
        result = harmonic.potential(response, dz=0.01, free_surface=True)
    assert 0.01 * result.valid.sum() == pytest.approx(np.pi / 2, abs=0.02)  # the zero of cos z


def test_a_gap_in_a_response_keeps_what_lies_above():
    response = helmholtz.constant_potential(1.0, 0.01 * np.arange(201))
    response[100] = np.nan
    with pytest.warns(InversionWarning, match="NON_FINITE"):
        result = harmonic.potential(response, dz=0.005, method="direct")
    np.testing.assert_allclose(result.value, np.arange(200) < 99, atol=1e-4)


def test_the_thesis_half_space():
    density = np.r_[np.linspace(1.4, 2, 7), np.linspace(1.9, 1.4, 6)]
    wavenumber = helmholtz.even_in_vertical(FREQUENCY, 2000, 128)
    data = helmholtz.layered([100] * 12, [2000] * 13, density, FREQUENCY, wavenumber)
    result = invert(data, dz=50.0, wavenumber=wavenumber, layers=26)
    assert result.valid.all()
    np.testing.assert_allclose(result.value.density, np.repeat(density, 2), rtol=1e-5)
    np.testing.assert_allclose(result.value.speed, 2000, rtol=1e-7)


def test_speed_and_density_that_both_vary(data):
    result = invert(data)
    assert result.valid.all()
    assert (errors(result).max(1) < [5e-4, 1e-3]).all()


@pytest.mark.parametrize("free_surface", [pytest.param(False, marks=pytest.mark.slow), True])
def test_pressure_against_range(free_surface):
    def upgoing(wavenumber):
        return smooth(wavenumber, free_surface=free_surface)

    data = helmholtz.against_range(
        upgoing, 2000, FREQUENCY, OFFSETS, decay=0.12, free_surface=free_surface, nodes=500
    )
    result = invert(data, wavenumber=None, offsets=OFFSETS, free_surface=free_surface)
    assert result.valid.all()
    assert errors(result).max() < 2e-3


def test_the_free_surface_closed_form():
    rate = 2e-3  # density is 1.4 / (1 + rate·z)², and pressure exp(−ikz) / (1 + rate·z)
    data = -rate / (2j * np.sqrt((2 * np.pi * FREQUENCY[:, None] / 2000) ** 2 - WAVENUMBER**2))
    result = invert(data, free_surface=True, top_gradient=-2 * 1.4 * rate, method="direct")
    truth = {"speed": lambda z: 2000 + 0 * z, "density": lambda z: 1.4 / (1 + rate * z) ** 2}
    assert errors(result, **truth).max() < 1e-8


def test_evanescent_waves_alone_reach_a_shallow_depth():
    wavenumber = np.hypot(2 * np.pi * FREQUENCY[:, None] / 2000, np.geomspace(1e-3, 0.12, 64))
    truth = {"speed": hump(2000, 20, 120, 50), "density": hump(1.4, 0.2, 120, 50)}
    data = helmholtz.smooth(*truth.values(), 330.0, FREQUENCY, wavenumber)
    result = invert(data, dz=2.0, wavenumber=wavenumber)
    assert 10 < result.valid.sum() < LAYERS
    assert errors(result, dz=2.0, **truth)[:, np.asarray(result.valid)].max() < 0.05


def test_std_matches_the_scatter_that_noise_causes(data):
    results = [invert(with_noise(data, 1e-4, seed)) for seed in range(8)]
    scatter = np.sqrt(np.var([result.value.density for result in results], 0, ddof=1)[10:].mean())
    stated = np.sqrt(np.mean(results[0].std.density[10:] ** 2))
    assert 0.5 < scatter / stated < 2


@pytest.mark.filterwarnings("ignore::jaxinv.core.result.InversionWarning")
def test_valid_ends_inside_a_layer_too_fast_to_see_through():
    speed = hump(2000, 250)
    result = invert(smooth(speed=speed))
    error = errors(result, speed=speed)
    assert error.max() > 0.2
    assert result.valid[:10].all()
    assert error[:, np.asarray(result.valid)].max() < 0.1


def test_failures_are_named_and_leave_finite_values(data):
    gap = np.where(np.arange(64) == 7, np.nan, data)
    for name, given in [("NON_FINITE", gap), ("POOR_FIT", smooth(speed=hump(2000, -20)))]:
        with pytest.warns(InversionWarning, match=name):
            result = invert(given)
        assert not result.valid.any()
        assert np.isfinite(result.value.density).all()
    with pytest.warns(InversionWarning, match="INSEPARABLE"):
        harmonic.invert(data[[0, 0]], [20, 20], wavenumber=WAVENUMBER[0], dz=7.0, **TOP)


FASTER = ([110.0, 90.0, 70.0], [2000.0, 2008.0, 2010.0, 2025.0], [1.4, 1.5, 1.42, 1.55])


def probe(layers, noise, strength=1.0, **doubts):
    """The result, and each density's error over the cell's true mean and over its std."""
    data = with_noise(strength * helmholtz.layered(*layers, FREQUENCY, WAVENUMBER), noise)
    result = invert(data, noise=noise, **doubts)
    fine = Medium(*layers).at(np.arange(7 * LAYERS) + 0.5).density
    truth = np.exp(np.log(fine).reshape(LAYERS, 7).mean(axis=1))
    error = np.abs(result.value.density - truth)[1:]
    return result, error / truth[1:], error / result.std.density[1:]


@pytest.mark.parametrize("noise", [1e-5, 1e-3])
def test_std_covers_sharp_steps_and_better_data_do_not_fail(noise):
    result, error, score = probe(FASTER, noise)
    assert result.valid[:30].all()  # past the second interface
    assert result.valid.sum() >= probe(FASTER, 10 * noise)[0].valid.sum()
    assert error[np.asarray(result.valid[1:])].max() < 0.1
    assert np.mean(score < 2) > 0.88
    assert np.mean(score > 0.3) > 0.15


@pytest.mark.filterwarnings("ignore::jaxinv.core.result.InversionWarning")
@pytest.mark.parametrize("strength", [0.88, 0.95, 1.05, np.exp(0.26j), np.exp(-0.26j)])
def test_a_source_of_the_wrong_strength_or_phase_ends_valid(strength):
    result, error, _ = probe(FASTER, 1e-3, strength)
    assert error.max() > 0.1
    assert error[np.asarray(result.valid[1:])].max(initial=0) < 0.1


@pytest.mark.parametrize("top", [120.0, 330.0])
def test_a_mode_that_the_noise_hides_is_a_poor_fit(top):
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        result, *_ = probe(([top, 90.0], [2000.0, 1780.0, 1850.0], [1.4, 1.5, 1.45]), 1e-2)
    assert not result.valid.any()


@pytest.mark.slow
def test_a_declared_source_enters_std():
    layers = ([110.0, 90.0], [2000.0] * 3, [1.4, 1.9, 2.4])  # no data could reveal its strength
    assert np.mean(probe(layers, 1e-4, 0.9)[2] > 2) > 0.2
    assert np.mean(probe(layers, 1e-4, 0.9, wavelet_std=0.1)[2] < 2) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize("method", ["miura", "direct"])
def test_dynamic_deconvolution_at_three_frequencies(method):
    frequency = [20, 25, 30]
    wavenumber = helmholtz.even_in_vertical(frequency, 2000, 64)
    data = helmholtz.smooth(SPEED, DENSITY, 480.0, frequency, wavenumber)
    options = {"wavenumber": wavenumber, "method": method, "deconvolution": True}
    assert errors(harmonic.invert(data, frequency, dz=7.0, **TOP, **options)).max() < 1e-3


@pytest.mark.slow
def test_float32_is_kept_and_traced_nonsense_sets_the_status(data):
    results = jax.vmap(lambda dz: invert(data.astype(np.complex64), dz))(np.float32([7, -7]))
    assert results.status.tolist() == [Status.OK, Status.NOT_PHYSICAL]
    result = jax.tree.map(lambda leaf: leaf[0], results)
    assert result.value.density.dtype == result.std.density.dtype == np.float32
    assert errors(result).max() < 0.01


@pytest.mark.slow
def test_fit_refines_an_inversion_of_noisy_data(data):
    noisy = with_noise(data, 1e-3)
    start = invert(noisy)
    result = harmonic.fit(
        noisy, FREQUENCY, start.value, wavenumber=WAVENUMBER, noise=1e-3, typical_step=0.005
    )
    assert errors(result)[1].max() < min(0.02, errors(start)[1].max())


@pytest.mark.slow
def test_the_data_choose_how_closely_a_grid_is_held_to_its_start():
    thickness, speed = np.append(90.0, np.full(12, 15.0)), np.full(14, 2000.0)
    density = 1.4 * np.exp(0.6 * (np.arange(14) > 4))
    data = with_noise(helmholtz.layered(thickness, speed, density, FREQUENCY, WAVENUMBER), 2e-3)
    known = {"wavenumber": WAVENUMBER, "noise": 2e-3, "typical_step": 0.1}
    starts = [Medium(thickness, speed, field) for field in (density, np.full(14, 1.4))]
    near, far = (harmonic.fit(data, FREQUENCY, start, **known) for start in starts)
    assert near.stats["prior_std"] < 0.1 < far.stats["prior_std"]
    for result in (near, far):
        assert result.valid.all()
        assert (np.abs(result.value.density - density) <= 3 * result.std.density).all()
    assert far.value.density[-1] == pytest.approx(density[-1], rel=0.1)
    again = fitting.solve(harmonic.problem(data, FREQUENCY, starts[1], **known))
    np.testing.assert_allclose(again.value.density, far.value.density, 1e-4)

    def deepest(scale):
        return harmonic.fit(scale * data, FREQUENCY, starts[1], **known).value.density[-1]

    change = (deepest(1 + 1e-4) - deepest(1 - 1e-4)) / 2e-4
    assert jax.jacfwd(deepest)(1.0) == pytest.approx(float(change), rel=1e-2)


def test_fit_finds_thick_layers_that_trap_a_mode():
    data = with_noise(helmholtz.layered(*TRAPPING, FREQUENCY, WAVENUMBER), 1e-3)
    start = Medium([123.0, 68.0], [2000.0, 1920.0, 2040.0], [1.4, 1.7, 1.7])
    options = {"wavenumber": WAVENUMBER, "fit_thickness": True}
    result = harmonic.fit(data, FREQUENCY, start, noise=1e-3, **options)
    assert result.stats["misfit"] == pytest.approx(1, abs=0.15)
    for found, std, truth in zip(
        *map(jax.tree.leaves, (result.value, result.std)), TRAPPING, strict=True
    ):
        assert (np.abs(found - np.array(truth)) <= 4 * std).all()
        assert (std < 2e-3 * found).all()
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        harmonic.fit(data, FREQUENCY, start, noise=1e-4, **options)


def test_fit_leaves_the_local_minima_of_wide_angles():
    data = with_noise(helmholtz.layered(*BLOCKS, FREQUENCY, WAVENUMBER), 1e-3)
    start = Medium([116.0, 73.0], [2000.0, 2060.0, 2140.0], [1.4, 1.7, 1.7])
    options = {"wavenumber": WAVENUMBER, "fit_thickness": True, "noise": 1e-3}
    result = harmonic.fit(data, FREQUENCY, start, **options)
    np.testing.assert_allclose(result.value.speed, BLOCKS[1], rtol=1e-3)


@pytest.mark.slow
def test_fit_finds_the_source_the_top_and_the_blunders():
    data = with_noise(0.9 * np.exp(0.2j) * helmholtz.layered(*BLOCKS, FREQUENCY, WAVENUMBER), 1e-3)
    data[[0, 1], [30, 50]] += 0.1
    start = Medium([123.0, 68.0], [2010.0, 2130.0, 2070.0], [1.43, 1.7, 1.7])
    options = {"wavenumber": WAVENUMBER, "fit_thickness": True, "noise": 1e-3, "robust": True}
    doubts = {"wavelet_std": 0.1, "phase_std": 15.0, "top_std": 0.02}
    result = harmonic.fit(data, FREQUENCY, start, **options, **doubts)
    assert result.valid.all()
    assert np.argwhere(result.stats["outliers"]).tolist() == [[0, 30], [1, 50]]
    assert result.stats["nuisance"]["strength"] == pytest.approx(np.log(0.9), abs=2e-3)
    assert result.stats["nuisance"]["phase"] == pytest.approx(np.degrees(0.2), abs=0.3)
    assert (np.abs(result.value.speed - np.array(BLOCKS[1])) < 4 * result.std.speed).all()
    # The data hold only ratios of densities, so their level is as doubtful as the top's.
    np.testing.assert_allclose(result.std.density / result.value.density, 0.02, rtol=0.05)


@pytest.mark.slow
def test_fit_to_pressure_against_range():
    def upgoing(wavenumber):
        return helmholtz.layered(*BLOCKS, FREQUENCY, wavenumber)

    offsets = OFFSETS[:20]
    data = helmholtz.against_range(upgoing, 2000, FREQUENCY, offsets, decay=0.1, nodes=3000)
    start = Medium([123.0, 68.0], [2000.0, 2120.0, 2070.0], [1.4, 1.7, 1.7])
    result = harmonic.fit(data, FREQUENCY, start, offsets=offsets, fit_thickness=True)
    for found, truth in zip(jax.tree.leaves(result.value), BLOCKS, strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"offsets": OFFSETS}, "either wavenumber or offsets"),
        ({"wavenumber": WAVENUMBER[:, 1:]}, "data must have shape"),
        ({"wavenumber": -WAVENUMBER}, "wavenumber"),
        ({"wavenumber": None, "offsets": OFFSETS[:64], "top_gradient": 1e-3}, "top_gradient"),
        ({"top_speed": 0}, "top_speed"),
        ({"method": "schur"}, "method"),
    ],
)
def test_wrong_arguments_are_named(data, options, named):
    with pytest.raises(ValueError, match=named):
        invert(data, **options)
