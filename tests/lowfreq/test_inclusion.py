"""The kernel, the reduction, the Tikhonov image and the paper's procedure."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from experiments._lowfreq_cases import all_pairs
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import inclusion
from jaxinv.lowfreq.inclusion import Ball, Box, Voxels
from tests.oracles.lowfreq import ball_data, ball_field, box_data

PAIRS = all_pairs(side=3, reach=5.0)
LOWER, UPPER = np.array([-0.5, -0.5, 3.5]), np.array([0.5, 0.5, 4.5])
CUBE, DATA = Box(LOWER, UPPER), box_data(LOWER, UPPER, *PAIRS)
REGION = Box(np.array([-1.3, -1.3, 0.8]), np.array([2.7, 2.7, 4.8]))


@pytest.mark.parametrize(("lower", "upper"), [(LOWER, UPPER), ([-0.5, -0.3, 0.3], [1.5, 1.7, 2.3])])
def test_boxes_match_the_flux_through_their_faces(lower, upper):
    expected = box_data(lower, upper, *PAIRS, order=100)
    np.testing.assert_allclose(inclusion.forward(Box(lower, upper), *PAIRS), expected, rtol=1e-12)


def test_several_bodies_add_with_traced_positions():
    bodies = [Ball([[0.3, 0.2, 1.5], [2, 0, 4]], 0.5, [2.0, -1.0]), CUBE]
    expected = (
        2 * ball_data([0.3, 0.2, 1.5], 0.5, *PAIRS) - ball_data([2, 0, 4], 0.5, *PAIRS) + DATA
    )
    found = jax.jit(lambda *pairs: inclusion.forward(bodies, *pairs))(*PAIRS)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_voxels_converge_at_twice_their_order(order):
    def error(cells):
        contrast = np.zeros((2 * cells, cells, cells))
        contrast[:cells] = 1
        voxels = Voxels(LOWER, np.array([1.5, 0.5, 4.5]), contrast)
        return np.abs(inclusion.forward(voxels, *PAIRS, order=order) - DATA).max()

    assert np.log2(error(2) / error(4)) == pytest.approx(2 * order, abs=0.1)


def test_32_cubed_cells_and_1225_pairs_take_little_memory():
    def total(contrast):
        return inclusion.forward(Voxels(LOWER, UPPER, contrast), *all_pairs()).var()

    program = jax.jit(jax.grad(total)).lower(np.ones((32, 32, 32))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30e6


@pytest.mark.parametrize("degree", [0, 1])
def test_reduction_of_exact_fields_has_its_order(degree):
    sources, receivers = (end[np.ptp(PAIRS, axis=0).any(axis=1)] for end in PAIRS)
    offset = np.linalg.norm(sources - receivers, axis=1)

    def error(lowest):
        wavenumbers = lowest * np.array([1, 2])
        field = [
            np.exp(-1j * k * offset) / (4 * np.pi * offset)
            + ball_field([0, 1, 4], 1, 2, sources, receivers, k)
            for k in wavenumbers
        ]
        frequency = 1500 * wavenumbers / (2 * np.pi)
        found = inclusion.reduce(
            np.array(field), sources, receivers, frequency, speed=1500, degree=degree
        )
        return np.abs(found - 2 * ball_data([0, 1, 4], 1, sources, receivers)).max()

    assert np.log2(error(4e-3) / error(2e-3)) == pytest.approx(2 * degree + 2, abs=0.1)


def test_the_image_solves_the_normal_equations():
    region = Box([-1, 0, 2], [3, 1, 5])
    centres = np.array([[x, 0.5, depth] for x in (0, 2) for depth in (2.5, 3.5, 4.5)])
    first, second = (cdist(np.pad(end, ((0, 0), (0, 1))), centres) for end in PAIRS)
    matrix = 2 / (first * second)
    expected = np.linalg.solve(matrix.T @ matrix + 1e-4 * np.eye(6), matrix.T @ DATA)
    found = inclusion.image(DATA, *PAIRS, region, cells=(2, 1, 3), alpha=1e-4).value
    np.testing.assert_allclose(found.contrast, expected.reshape(2, 1, 3), rtol=1e-8)


def test_the_procedure_finds_the_centre_and_volume_from_few_pairs():
    found = inclusion.search(DATA, *PAIRS, REGION, cells=6).value
    np.testing.assert_allclose(found.centre, [0, 0, 4], atol=0.05)
    assert found.volume == pytest.approx(1, abs=0.01)
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        inclusion.search(0 * DATA, *PAIRS, REGION, cells=6)


@pytest.mark.slow
def test_the_procedure_shrinks_the_region_as_in_the_paper():
    found = inclusion.search(box_data(LOWER, UPPER, *all_pairs()), *all_pairs(), REGION)
    support = found.stats["support"]
    np.testing.assert_allclose([support.lower, support.upper], [[-0.8, -0.8, 3.3], [0.7, 0.7, 4.8]])
    np.testing.assert_allclose([found.value.lower, found.value.upper], [LOWER, UPPER], atol=1e-12)


@pytest.mark.slow
def test_an_image_of_32_cubed_cells():
    data = box_data(LOWER, UPPER, *all_pairs())
    found = inclusion.image(data, *all_pairs(), REGION, cells=32, alpha=1e-6).value
    np.testing.assert_allclose(inclusion.forward(found, *all_pairs()), data, rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inclusion.forward(Box(-UPPER, -LOWER), *PAIRS), "positive down"),
        (lambda: inclusion.forward(Box(UPPER, LOWER), *PAIRS), "body.upper"),
        (lambda: inclusion.forward(Ball([0, 0, 1], 2.0), *PAIRS), "under the surface"),
        (lambda: inclusion.forward(Voxels(LOWER, UPPER, [1.0]), *PAIRS), "three axes"),
        (lambda: inclusion.forward(CUBE, PAIRS[0][1:], PAIRS[1]), "sources and receivers"),
        (lambda: inclusion.reduce(DATA, *PAIRS, 0.01), "scattered=True"),
        (lambda: inclusion.find(DATA[1:], *PAIRS, REGION), "45 pairs"),
        (lambda: inclusion.find(DATA, *PAIRS, Box(LOWER, LOWER)), "region"),
        (lambda: inclusion.find(DATA, *PAIRS, REGION, shape="cone"), "shape"),
        (lambda: inclusion.find(DATA, *PAIRS, REGION, contrast=0), "contrast"),
        (lambda: inclusion.find(DATA, *PAIRS, REGION, bodies=8), "too few"),
        (lambda: inclusion.search(DATA, *PAIRS, REGION, cells=(2, 2)), "cells"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
