import functools

import numpy as np

from jaxinv.acoustic import normal
from jaxinv.core import integral, lattice, levinson, schur
from tests.contract import Case, case
from tests.oracles import goupillaud

R = np.random.default_rng(0).uniform(-0.05, 0.05, 400)  # long enough to take the fast path
RESPONSE = goupillaud.response(R)
LAGS = 0.7 ** np.arange(6) * np.cos(np.arange(6))
WAVELET = np.array([0.2, 1.0, -0.4])

ROWS = {
    "core.lattice.forward": (lattice.forward, R),
    "core.lattice.strip": (lattice.strip, RESPONSE),
    "core.lattice.transmission": (lattice.transmission, R[:8]),
    "core.levinson.prediction_filter": (levinson.prediction_filter, LAGS),
    "core.levinson.solve": (lambda pair: levinson.solve(*pair), (LAGS, R[:6])),
    "core.levinson.strip": (levinson.strip, RESPONSE[:6]),
    "core.integral.strip": (functools.partial(integral.strip, equation="marchenko"), RESPONSE[:6]),
    "core.schur.strip": (
        lambda parts: schur.strip(parts[0] + 1j * parts[1], samples=4, method="deconvolution"),
        (R[:9], R[9:18]),
    ),
    "acoustic.normal.forward": (
        lambda pair: normal.forward(pair[0], top=1.0, wavelet=pair[1]),
        (np.exp(R[:8]), WAVELET),
    ),
    "acoustic.normal.invert": (
        lambda point: normal.invert(point[0], top=point[1], wavelet=point[2], noise=0.003),
        (RESPONSE[:8], 2.0, WAVELET),
    ),
}

for name, row in ROWS.items():
    case(name)(functools.partial(Case, *row))
