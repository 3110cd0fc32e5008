import io

import numpy as np

from jaxinv import Result
from jaxinv.lowfreq import layers
from jaxinv.lowfreq.inclusion import Ball, Box, Voxels
from jaxinv.plot import inclusions, layer_fit
from tests.oracles.lowfreq import layer_data


def test_layer_fit_draws_what_the_fit_leaves():
    wavenumber, medium = np.linspace(1, 0.1, 9), layers.Medium([1, 2], [3, 5])
    data = layer_data([1, 2], [3, 5], wavenumber) + 0.01 * wavenumber
    figure = layer_fit(Result(medium, 0, np.array([True, False])), data, wavenumber, truth=medium)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), 0.01 * wavenumber[::-1])


def test_inclusions_draws_every_body_with_depth_downwards():
    voxels = Voxels([0, 0, 1], [2, 3, 5], np.arange(24.0).reshape(2, 3, 4))
    balls = Ball([[1, 1, 2], [1, 2, 4]], 0.5)
    figure = inclusions(voxels, truth=Box([0, 1, 2], [1, 3, 5]), baseline=balls)
    figure.savefig(io.BytesIO())
    side = figure.axes[1]
    assert side.yaxis_inverted()
    assert len(side.patches) == 3
    assert side.patches[0].get_bbox().bounds == (0, 2, 1, 3)
    np.testing.assert_array_equal(side.collections[0].get_array(), voxels.contrast[:, -1].T)
