"""Bayesian least squares for any forward model: the core under every `fit`.

A `Problem` joins `Parameters`, one `Data` for each survey, and priors. Each term gives rows in
standard deviations, so terms add up. `solve` finds the maximum a posteriori (MAP) model, `laplace`
the Gaussian about it, and `sample` approximate draws from the posterior.
"""

from jaxinv.fitting._data import Data
from jaxinv.fitting._noise import Gaussian, StudentT
from jaxinv.fitting._parameters import Parameters, positive
from jaxinv.fitting._posterior import Laplace, laplace, sample
from jaxinv.fitting._priors import Background, Near, ScaledByMisfit, Smooth, TotalVariation
from jaxinv.fitting._problem import Problem
from jaxinv.fitting._solve import solve

__all__ = [
    "Background",
    "Data",
    "Gaussian",
    "Laplace",
    "Near",
    "Parameters",
    "Problem",
    "ScaledByMisfit",
    "Smooth",
    "StudentT",
    "TotalVariation",
    "laplace",
    "positive",
    "sample",
    "solve",
]
