import numpy as np

from jaxinv.lateral import weak
from tests.contract import Case, case
from tests.lateral.test_weak_record import OFFSETS, SURVEY, record
from tests.oracles.weak import DENSITY, Model, responses

MODEL = Model(interface=1.0)
WAVENUMBER = np.array([0.2, 0.4])


@case("lateral.weak.forward")
def _():
    medium = weak.Medium(*MODEL.fields(2.0, 3))
    return Case(lambda x: weak.forward(*x, dt=0.2, samples=16), (medium, WAVENUMBER))


@case("lateral.weak.invert")
def _():
    def invert(response):
        return weak.invert(response, WAVENUMBER, dt=0.1, top_slowness=1.0, density=DENSITY)

    response = weak.Response(*responses(MODEL, WAVENUMBER, dt=0.1, samples=48))
    return Case(invert, response, step=1e-5, tolerance=1e-4, agreement=1e-6)


@case("lateral.weak.forward_record", slow=True)
def _():
    def forward(medium):
        return weak.forward_record(medium, OFFSETS, samples=16, wavenumbers=16, **SURVEY)

    return Case(forward, weak.Medium(*MODEL.fields(2.0, 3)))


@case("lateral.weak.invert_record", slow=True)
def _():
    def invert(traces):
        options = {"passes": 3, "tolerance": 10.0, "wavenumbers": 32} | SURVEY
        return weak.invert_record(traces, OFFSETS, WAVENUMBER, top_slowness=1.0, **options)

    return Case(invert, record()[:, :48], step=1e-7, tolerance=1e-4, agreement=1e-6)
