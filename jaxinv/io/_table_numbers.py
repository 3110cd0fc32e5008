"""Cells to numbers, whichever mark is the decimal one."""

import math
import re
import unicodedata
from collections.abc import Sequence

from jaxinv.io._messages import option, quoted
from jaxinv.io._table import Cell

_BLANK = re.compile(r"|[-–—.?]+|n/?[ad]|n\.[ad]\.?|nan|null|none|#n/a", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
# Digits are grouped in threes by a space, an apostrophe or the other mark, or as in India.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([ '’{other}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_BLANK.fullmatch(cell))


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_marks(_plain(cell)))


def decimal_mark(columns: Sequence[Sequence[Cell]], delimiter: str) -> str | None:
    """The mark that the table's own numbers prove to be decimal, if they agree on one."""
    texts = [_plain(cell) for column in columns for cell in column if isinstance(cell, str)]
    numbers = [text for text in texts if _marks(text)]
    proven = {marks for text in numbers if len(marks := _marks(text)) == 1}
    doubtful = {mark for text in numbers if _is_doubtful(text) for mark in _OTHER if mark in text}
    if len(proven) == 1:
        (mark,) = proven
        # 1.234 beside 0,4 is a thousand, unless the table does not group its thousands.
        ungrouped = any(re.match(r"[-+]?\d{4}", text) for text in numbers)
        return None if ungrouped and _OTHER[mark] in doubtful else mark
    if proven or len(doubtful) != 1:
        return None
    (mark,) = doubtful
    if any(re.match(r"[-+]?\d{4}", text) for text in numbers) or all(map(_is_doubtful, numbers)):
        return mark  # thousands are not grouped, or every number has three decimals
    # Semicolons are the sign of a country where 1.234 may be a thousand.
    return "." if mark == "." and delimiter != ";" else None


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
    return float(re.sub(f"[ '’{_OTHER[mark]}]", "", text).replace(",", "."))


def _plain(cell: str) -> str:
    """Without the wrapping by which a spreadsheet keeps a number as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.removeprefix("'").removeprefix('="').removesuffix('"')


def _marks(text: str) -> str:
    """The decimal marks under which `text` is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _is_doubtful(text: str) -> bool:
    return ("." in text or "," in text) and len(_marks(text)) == 2
