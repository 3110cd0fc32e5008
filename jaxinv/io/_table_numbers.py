"""Cells to numbers, whichever mark is the decimal one."""

import math
import re
import unicodedata

from jaxinv.io._messages import option, quoted
from jaxinv.io._table import Cell

_BLANK = re.compile(r"|[-–—.?]+|n/?[ad]|n\.[ad]\.?|nan|null|none|#n/a", re.IGNORECASE)
_PLAIN_POINT = re.compile(r"\d+\.(\d{1,2}|\d{4,})")
_OTHER = {".": ",", ",": "."}
# Digits are grouped in threes by a space, an apostrophe or the other mark, or as in India.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([ '’{other}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", f" '’{other}") for mark, other in _OTHER.items()}


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_BLANK.fullmatch(cell))


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_marks(_plain(cell)))


def decimal_marks(columns: dict[int, list[Cell]], delimiter: str) -> dict[int, str | None]:
    """For each column, the mark that the table's own numbers show to be decimal, if they do."""
    numbers = {
        at: [text for cell in cells if isinstance(cell, str) and _marks(text := _plain(cell))]
        for at, cells in columns.items()
    }
    texts = [text for column in numbers.values() for text in column]
    proven = {marks for text in texts if len(marks := _marks(text)) == 1}
    # A whole table of thousands is absurd: these numbers have three decimals.
    if delimiter and all(map(_is_doubtful, texts)):
        proven = {mark for text in texts for mark in _OTHER if mark in text}
    return {at: _column_mark(column, proven, delimiter) for at, column in numbers.items()}


def _column_mark(numbers: list[str], proven: set[str], delimiter: str) -> str | None:
    doubtful = {mark for text in numbers if _is_doubtful(text) for mark in _OTHER if mark in text}
    ungrouped = any(re.match(r"[-+]?\d{4}", text) for text in numbers)
    if len(proven) == 1:
        (mark,) = proven
        # 1.234 beside 0,4 is a thousand, if the column otherwise agrees with that.
        unlikely = ungrouped or all(map(_is_doubtful, numbers))
        return None if _OTHER[mark] in doubtful and unlikely else mark
    if proven or len(doubtful) != 1:
        return None
    (mark,) = doubtful
    if ungrouped or (mark == "." and delimiter in (",", " ")):
        return mark
    # Other delimiters are also used where 1.234 is a thousand, but 123.456 is hardly that large.
    small = all(map(_is_doubtful, numbers)) and any(text.find(".") == 3 for text in numbers)
    return "." if small else None


def to_number(cell: Cell, mark: str | None, line: int) -> float:
    """The cell's number, or NaN if it holds none."""
    if isinstance(cell, float):
        return cell
    text = _plain(cell)
    marks = _marks(text)
    if not marks:
        return math.nan
    if mark is None and _is_doubtful(text):
        raise ValueError(
            f"line {line} has {quoted(cell)}, where the mark may be decimal or may group "
            f"thousands; give the decimal mark with {option('decimal')}."
        )
    mark = mark if mark is not None and mark in marks else marks[0]
    return float(text.translate(_TO_PYTHON[mark]))


def _plain(cell: str) -> str:
    """Without the wrapping by which a spreadsheet keeps a number as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.removeprefix("'").removeprefix('="').removesuffix('"')


def _marks(text: str) -> str:
    """The decimal marks under which `text` is a number."""
    if text.isdecimal():
        return ".,"
    if _PLAIN_POINT.fullmatch(text):  # the usual case, and much the quickest to see
        return "."
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _is_doubtful(text: str) -> bool:
    return ("." in text or "," in text) and len(_marks(text)) == 2
