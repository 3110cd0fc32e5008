"""Tables of DC resistivity soundings, as field crews keep them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from jaxinv.io._table_numbers import decimal_marks, is_number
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
        text = None if is_workbook(data) else decode(data, encoding)
        grids = read_workbook(data, sheet) if text is None else _split(text.content)
        found = []
        for grid in grids:
            with _naming(grid.sheet):
                tables = find_tables(grid, titles)
                for table in tables:
                    marks = _marks(table, grid.delimiter, decimal)
                    stated = array or ("wenner" if _says_wenner(table) else None)
                    conversion = Conversion(table, marks, stated, skip_invalid, notes)
                    found += _soundings(conversion, grid.sheet, alone=len(tables) == 1)
            if tables and not grid.sheet:
                break  # this is the delimiter
            if grid.sheet and not tables and _holds_numbers(grid):
                notes.append(f"sheet {grid.sheet!r} holds numbers, but no table of soundings.")
        if not found:
            raise ValueError(
                "no readings were found under a header such as 'AB/2, MN/2, rho' or 'a, rho'. "
                f"Give the title of every column, in order, with {option('columns')}."
            )
        names = distinct_names([(page, sounding.name) for page, sounding in found], path.stem)
        foreign = [name for name in names if not name.replace(path.stem, "").isascii()]
        if foreign and text is not None and text.guessed:
            notes.append(
                f"the name {quoted(foreign[0])} is read as Windows-1252; if it is garbled, give "
                f"{option('encoding')}."
            )
        return [replace(one, name=name) for name, (_, one) in zip(names, found, strict=True)]


def _split(text: str) -> Iterator[Grid]:
    """The text under each delimiter in turn, until one reveals a table."""
    return (split_text(text, delimiter) for delimiter in DELIMITERS if delimiter in text)


@contextmanager
def _naming(sheet: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in sheet {sheet!r}, {error}" if sheet else str(error)) from None


def _holds_numbers(grid: Grid) -> bool:
    """More of them than a sheet of notes would."""
    return sum(sum(map(is_number, row.cells)) > 1 for row in grid.rows) > 3


def _marks(table: Table, delimiter: str, decimal: str | None) -> dict[int, str | None]:
    used = [at for at, title in table.titles.items() if title.role not in ("other", "name")]
    if decimal is not None:
        return dict.fromkeys(used, decimal)
    return decimal_marks({at: [row.at(at) for row in table.rows] for at in used}, delimiter)


def _soundings(conversion: Conversion, sheet: str, *, alone: bool) -> list[tuple[str, Sounding]]:
    """The soundings of one table, each with its sheet and whatever name the table gives it."""
    ab2, mn2, apparent = conversion.readings()
    found = []
    for group, rows in group_rows(conversion.table, ab2, conversion.notes, alone=alone):
        for label, values in apparent:
            name = " ".join(filter(None, (group, label)))
            if (kept := rows[~np.isnan(values[rows])]).size:
                found.append((sheet, Sounding(name, ab2[kept], mn2[kept], values[kept])))
            else:
                conversion.notes.append(f"{quoted(name or sheet)} has no readings.")
    return found


def _says_wenner(table: Table) -> bool:
    """Whether the caption settles what a bare "Spacing" is."""
    said = re.findall("wenner|schlumberger", table.caption.lower())
    return set(said) == {"wenner"} and bool(table.columns("spacing"))
