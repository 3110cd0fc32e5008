import numpy as np
import pytest

from jaxinv import InversionWarning
from jaxinv.acoustic import Medium, oblique
from tests.acoustic.oblique.media import DT, FAST_BELOW, GRADIENT
from tests.oracles import image_sources, plane_waves

RICKER = image_sources.ricker(np.arange(-24, 25) * DT, 30.0)
SLOWNESS = 0.3


def check(truth, medium, slowness=SLOWNESS):
    trace = plane_waves.traces(truth, [slowness], DT, 256, wavelet=RICKER, period=8192)[0]
    return oblique.check_turning(trace, slowness, medium, dt=DT, wavelet=RICKER)


def test_echo_of_a_gradient_is_predicted_from_the_medium_above_the_turn():
    thickness, speed, density = GRADIENT
    result = check(GRADIENT, Medium(thickness, np.minimum(speed, 3.2), density))
    cosine = np.sqrt(1 - (2 * SLOWNESS) ** 2)
    # 2∫q dz for a speed of 2 + 2z.
    assert result.stats["time"] == pytest.approx(np.arctanh(cosine) - cosine, abs=DT / 2)
    assert result.stats["depth"] == pytest.approx(0.5 / SLOWNESS - 1, abs=0.015)
    assert abs(result.stats["delay"]) < DT / 2
    assert abs(result.stats["phase"]) < 0.2
    assert result.stats["misfit"] < 0.1


def test_a_speed_that_is_two_percent_high_fails_the_check():
    thickness, speed, density = GRADIENT
    with pytest.warns(InversionWarning, match="POOR_FIT"):
        result = check(GRADIENT, Medium(thickness, 1.02 * speed, density))
    assert result.stats["delay"] > 4 * DT


def test_a_wave_that_does_not_turn_is_reported():
    with pytest.warns(InversionWarning, match="UNDETERMINED"):
        assert not check(GRADIENT, Medium(*GRADIENT), 0.1).valid.any()


def test_total_reflection_at_a_jump():
    fine = Medium(*FAST_BELOW).at(0.005 * (np.arange(200) + 0.5))
    result = check(FAST_BELOW, fine)
    assert result.stats["depth"] == pytest.approx(0.69)
    # What tunnels through the fast layer at low frequency is left out.
    assert result.stats["misfit"] < 1e-2
