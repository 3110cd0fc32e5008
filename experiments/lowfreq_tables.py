"""Li's six tables beside ours, and how often the stated intervals hold the truth."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from experiments import _harness
from experiments._lowfreq_cases import EXACT, NOISY, WAVENUMBERS, Column, largest_error
from jaxinv import Result
from jaxinv.core.result import InversionWarning
from jaxinv.lowfreq import layers
from jaxinv.plot import layer_fit
from tests.oracles.lowfreq import layer_data


@dataclasses.dataclass
class Config:
    batch: int  # draws in one vmapped call, and for each noisy column
    draws: int  # for each column in `coverage`
    coverage: list[int]  # positions in the list of noisy columns
    seed: int


def exact_data(column: Column) -> np.ndarray:
    return layer_data(column.medium.thickness, column.medium.index, WAVENUMBERS)


def describe(column: Column) -> list[Any]:
    return [column.table, " ".join(f"{depth:g}" for depth in column.depths[::-1])]


def fit_all(column: Column, errors: np.ndarray, batch: int, **options: Any) -> Result[Any]:
    """One fit for each row of errors."""

    def fit(data: jax.Array) -> Result[Any]:
        known: Any = {"depth": column.depths[0], "layers": len(column.index), "noise": column.noise}
        return layers.fit(data, WAVENUMBERS, **known, **options)

    parts = [jax.vmap(fit)(rows) for rows in (exact_data(column) + errors).reshape(-1, batch, 80)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def coverage(column: Column, found: Result[Any]) -> list[Any]:
    """The share of valid layers, and of their numbers within 1 and 1.96 std of the truth."""
    scores = jax.tree.map(
        lambda a, b, std: np.abs(a - b) / std, found.value, column.medium, found.std
    )
    claimed = np.concatenate([score[found.valid] for score in jax.tree.leaves(scores)])
    shares = [np.mean(claimed < width) if claimed.size else "–" for width in (1, 1.96)]
    return [found.valid.mean(), *shares, int(np.sum(~found.ok))]


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)
    warnings.simplefilter("ignore", InversionWarning)  # the tables count the failures
    rows = []
    for column in EXACT:
        data, depth, truth = exact_data(column), column.depths[0], column.medium
        found = layers.fit(data, WAVENUMBERS, depth=depth)
        peeled = layers.peel(data, WAVENUMBERS, depth=depth, layers=len(truth.index))
        counts = [len(found.value.index), int(layers.count(data, WAVENUMBERS).value)]
        error = largest_error(found.value, truth) if counts[0] == len(truth.index) else "–"
        by_peeling = largest_error(peeled.value, truth) if peeled.ok else "fails"
        rows.append([*describe(column), column.paper_error, error, by_peeling, *counts])
    header = ["table", "depths", "paper", "fit", "peel", "layers by misfit", "by rank"]
    _harness.print_table("Exact data: the largest relative error", header, rows)

    shares = ["valid", "in 1 std", "in 1.96 std", "failures"]
    rows = []
    for column in NOISY:
        offset = np.full((config.batch, 80), column.noise)
        plain, fitted = (
            fit_all(column, offset, config.batch, offset=flag) for flag in (False, True)
        )
        drawn = fit_all(column, column.noise * rng.standard_normal(offset.shape), config.batch)
        errors = [np.median(largest_error(r.value, column.medium)) for r in (plain, fitted, drawn)]
        rows.append(
            [*describe(column), column.noise, column.paper_error, *errors, *coverage(column, drawn)]
        )
    header = [
        "table",
        "depths",
        "noise",
        "paper",
        "offset",
        "offset fitted",
        "independent",
        *shares,
    ]
    _harness.print_table(
        f"Noisy data: the largest relative error ({config.batch} draws)", header, rows
    )

    column = NOISY[16]
    data = exact_data(column) + column.noise * rng.standard_normal(80)
    found = layers.fit(data, WAVENUMBERS, depth=column.depths[0], noise=column.noise)
    _harness.save_figure(layer_fit(found, data, WAVENUMBERS, truth=column.medium), "lowfreq_layers")

    for column in (NOISY[number] for number in config.coverage):
        drawn = fit_all(
            column, column.noise * rng.standard_normal((config.draws, 80)), config.batch
        )
        row = [*describe(column), column.noise, *coverage(column, drawn)]
        _harness.print_table(f"Coverage over {config.draws} draws", [*header[:3], *shares], [row])


if __name__ == "__main__":
    _harness.run(main, Config)
