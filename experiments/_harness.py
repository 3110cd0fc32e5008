"""What the experiments share: configs, real data, timing, tables and figures."""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
from matplotlib.figure import Figure

from jaxinv.io._config import read_config

Config = TypeVar("Config")


def run(main: Callable[[Config], None], schema: type[Config]) -> None:
    """Call `main` in float64 on the TOML file named on the command line, read as `schema`."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("config", type=Path)
    try:
        config = read_config(parser.parse_args().config, schema)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    main(config)


def data_file(relative: str) -> Path:
    """A real measurement, under the folder that JAXINV_TEST_DATA names."""
    folder = os.environ.get("JAXINV_TEST_DATA")
    if not folder:
        raise SystemExit(f"Set JAXINV_TEST_DATA to the folder that holds {relative}.")
    return Path(folder) / relative


class Timing(NamedTuple):
    first: float  # seconds for the first call, which compiles
    best: float  # seconds for the fastest later call
    output: Any


def timed(function: Callable[..., Any], *args: Any, repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        output = jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), output)


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with numbers to three digits."""
    cells = [list(header)]
    cells += [[str(c) if isinstance(c, str | int) else f"{c:.3g}" for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)


def save_figure(figure: Figure, name: str) -> None:
    path = Path("results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    print(f"\nWrote {path}")
