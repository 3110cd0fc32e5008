"""Finding the tables in a grid, among titles, notes and other tables."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxinv.io._messages import option, quoted
from jaxinv.io._sounding_titles import (
    READINGS,
    SPACINGS,
    Title,
    cell_text,
    is_unit,
    parse_title,
    plain_unit,
)
from jaxinv.io._table import Cell, Grid, Row
from jaxinv.io._table_numbers import is_blank, is_number

_MEASURED = (*SPACINGS, *READINGS, "mn2", "mn", "current", "unknown")
# A comment or a total, but not a spreadsheet's #DIV/0! or ####.
_NO_READING = re.compile(r"#(?!#*$|N/A|[A-Z/0]+[!?]).*|(?i:totals?|sum|mean|average|median)\W*")
_CAPTION = re.compile(r"(min|max)(imum)?\W*|(count|sounding|station|site|ves)\W*", re.IGNORECASE)


@dataclass
class Table:
    """Rows of readings under one header."""

    titles: dict[int, Title]  # by column
    caption: str  # the text just above it
    rows: list[Row] = field(default_factory=list)
    # Text between the rows, by the index of the next row: a remark, or the next sounding's name.
    breaks: dict[int, str] = field(default_factory=dict)

    def columns(self, *roles: str) -> list[int]:
        """The columns that have one of `roles`, in the order of the roles."""
        return [at for role in roles for at, title in self.titles.items() if title.role == role]


def find_tables(grid: Grid, columns: Sequence[str] | None) -> list[Table]:
    """The tables of `grid`, whether stacked or side by side. `columns` replaces their header."""
    if columns is not None:
        return _under_given_titles(grid, [parse_title(title.strip()) for title in columns])
    starts = [index for index, row in enumerate(grid.rows) if _is_header(row)]
    tables: list[Table] = []
    for start, stop in itertools.pairwise([*starts, len(grid.rows)]):
        header, body = grid.rows[start], grid.rows[start + 1 : stop]
        cells = header.cells
        while body and _continues_header(cells, body[0]):
            cells, body = _join(cells, body[0].cells), body[1:]
        titles = [parse_title(cell) for cell in cells]
        above = grid.rows[start - 1] if start and start - 1 not in starts else Row(0, [])
        for span in _side_by_side(titles):
            table = Table({at: titles[at] for at in span}, _caption(above, span))
            _fill(table, body, span, len(titles), grid.delimiter)
            if tables and table.rows and table.titles == tables[-1].titles:
                # The header is repeated on each page, or for each sounding.
                offset = len(tables[-1].rows)
                tables[-1].breaks[offset] = table.caption
                tables[-1].breaks |= {offset + at: text for at, text in table.breaks.items()}
                tables[-1].rows += table.rows
            elif table.rows:
                tables.append(table)
    return tables


def _under_given_titles(grid: Grid, titles: list[Title]) -> list[Table]:
    table = Table(dict(enumerate(titles)), "")
    if not table.columns(*SPACINGS):
        raise ValueError(f"{option('columns')} must include AB/2, AB or a.")
    measured = table.columns(*_MEASURED)
    for index, row in enumerate(grid.rows):
        if sum(is_number(row.at(at)) for at in measured) >= 2 and not _is_header(row):
            if any(map(is_number, row.cells[len(titles) :])):
                break
            _fill(table, grid.rows[index:], range(len(titles)), len(titles), grid.delimiter)
            return [table] if table.rows else []
    return []


def _is_header(row: Row) -> bool:
    # Every spelling of a spacing has one of these letters; most rows are spared the parsing.
    words = [cell for cell in row.cells if isinstance(cell, str) and re.search("[ACLSacls]", cell)]
    roles = {parse_title(word).role for word in words}
    if roles.isdisjoint(SPACINGS):
        return False
    titles = [parse_title(cell) for cell in row.cells if cell != "" and not is_number(cell)]
    if roles & {"ab2", "ab"}:
        return len(titles) >= 2
    # "A" may as well be the name of a site.
    return not any(map(is_number, row.cells)) and any(
        title.role in READINGS or (title.role == "unknown" and re.search(r"\d", title.text))
        for title in titles
    )


def _continues_header(header: list[Cell], row: Row) -> bool:
    """Whether `row` holds units, or the names of soundings under a title that spans them."""
    if any(map(is_number, row.cells)):
        return False
    first = next(at for at, cell in enumerate(header) if parse_title(cell).role in SPACINGS)
    filled = [cell for cell in row.cells if not is_blank(cell)]
    return any(map(is_unit, filled)) or (
        len(filled) > 1 and (row.at(first) == "" or str(row.at(first)).startswith(("(", "[")))
    )


def _join(header: list[Cell], below: list[Cell]) -> list[Cell]:
    joined: list[Cell] = []
    spanning = ""
    for top, bottom in itertools.zip_longest(header, below, fillvalue=""):
        title = parse_title(top)
        if top != "":
            spanning = title.text if title.role == "apparent" else ""
        if is_blank(bottom) or (title.unit and title.unit == plain_unit(cell_text(bottom))):
            joined.append(top)
        elif is_unit(bottom) and title.unit:
            raise ValueError(
                f"the column {quoted(top)} has a second unit, {quoted(bottom)}, below it; give "
                f"the titles with {option('columns')}."
            )
        elif is_unit(bottom) or title.role in (*SPACINGS, "mn2", "mn", "voltage", "current"):
            joined.append(f"{title.text} ({str(bottom).strip('()[]')})")
        else:
            joined.append(f"{bottom} {title.text or spanning}".strip())
    return joined


def _side_by_side(titles: list[Title]) -> list[range]:
    """The columns of each table: a new one begins where the spacing comes again."""
    roles = [title.role for title in titles]
    role = next((role for role in SPACINGS if role in roles), None)
    if role is None:
        return []
    first, *later = (at for at, other in enumerate(roles) if other == role)
    starts = [at - first if roles[at - first : at] == roles[:first] else at for at in later]
    return [range(*ends) for ends in itertools.pairwise([0, *starts, len(titles)])]


def _caption(row: Row, span: range) -> str:
    cells = [cell for cell in row.cells[span.start : span.stop] if cell != ""]
    if sum(map(is_number, cells)) > 1:
        return ""  # a row of the table above
    return " ".join(cell_text(cell) for cell in cells).lstrip("# ")


def _fill(table: Table, body: list[Row], span: range, width: int, delimiter: str) -> None:
    """Sort the rows under a header into readings and text, and refuse those that are neither."""
    spacing = table.columns(*SPACINGS)[0]
    readings = table.columns(*READINGS) or table.columns("unknown")
    needed = max(table.columns(*_MEASURED)) + 1
    short: Row | None = None
    for row in body:
        first = next((cell for cell in row.cells[span.start : span.stop] if cell != ""), "")
        if first == "" or _NO_READING.fullmatch(str(first)):
            continue
        if not is_number(row.at(spacing)):
            if any(_is_numeric(row.at(at)) for at in readings) and not _CAPTION.fullmatch(
                str(first)
            ):
                raise ValueError(
                    f"line {row.line} has a reading, but {quoted(row.at(spacing))} under "
                    f"{quoted(table.titles[spacing].text)} is not a number."
                )
            table.breaks[len(table.rows)] = _caption(row, span)
            continue
        if delimiter:
            if any(map(is_number, row.cells[width:])) or (
                delimiter == " " and len(row.cells) < needed
            ):
                raise _ragged(row, width)
            # Trailing blanks may be left off as columns end, but a lone short row has lost a cell.
            if short and len(row.cells) > len(short.cells):
                raise _ragged(short, width)
            short = row if len(row.cells) < needed else None
        if table.rows and row.line > table.rows[-1].line + 1:
            table.breaks.setdefault(len(table.rows), "")  # after an empty row
        table.rows.append(row)


def _is_numeric(cell: Cell) -> bool:
    """A number, even with a unit after it."""
    return is_number(cell) or bool(re.fullmatch(r"[\d.,]+ ?[^\d]{1,6}", str(cell)))


def _ragged(row: Row, width: int) -> ValueError:
    hint = " Is a decimal comma splitting a number?" if len(row.cells) > width else ""
    return ValueError(
        f"line {row.line} has {len(row.cells)} cells under {width} titles.{hint} Mend the line, "
        f"or give the titles with {option('columns')}."
    )
