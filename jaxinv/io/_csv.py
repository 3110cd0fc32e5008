"""Columns to a CSV file."""

import csv
import math
import os
import re
from collections.abc import Mapping
from typing import Any

from jaxinv.io._atomic import replacing

# A spreadsheet runs a cell that starts so; one that splits at semicolons also starts cells there.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write columns of equal length under their names, whole or not at all.

    Numbers keep every digit, flags become 0 or 1, and None and NaN become empty cells. Text that a
    spreadsheet would run as a formula gets an apostrophe in front.
    """
    cells = [[_cell(name), *map(_cell, _plain(column))] for name, column in columns.items()]
    lengths = {name: len(column) - 1 for name, column in zip(columns, cells, strict=True)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"columns must have equal lengths, not {lengths}.")
    # Excel needs the byte-order mark to recognise UTF-8; other programs are happier without it.
    ascii_only = all(cell.isascii() for column in cells for cell in column)
    encoding = "utf-8" if ascii_only else "utf-8-sig"
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        csv.writer(file).writerows(zip(*cells, strict=True))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _cell(value: Any) -> str:
    value = _plain(value)
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    if value is None or math.isnan(value):
        return ""
    return str(int(value) if isinstance(value, bool) else value)
