import numpy as np
import pytest

from jaxinv import Result
from jaxinv.plot import impedance_section


def test_a_section_leaves_unsupported_samples_blank():
    value = np.arange(12.0).reshape(3, 4)
    result = Result(value, np.zeros(3, int), value < 10)
    data_axis, axis = impedance_section(result, -value, dt=0.5, t0=2.0).axes[:2]
    assert axis.images[0].get_array().count() == 9
    np.testing.assert_array_equal(data_axis.images[0].get_array(), -value.T)
    assert axis.get_ylim() == (3.75, 1.75)


def test_one_trace_is_a_curve():
    (axis,) = impedance_section([3.0, 4.0], dt=0.5).axes
    np.testing.assert_array_equal(axis.lines[0].get_xydata(), [[3, 0], [4, 0.5]])
    with pytest.raises(ValueError, match="traces has shape"):
        impedance_section([3.0, 4.0], [1.0], dt=0.5)
