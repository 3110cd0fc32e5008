import numpy as np

from jaxinv.acoustic import normal
from tests.contract import Case, case
from tests.oracles import seismic

TRUTH = seismic.rough_log(np.random.default_rng(0), 16, contrast=0.1) / 6e6
WAVELET = np.array([-0.3, 0.4, 1.0, 0.2, -0.4])
TRACE = seismic.noisy(seismic.trace(TRUTH, wavelet=WAVELET), np.random.default_rng(1), 0.1)[0]


@case("acoustic.normal.fit")
def _fit():
    point = {"trace": TRACE, "prior": seismic.smoothed(TRUTH, 3), "wavelet": WAVELET}
    point |= {"noise": 0.01, "prior_width": 3.0, "weight": 1.0, "prior_noise": 0.02}
    return Case(lambda point: normal.fit(**point), point, step=1e-4, tolerance=1e-4, agreement=1e-6)


@case("acoustic.normal.tie_wavelet")
def _tie_wavelet():
    return Case(lambda pair: normal.tie_wavelet(*pair, samples=5, alpha=1e-4), (TRACE, TRUTH))
