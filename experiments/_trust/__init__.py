"""The blind benchmark of `valid` and `std`: its conditions, its scores and its list of methods.

Each file `cases_*.py` here has a list `METHODS`. A method's `trial(condition, rng)` draws a medium,
makes its data with an oracle, calls the library with its defaults, and returns `compare(...)`.
It draws the medium first, so that one seed gives the same medium under like conditions.
"""

import dataclasses
import importlib
import pkgutil
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from experiments._trust.conditions import CONDITIONS, Condition, named
from experiments._trust.scores import Scores, Trial, compare, score
from jaxinv import InversionWarning

__all__ = ["CONDITIONS", "Condition", "Method", "Scores", "Trial", "compare", "methods", "named"]


@dataclasses.dataclass(frozen=True)
class Method:
    name: str  # as the table shows it: "oblique.fit, smooth"
    trial: Callable[[Condition, np.random.Generator], Trial]
    conditions: tuple[str, ...]  # those that apply
    media: int = 12  # drawn for each condition
    tested: tuple[str, ...] = ()  # the conditions that tests/test_trust.py runs
    tested_media: int = 3

    def run(self, condition: str, seeds: Iterable[int]) -> Scores:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InversionWarning)
            return score(
                self.trial(CONDITIONS[condition].signed(seed), np.random.default_rng(seed))
                for seed in seeds
            )


def methods(module: str = "") -> list[Method]:
    """Those of every file of cases, or of `cases_<module>.py` alone."""
    names = [f"cases_{module}"] if module else [m.name for m in pkgutil.iter_modules(__path__)]
    files = [importlib.import_module(f"{__name__}.{n}") for n in names if n.startswith("cases_")]
    return [method for file in files for method in file.METHODS]
