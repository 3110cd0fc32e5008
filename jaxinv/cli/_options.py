"""Arguments and options that several commands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
POSITIVE = click.FloatRange(min=0, min_open=True)


class _OutputFile(click.Path):
    """A path that is known to be writable before any work is done."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        path = Path(str(super().convert(value, param, ctx)))
        if not path.parent.is_dir():
            self.fail(f"the folder {path.parent} does not exist.", param, ctx)
        return path


OUTPUT_FILE = _OutputFile(dir_okay=False, writable=True)


def output(description: str, *, required: bool = False) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=OUTPUT_FILE, required=required, help=description)


plot = click.option("--plot", type=OUTPUT_FILE, metavar="PNG", help="Draw the result to this file.")


def refuse_to_overwrite(source: Path, *targets: Path | None) -> None:
    for target in targets:
        if target is not None and target.exists() and target.samefile(source):
            raise ValueError(f"{target} is an input; choose another name for the output.")
