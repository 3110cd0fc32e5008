"""Delimited text and xlsx workbooks to grids of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from jaxinv.io._messages import listing, option, printable, quoted
from jaxinv.io._text import MEGABYTE

MAX_BYTES = 20 * MEGABYTE
MAX_UNPACKED_BYTES = 100 * MEGABYTE
MAX_ROWS = 200_000
MAX_COLUMNS = 2_000
MAX_CELLS = 2_000_000
_MAX_CELL_LENGTH = 200

# A comma comes late, since it may be the decimal mark beside any of the others.
DELIMITERS = ("\t", ";", "|", ",", " ")
# Between spaces, a title keeps its unit and "App. Res." stays whole.
_WORD = re.compile(
    r'"[^"]{0,200}"|(?:(?:app\.?|apparent) )?\S+(?: ohm[ .-]?m\b)?(?: ?[(\[][^)\]]{0,20}[)\]])?',
    re.IGNORECASE,
)

Cell = str | float  # "" if blank; only a workbook has floats


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    rows: list[Row]  # without the empty ones
    delimiter: str = ""  # of a text file
    sheet: str = ""  # of a workbook


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "this is an old .xls workbook or an encrypted one; save it as xlsx or CSV."
        )
    return data.startswith(b"PK\x03\x04")


def split_text(text: str, delimiter: str) -> Grid:
    # A spreadsheet may save a million rows of bare delimiters below the table.
    text = re.sub(rf"(?m)^[ {re.escape(delimiter)}]+$", "", text).rstrip("\n")
    rows = text.count("\n") - text.count("\n\n") * 2  # at least this many are not empty
    if rows > MAX_ROWS or (delimiter != " " and text.count(delimiter) > MAX_CELLS):
        raise _too_large()
    if delimiter == " ":
        lines = (_words(line) for line in text.split("\n"))
        return Grid(_tidy(enumerate(lines, 1)), delimiter)
    try:
        return Grid(_tidy(_records(text, delimiter)), delimiter)
    except csv.Error:
        # A stray quotation mark must not swallow the lines after it.
        lines = (_split_line(line, delimiter) for line in text.split("\n"))
        return Grid(_tidy(enumerate(lines, 1)), delimiter)


def read_workbook(data: bytes, sheet: str | None) -> list[Grid]:
    """The sheets of an xlsx file, with the saved values of their formulas."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise _TooLarge(
                f"the workbook unpacks beyond the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                names = [page.title for page in book.worksheets]
                grids = [
                    _read_sheet(page) for page in book.worksheets if sheet in (None, page.title)
                ]
    except (_TooLarge, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise ValueError(f"this is not a readable xlsx workbook: {quoted(error)}.") from None
    if not grids:
        raise ValueError(f"{option('sheet')} names {sheet!r}, but the sheets are {listing(names)}.")
    return grids


class _TooLarge(ValueError):
    pass


def _too_large() -> _TooLarge:
    return _TooLarge(
        f"the table exceeds the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
        f"{MAX_CELLS:,} cells."
    )


def _read_sheet(page: Any) -> Grid:
    page.reset_dimensions()  # some writers declare a wrong size, at which openpyxl would stop
    rows = _tidy(enumerate(page.iter_rows(values_only=True), 1))
    return Grid(rows, sheet=printable(page.title))


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    swallowed = re.compile(rf"\n[^\n]{{0,200}}\d{re.escape(delimiter)}")
    line = 0
    for cells in reader:
        if reader.line_num > line + 1 and any(swallowed.search(cell) for cell in cells):
            raise csv.Error
        yield line + 1, cells
        line = reader.line_num


def _split_line(line: str, delimiter: str) -> list[str]:
    if line.count('"') % 2 or len(line) > csv.field_size_limit():
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _words(line: str) -> list[str]:
    # Spaces within brackets are hidden from the split, and come back when the cell is tidied.
    line = re.sub(r"[(\[][^)\]]{0,20}[)\]]", lambda unit: unit[0].replace(" ", "\x7f"), line)
    line = re.sub(r"^\s*#\s*(?=\D)", "", line)  # NumPy and gnuplot put # before the header
    return [word.strip('"') for word in _WORD.findall(line)]


def _tidy(rows: Iterable[tuple[int, Iterable[object]]]) -> list[Row]:
    kept, total = [], 0
    for line, values in rows:
        cells = [_cell(value) for value in values]
        total += len(cells)
        if any(cell != "" for cell in cells):
            kept.append(Row(line, cells))
        wide = any(cell != "" for cell in cells[MAX_COLUMNS:])
        # An xlsx sheet ends at row 2²⁰; a damaged one could make openpyxl count for ever.
        if wide or total > MAX_CELLS or len(kept) > MAX_ROWS or line > 10 * MAX_ROWS:
            raise _too_large()
    return kept


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else str(value).strip()[:_MAX_CELL_LENGTH]
    return text if text.isprintable() else printable(text)
