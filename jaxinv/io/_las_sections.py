"""The text of a LAS file to curves and columns of numbers.

lasio parses the header lines. The data are split here, because lasio pours them into one array
and reshapes it, so that a short line shifts every later value into another curve.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from jaxinv.io._messages import listing, printable, quoted

Line = tuple[int, str]  # with its number in the file

_MAX_HEADER_LINE = 1000
_DELIMITERS = {"COMMA": ",", "TAB": "\t"}
_NO_VALUE = re.compile(r"|-+|\*+|null|none|n/?a|#n/a|\(null\)|-?1\.#(inf|ind|qnan|io)\d*", re.I)


class Item(NamedTuple):
    """One line of a header section."""

    name: str  # in capitals; curves that share a name are NAME:1, NAME:2
    unit: str
    value: str
    description: str


@dataclass(frozen=True)
class LasFile:
    header: dict[str, Item]  # the version and well sections
    curves: list[Item]
    data: list[Line]

    def value(self, name: str) -> str:
        return self.header[name].value if name in self.header else ""


def split_sections(text: str) -> LasFile:
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        if bare.startswith("~"):
            kind, current = _kind(bare), []
            if kind in ("curves", "data") and kind in sections:
                raise ValueError(f"line {number} starts a second log; keep one in a file.")
            sections.setdefault(kind, current)
        elif bare and not bare.startswith("#"):
            current.append((number, line))
    for kind, title in (("curves", "~Curve"), ("data", "~ASCII")):
        if not sections.get(kind):
            raise ValueError(f"this is not a whole LAS file: {title} is missing or empty.")
    if not text.endswith("\n") and current is sections["data"]:
        _check_last_number(current)
    lines = sections.get("version", []) + sections.get("well", [])
    header = {item.name: item for item in (_item(line, "Well") for _, line in lines)}
    curves = [_item(line, "Curves") for _, line in sections["curves"]]
    totals, seen = Counter(curve.name for curve in curves), Counter[str]()
    for index, curve in enumerate(curves):
        seen[curve.name] += 1
        if totals[curve.name] > 1:
            curves[index] = curve._replace(name=f"{curve.name}:{seen[curve.name]}")
    return LasFile(header, curves, sections["data"])


def read_columns(las: LasFile, wanted: list[Item]) -> dict[str, Float64[np.ndarray, " row"]]:
    """The numbers of the `wanted` curves, by name, with NaN for words that mean no value."""
    indices = [las.curves.index(curve) for curve in wanted]
    values = np.empty((len(las.data), len(wanted)))
    count = 0
    for count, (number, words) in enumerate(_rows(las), 1):
        try:
            values[count - 1] = [float(words[index]) for index in indices]
        except ValueError:
            values[count - 1] = [_number(words[index], number) for index in indices]
    return {curve.name: values[:count, index] for index, curve in enumerate(wanted)}


def capitals(name: str) -> str:
    """Only ASCII letters change, so that any other name still reads as in the file."""
    return name.encode(errors="replace").upper().decode()


def _kind(title: str) -> str:
    """Versions 1.2 and 2 go by the first letter; version 3 has ~Core_Data and the like too."""
    word = re.split(r"[\s|\[]", title[1:].strip().lower())[0]
    if word.endswith(("_definition", "_data", "_parameter")):
        subject, _, part = word.rpartition("_")
        if subject not in ("log", "curve", "ascii", "ascii_log"):
            return "other"
        return {"definition": "curves", "data": "data"}.get(part, "other")
    return {"v": "version", "w": "well", "c": "curves", "a": "data"}.get(word[:1], "other")


def _check_last_number(data: list[Line]) -> None:
    """In a column of fixed decimals, a last number with fewer has been cut off."""
    *above, last = (len(line.split()[-1].partition(".")[2]) for _, line in data[-6:])
    widths = {len(line) for _, line in data[-6:-1]}
    aligned = len(above) == 5 and len(set(above)) == len(widths) == 1
    if aligned and last < above[0] and len(data[-1][1]) < min(widths):
        raise ValueError(f"the file is truncated within line {data[-1][0]}; remove that line.")


def _item(line: str, section: str) -> Item:
    from lasio.reader import read_header_line

    line = printable(line[:_MAX_HEADER_LINE])
    if "." not in line and ":" not in line:
        return Item(capitals(line), "", "", "")  # lasio cannot parse it
    parts = read_header_line(line, section_name=section)
    unit, colon, rest = parts["unit"].partition(":")
    description = f"{rest} {parts['value']} {parts['descr']}" if colon else parts["descr"]
    return Item(capitals(parts["name"]), unit, parts["value"], description)


def _rows(las: LasFile) -> Iterator[tuple[int, list[str]]]:
    """The words of each depth step, one for each curve."""
    width, names = len(las.curves), [curve.name.partition(":")[0] for curve in las.curves]
    wrapped = las.value("WRAP").upper().startswith("Y")
    delimiter = _DELIMITERS.get(las.value("DLM").upper())
    pending: list[str] = []
    first_line = 0  # how many words the first line of a step has
    for index, (number, line) in enumerate(las.data):
        words = _split(line, delimiter, width)
        if index == 0:
            if [word.strip().upper() for word in words] == names:
                continue  # column titles on a line of their own
            wrapped |= len(words) == 1 < width
        first_line = first_line or len(words)
        if wrapped and not pending and first_line == 1 < len(words):
            raise ValueError(
                f"line {number} should hold a depth alone; the step before it does not have one "
                f"value for each of the {width} curves."
            )
        pending += words
        if len(pending) == width:
            yield number, pending
            pending = []
        elif len(pending) > width or not wrapped:
            cut = " The file may be truncated." if index == len(las.data) - 1 else ""
            raise ValueError(
                f"line {number} has {len(pending)} values for the {width} curves "
                f"{listing(names, 8)}.{cut}"
            )
    if pending:
        raise ValueError(
            f"the file is truncated: its last step has {len(pending)} of {width} values."
        )


def _split(line: str, delimiter: str | None, width: int) -> list[str]:
    if delimiter and delimiter in line:
        words = _split_at(line, delimiter)
    elif '"' in line:
        words = re.findall(r'"[^"]*"|\S+', line)
    else:
        words = line.split()
    if len(words) == width and not words[0].endswith((",", ";")):
        return words
    # Delimiters that the header does not declare, and fixed-width numbers that run together.
    others = [_split_at(line, mark) for mark in "\t;," if mark in line]
    others += [line.split(), re.sub(r"(?<=\d)-(?=\d)", " -", line).split()]
    for other in others:
        if len(other) == width or (len(other) == width + 1 and not other[-1].strip()):
            return other[:width]
    return words if delimiter else others[-1]


def _split_at(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a field beyond any real length
        return [line]


def _number(word: str, line: int) -> float:
    word = word.strip().strip('"')
    if _NO_VALUE.fullmatch(word):
        return np.nan
    try:
        return float(word.replace(",", ".").upper().replace("D", "E"))
    except ValueError:
        raise ValueError(f"line {line} has {quoted(word)} where a number should be.") from None
