"""The forward model, the reduction, the rank test and peeling."""

import jax
import numpy as np
import pytest

from experiments._lowfreq_cases import EXACT, WAVENUMBERS
from jaxinv import Status
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import layers
from tests.oracles.lowfreq import layer_data, layered_field

THICKNESS, INDEX = np.array([1.0, 0.7, 1.3]), np.array([4.0, 7.0, 2.5])
MEDIUM = layers.Medium(THICKNESS, INDEX)
DATA = layer_data(THICKNESS, INDEX, WAVENUMBERS)


@pytest.mark.parametrize("index", [INDEX, INDEX - np.array([0.1j, 2j, 0])], ids=["real", "complex"])
def test_forward_matches_the_sum_over_jumps(index):
    found = layers.forward(layers.Medium(THICKNESS, index), WAVENUMBERS)
    np.testing.assert_allclose(found, layer_data(THICKNESS, index, WAVENUMBERS), rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_wavenumbers_keep_every_digit(dtype):
    found = layers.forward(layers.Medium(THICKNESS.astype(dtype), INDEX.astype(dtype)), 1e-18)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, 2e-18 * THICKNESS @ INDEX, rtol=4 * np.finfo(dtype).eps)


def test_slope_at_zero_wavenumber():
    assert jax.grad(layers.forward, 1)(MEDIUM, 0.0) == pytest.approx(2 * THICKNESS @ INDEX)


@pytest.mark.parametrize("degree", [0, 1])
def test_reduction_of_exact_fields_has_its_order(degree):
    def error(lowest):
        frequency = lowest * np.array([1, 2])
        field = layered_field(THICKNESS, INDEX, WAVENUMBERS, frequency, 1.5, 3.0)
        found = layers.reduce(
            field, WAVENUMBERS, frequency, depth=3, below=3, above=1.5, degree=degree
        )
        return np.abs(found - DATA).max()

    assert np.log2(error(1e-4) / error(5e-5)) == pytest.approx(2 * degree + 2, abs=0.1)


def test_reduction_of_an_absorbing_medium_in_si_units():
    index, wavenumber = (INDEX - 0.3j) * 1e-7, WAVENUMBERS / 100
    frequency, air = np.array([1e-3, 2e-3, 3e-3]), 340.0**-2
    field = layered_field(100 * THICKNESS, index, wavenumber, frequency, air, 2e-7)
    found = layers.reduce(field, wavenumber, frequency, depth=300, below=2e-7, above=air)
    np.testing.assert_allclose(found, layer_data(THICKNESS, index, WAVENUMBERS), rtol=1e-6)


@pytest.mark.parametrize("column", EXACT, ids=lambda column: str(column.depths))
def test_rank_counts_the_layers_of_every_table(column):
    data = layer_data(column.medium.thickness, column.medium.index, WAVENUMBERS)
    assert layers.count(data, WAVENUMBERS).value == len(column.index)


def test_rank_needs_the_noise_level():
    noisy = DATA + 1e-5 * np.random.default_rng(0).standard_normal(80)
    assert layers.count(noisy, WAVENUMBERS, noise=1e-5).value == 3
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        layers.count(noisy, WAVENUMBERS)


def test_peeling_needs_large_wavenumbers():
    wide = np.linspace(0.25, 20, 80)
    found = layers.peel(layer_data([2, 3], [7, 4], wide), wide, depth=5, layers=2)
    np.testing.assert_allclose([found.value.thickness, found.value.index], [[2, 3], [7, 4]], 1e-5)
    assert (np.abs(found.value.index - np.array([7, 4])) <= 2 * found.std.index).all()
    assert found.std.index.max() < 1e-3
    with pytest.warns(InversionWarning):
        found = layers.peel(layer_data([2, 3], [7, 4], WAVENUMBERS), WAVENUMBERS, depth=5, layers=2)
    assert found.status == Status.UNDETERMINED
    assert found.valid.tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layers.forward(layers.Medium([1], [2, 3]), 1.0), "no half-space"),
        (lambda: layers.forward(layers.Medium([1], [-2]), 1.0), "medium.index"),
        (lambda: layers.forward(MEDIUM, -1.0), "wavenumber"),
        (lambda: layers.reduce([1.0], [0.1], 1.0, depth=3, below=2), "lower frequencies"),
        (lambda: layers.reduce([[1.0]], [9.0], [0.1, 0.2], depth=3, below=2), "field"),
        (lambda: layers.count(DATA, np.geomspace(0.1, 9, 80)), "equally spaced"),
        (lambda: layers.fit(DATA[1:], WAVENUMBERS, depth=3), "data and wavenumber"),
        (lambda: layers.fit(DATA, WAVENUMBERS, depth=-3), "depth"),
        (lambda: layers.fit(DATA, WAVENUMBERS, depth=3, layers=41), "at most 40"),
        (lambda: layers.fit(DATA, WAVENUMBERS, depth=3, noise=-1), "noise"),
        (lambda: layers.fit(DATA, WAVENUMBERS, depth=3, method="penalty"), "needs a start"),
        (lambda: layers.fit(DATA, WAVENUMBERS, depth=3, layers=2, start=MEDIUM), "start has 3"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
