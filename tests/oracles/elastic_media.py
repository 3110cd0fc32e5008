"""Elastic test media, in km, km/s and g/cm³, with their responses and a measure of error."""

import numpy as np

from jaxinv import elastic
from tests.oracles import propagator

FIELDS = ("vp", "vs", "density")


def medium(*fields):
    return elastic.Medium(*(np.asarray(values, float) for values in fields))


# Like that of Yagle's section 6.4, whose table is illegible.
SMOOTH = medium([0.1] * 19, *np.geomspace([5, 3.5, 4.2], [6, 4.7, 5.7], 20).T)
CLARKE = medium(
    [1] * 6,
    [1.75, 1.85, 1.90, 1.85, 1.95, 2.00, 2.10],
    [1.00, 1.10, 1.10, 1.05, 1.15, 1.20, 1.25],
    [1.2, 1.4, 1.7, 1.6, 1.8, 2.0, 2.2],
)
SHARP_FLOOR = medium(
    [0.3, 0.15, 0.12, 0.17, 0.13],
    [1.5, 1.9, 2.0, 2.1, 2.05, 2.2],
    [0, 0.7, 0.78, 0.85, 0.8, 0.95],
    [1, 1.8, 1.9, 1.95, 1.9, 2.05],
)
HARD_FLOOR = medium([0.3, 0.25, 0.22], [1.5, 3, 3.1, 3.2], [0, 1.7, 1.8, 1.85], [1, 2.3, 2.4, 2.45])
_RAMP = np.sin(np.linspace(0, np.pi / 2, 60)) ** 2
GRADUAL_FLOOR = medium([0.1] + [0.01] * 58, 1.5 + 0.5 * _RAMP, 0.8 * _RAMP**0.75, 1 + 0.8 * _RAMP)


def random_medium(seed, step=0.05):
    """20 layers of 90 to 130 m, in which each property changes by up to `step`."""
    rng = np.random.default_rng(seed)
    changes = np.pad(rng.uniform(-step, step, (3, 19)), [(0, 0), (1, 0)])
    values = np.array([[5], [3.2], [4.2]]) * np.cumprod(1 + changes, axis=1)
    return medium(rng.uniform(0.09, 0.13, 19), *values)


def responses(truth, slowness, **options):
    return propagator.traces(*vars(truth).values(), slowness, **options)


def top(truth):
    return {f"top_{field}": getattr(truth, field)[0] for field in FIELDS}


def middles(truth):
    return (
        np.append(0, np.cumsum(truth.thickness))
        + np.append(truth.thickness, truth.thickness[-1]) / 2
    )


def mid_layer_errors(estimate, truth):
    """Relative errors [field, layer] at the middle of each true layer; in a liquid, vs / vp."""
    layer = np.searchsorted(np.cumsum(np.asarray(estimate.thickness)), middles(truth), "right")
    found = np.array([np.asarray(getattr(estimate, field))[layer] for field in FIELDS])
    true = np.array([getattr(truth, field) for field in FIELDS])
    return np.abs(found - true) / np.where(true > 0, true, truth.vp)
