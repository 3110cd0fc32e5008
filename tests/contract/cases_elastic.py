import jax

from jaxinv import elastic
from jaxinv.core import wavelets
from tests.contract import Case, case
from tests.oracles.elastic_media import medium, responses, top

MEDIUM = medium([0.5, 0.4], [2, 2.2, 2.1], [1.2, 1.4, 1.3], [2, 2.2, 2.3])


def traces():
    return responses(MEDIUM, [0.3], dt=0.06, samples=30, width=1.5)


@case("elastic.forward")
def _forward():
    # The P wave is evanescent in the two lower layers.
    return Case(lambda point: elastic.forward(point, [0.49], dt=0.1, samples=12), MEDIUM)


@case("elastic.invert")
def _invert():
    def invert(point):
        return elastic.invert(point, [0.3], dt=0.06, **top(MEDIUM), dz=0.2, layers=5)

    return Case(invert, traces())


@case("elastic.invert with a wavelet", slow=True)
def _invert_with_a_wavelet():
    known = {"dt": 0.06, "dz": 0.2, "layers": 5, "wavelet": wavelets.gaussian(1.5, dt=1.0)}

    def invert(point):
        traces, doubt = point
        result = elastic.invert(traces, [0.3], **top(MEDIUM), noise=1e-4, top_std=doubt, **known)
        return result.value, result.std

    return Case(invert, (traces(), 0.03))


@case("elastic.fit")
def _fit():
    wavelet = wavelets.gaussian(1.5, dt=1.0)

    def fit(point):
        return elastic.fit(point, [0.3], MEDIUM, dt=0.06, wavelet=wavelet, noise=0.01)

    return Case(fit, 1.1 * traces(), step=1e-4)


@case("elastic.fit on a grid, with beds", slow=True)
def _fit_on_a_grid():
    known = {"dt": 0.06, "wavelet": wavelets.gaussian(1.5, dt=1.0), "fit_thickness": False}

    def fit(point):
        traces, noise, prior_std = point
        return elastic.fit(traces, [0.3], MEDIUM, noise=noise, prior_std=prior_std, **known)

    return Case(fit, (1.1 * traces(), 0.01, 0.1), step=1e-4)


@case("elastic.problem", slow=True)
def _problem():
    known = {"dt": 0.06, "wavelet": None, "noise": 0.01, "top_std": 0.03, "wavelet_std": 0.1}

    def density(point):
        problem = elastic.problem(point[0], [0.3], point[1], **known)
        return problem.log_density(jax.tree.map(lambda x: x + 0.01, problem.start))

    return Case(density, (traces(), MEDIUM))
