import numpy as np
import pytest

from jaxinv.core._doubts import checked_doubts, quadrature


def test_coloured_noise_has_the_stated_covariance():
    factor = checked_doubts(float, noise_correlation=3.0).coloured(np.eye(9))
    lags = np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    np.testing.assert_allclose(factor.T @ factor, np.exp(-lags / 3), rtol=1e-12)


def test_the_quadrature_is_the_derivative_by_phase():
    time = np.arange(-64, 64)
    envelope = np.exp(-((time / 14) ** 2))
    np.testing.assert_allclose(
        quadrature(envelope * np.cos(time)), -envelope * np.sin(time), atol=1e-8
    )


def test_zero_is_no_doubt_and_less_is_an_error():
    assert not checked_doubts(float, top_std=0.0, phase_std=None).declared
    with pytest.raises(ValueError, match="top_std"):
        checked_doubts(float, top_std=-0.1)
