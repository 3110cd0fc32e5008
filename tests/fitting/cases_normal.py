import numpy as np

from jaxinv.acoustic import normal
from tests.fitting import Case, case
from tests.oracles import seismic


@case("acoustic.normal.fit")
def _():
    truth = seismic.rough_log(np.random.default_rng(5), 96)
    clean = seismic.trace(truth, multiples=False)
    known = {"prior": seismic.smoothed(truth), "wavelet": seismic.ricker(), "prior_width": 12.0}
    known["multiples"] = False  # with them, `chi` counts unresolved beds as noise

    def fit(data, noise, max_steps):
        return normal.fit(data, noise=noise, max_steps=max_steps, **known)

    def problem(data, noise):
        return normal.problem(data, noise=noise, **known)

    return Case(fit, problem, clean, 0.1 * clean.std(), truth, valid_above_nan=True)
