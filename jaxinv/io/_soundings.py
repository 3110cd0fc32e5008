"""Tables of DC resistivity soundings, as field crews keep them."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float64

from jaxinv.core import _checks
from jaxinv.io._messages import option, quoted, reading
from jaxinv.io._sounding_groups import distinct_names, group_rows
from jaxinv.io._sounding_tables import Table, find_tables
from jaxinv.io._sounding_values import Conversion
from jaxinv.io._table import DELIMITERS, MAX_BYTES, Grid, is_workbook, read_workbook, split_text
from jaxinv.io._table_numbers import decimal_mark, is_number
from jaxinv.io._text import decode, read_bytes


@dataclass(frozen=True, eq=False)
class Sounding:
    """The readings of one sounding, in the file's order. Repeated spacings are kept.

    Attributes:
        name: From the table, the sheet or the file; distinct within a file.
        ab2: Half the distance between the current electrodes, in metres.
        mn2: Half the distance between the potential electrodes, in metres.
        apparent: Apparent resistivity in ohm metres.
    """

    name: str
    ab2: Float64[np.ndarray, " reading"]
    mn2: Float64[np.ndarray, " reading"]
    apparent: Float64[np.ndarray, " reading"]


def read_soundings(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    array: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_invalid: bool = False,
    encoding: str | None = None,
) -> list[Sounding]:
    """Read the Schlumberger and Wenner soundings of a CSV file or an xlsx workbook.

    A table needs AB/2 (or AB) and MN/2 (or MN), or the Wenner spacing a, which gives AB/2 = 1.5 a
    and MN/2 = 0.5 a. Where it has no apparent resistivity, that is computed from V and I or from
    a resistance, as π (ab2² − mn2²) / (2 mn2) · V / I.

    Args:
        path: The file, of at most 20 MB and 200,000 rows.
        columns: The titles of the columns in order, in place of the header, such as
            `"AB/2 (ft),MN,-,rho"`. A column titled `-` is skipped.
        array: For a table without MN: `"wenner"`, or `"schlumberger"` for MN = AB / 1000.
        decimal: The decimal mark, `"."` or `","`, if the numbers do not show it.
        sheet: The one sheet to read; by default all that hold a sounding.
        skip_invalid: Leave out, with a warning, readings that are not positive numbers.
        encoding: The text encoding, if it is neither marked, UTF-8 nor Windows-1252.

    Raises:
        ValueError: If the table is damaged or ambiguous. The message names the line or the option.
    """
    if array is not None:
        _checks.one_of("array", array, ("schlumberger", "wenner"))
    if decimal is not None:
        _checks.one_of("decimal", decimal, (".", ","))
    titles = columns.split(",") if isinstance(columns, str) else columns
    path = Path(path)
    with reading(path) as notes, np.errstate(all="ignore"):
        data = read_bytes(path, MAX_BYTES)
        guessed = False
        if is_workbook(data):
            grids = read_workbook(data, sheet)
        else:
            text, guessed = decode(data, encoding)
            grids = [_split(text, titles)]
        found, unread = [], []
        for grid in grids:
            try:
                soundings = list(_read_grid(grid, titles, array, decimal, skip_invalid, notes))
            except ValueError as error:
                raise ValueError(
                    f"in sheet {grid.sheet!r}, " * bool(grid.sheet) + str(error)
                ) from None
            found += [(grid.sheet, sounding) for sounding in soundings]
            if not soundings and sum(sum(map(is_number, row.cells)) > 1 for row in grid.rows) > 3:
                unread.append(
                    f"sheet {grid.sheet!r} holds numbers, but no sounding was found in it."
                )
        if not found:
            raise ValueError(
                "no readings were found under a header such as 'AB/2, MN/2, rho' or 'a, rho'. "
                f"Give the title of every column, in order, with {option('columns')}."
            )
        notes += unread
        names = distinct_names([(page, sounding.name) for page, sounding in found], path.stem)
        if guessed and (
            odd := [name for name in names if not name.isascii() and name != path.stem]
        ):
            notes.append(
                f"the name {quoted(odd[0])} is read as Windows-1252; if it is garbled, give "
                f"{option('encoding')}."
            )
        return [replace(one, name=name) for name, (_, one) in zip(names, found, strict=True)]


def _split(text: str, titles: Sequence[str] | None) -> Grid:
    """The grid under the first delimiter that reveals a table."""
    for delimiter in DELIMITERS:
        if delimiter in text and find_tables(grid := split_text(text, delimiter), titles):
            return grid
    return Grid([])


def _read_grid(
    grid: Grid,
    titles: Sequence[str] | None,
    array: str | None,
    decimal: str | None,
    skip_invalid: bool,
    notes: list[str],
) -> Iterator[Sounding]:
    """The soundings of a grid, each with whatever name the grid gives it."""
    tables = find_tables(grid, titles)
    for table in tables:
        used = [at for at, title in table.titles.items() if title.role not in ("other", "name")]
        cells = [[row.at(at) for row in table.rows] for at in used]
        mark = decimal or decimal_mark(cells, grid.delimiter)
        stated = array or ("wenner" if _says_wenner(table) else None)
        ab2, mn2, apparent = Conversion(table, mark, stated, skip_invalid, notes).readings()
        for group, rows in group_rows(table, ab2, notes, alone=len(tables) == 1):
            for label, values in apparent:
                kept = rows[~np.isnan(values[rows])]
                if kept.size:
                    name = " ".join(filter(None, (group, label)))
                    yield Sounding(name, ab2[kept], mn2[kept], values[kept])
        if len(apparent) > 1 or len(tables) > 1:
            for label, values in apparent:
                if np.isnan(values).all():
                    notes.append(f"{quoted(label or table.caption)} has no readings.")


def _says_wenner(table: Table) -> bool:
    """Whether the caption settles what a bare "Spacing" is."""
    said = re.findall("wenner|schlumberger", table.caption.lower())
    return set(said) == {"wenner"} and bool(table.columns("spacing"))
