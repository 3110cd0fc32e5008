import numpy as np
import pytest

from jaxinv.plot import plane_wave_traces, shot_gather

DATA = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, -2.0]])


def test_traces_share_one_scale_and_time_runs_down():
    (axis,) = plane_wave_traces(DATA, [0.1, 0.2], dt=0.5, predicted=DATA / 2).axes
    wiggles = [line.get_xdata() for line in axis.lines]
    np.testing.assert_allclose(wiggles, [[0, 0.45, 0], [1, 1, 0.1], [0, 0.225, 0], [1, 1, 0.55]])
    assert axis.get_ylim() == (1, 0)


def test_gather_is_sorted_by_offset():
    image = shot_gather(DATA, [5.0, 1.0], dt=0.5).axes[0].collections[0]
    np.testing.assert_array_equal(image.get_array(), DATA[::-1].T)
    with pytest.raises(ValueError, match="offsets"):
        shot_gather(DATA, [1.0], dt=0.5)
