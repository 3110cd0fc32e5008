"""The table of fits that must follow the rule of trust. Each `cases_*.py` adds rows to it."""

import importlib
import pkgutil
from dataclasses import dataclass, field

import numpy as np
from jax.flatten_util import ravel_pytree

CASES = {}
QUICK = set()


def every_number(model):
    return ravel_pytree(model)[0]


@dataclass
class Case:
    """One fit on one small medium. `fit` is compiled once, so its arguments are tracers."""

    fit: object  # fit(data, noise, max_steps) -> Result
    problem: object  # problem(data, noise) -> Problem, from the start that `fit` has
    clean: object  # the data, from an oracle
    noise: float  # the std of each real number in them
    truth: object  # shaped as the result's value
    relative: bool = False  # whether `noise` is that of the data's logarithm
    numbers: object = every_number  # picks what to judge from a value or a std; held ones may stay
    solve: dict = field(default_factory=dict)  # keywords of fitting.solve, such as the method
    max_steps: int = 200
    draws: int = 30  # of the noise
    agreement: float = 0.01  # between fit and solve(problem), in units of std
    valid_above_nan: bool = False  # for a result sampled as the data: what precedes a NaN is kept

    def noisy(self, rng):
        clean = np.asarray(self.clean)
        errors = rng.standard_normal(clean.shape)
        if np.iscomplexobj(clean):
            errors = errors + 1j * rng.standard_normal(clean.shape)
        return clean * np.exp(self.noise * errors) if self.relative else clean + self.noise * errors


def case(name, *, slow=True):
    """Register a function that builds the `Case` of `name`, such as "acoustic.born.fit"."""

    def register(build):
        assert name not in CASES, name
        CASES[name] = build
        if not slow:
            QUICK.add(name)
        return build

    return register


def names():
    """Every row, once all the `cases_*.py` have added theirs."""
    for module in pkgutil.iter_modules(__path__):
        if module.name.startswith("cases_"):
            importlib.import_module(f"{__name__}.{module.name}")
    return sorted(CASES)
