import numpy as np

from jaxinv import Result
from jaxinv.acoustic import Medium
from jaxinv.plot import harmonic_probing


def test_harmonic_probing_draws_each_frequency_in_order_of_range():
    result = Result(Medium([1.0], [2.0, 3], [4.0, 5]), 0, np.array([True, True]))
    figure = harmonic_probing(result, [[3j, 1], [-4, 2]], [20, 30], offsets=[9, 7])
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_xydata(), [[7, 2], [9, 4]])
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_xdata(), [4, 4, 5, 5])
