"""The table of public forward models, inverses and fits. Each `cases_*.py` adds rows to it."""

import importlib
import pkgutil
from dataclasses import dataclass

CASES = {}
SLOW = set()


@dataclass
class Case:
    """`function(point)` is a public call with all else fixed; it returns arrays or a `Result`."""

    function: object
    point: object  # a pytree of float64 arrays
    step: float = 1e-6  # of the finite difference, relative to each entry of `point`
    tolerance: float = 1e-5  # of the derivative, relative
    spread: float = 1e-3  # relative distance to the second point of the batch
    agreement: float = 1e-7  # between batched and single calls, relative


def case(name, *, slow=False):
    """Register a function that builds the `Case` of `name`, such as "core.lattice.strip"."""

    def register(build):
        assert name not in CASES, name
        CASES[name] = build
        if slow:
            SLOW.add(name)
        return build

    return register


def names():
    """Every row, once all the `cases_*.py` have added theirs."""
    for module in pkgutil.iter_modules(__path__):
        if module.name.startswith("cases_"):
            importlib.import_module(f"{__name__}.{module.name}")
    return sorted(CASES)
