import numpy as np
import pytest

from jaxinv import Result
from jaxinv.acoustic import Medium
from jaxinv.plot import profiles

MEDIUM = Medium([1.0, 2.0], [3.0, 4.0, 5.0], [1.0, 2.0, 1.5])


@pytest.mark.parametrize("log", [(), ("speed", "depth")])
def test_profiles_separate_the_layers_that_are_not_valid(log):
    std = Medium([0.0, 0.0], [0.1, 1e9, np.inf], [0.1, 0.1, 0.1])
    result = Result(MEDIUM, np.int32(0), np.array([True, True, False]), std)
    speed, density = profiles(result, truth=MEDIUM, log=log, units={"speed": "km/s"}).axes
    lines = {line.get_label(): line for line in speed.lines}
    np.testing.assert_array_equal(lines["estimate"].get_xdata(), [3, 3, 4, 4, np.nan, np.nan])
    np.testing.assert_array_equal(lines["not valid"].get_xdata()[-2:], [5, 5])
    np.testing.assert_array_equal(lines["truth"].get_ydata()[:5], [0, 1, 1, 3, 3])
    assert speed.get_xlim()[1] < 30
    assert (speed.get_xlabel(), density.get_xlabel()) == ("speed (km/s)", "density")


def test_profiles_refuse_what_is_not_a_medium():
    with pytest.raises(ValueError, match="estimate"):
        profiles(np.ones(3))
