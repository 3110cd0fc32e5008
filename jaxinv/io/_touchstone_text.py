"""The text of a Touchstone file, checked and made plain.

scikit-rf parses the numbers. It is given a checked and tidied copy of the text, declared as
S-parameters, because it reads the option line by position, scales Y, G and H of version 1 as if
they were impedances, and takes any fall in frequency in a two-port file for noise data.
"""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from jaxinv.io._messages import option, quoted

MAX_PORTS = 1000
_OPTIONS = {
    "unit": ("hz", "khz", "mhz", "ghz"),
    "parameter": ("s", "y", "z", "g", "h"),
    "format": ("ma", "db", "ri"),
}
_KEYWORDS = (
    "version", "number of ports", "two-port data order", "number of frequencies", "reference",
    "number of noise frequencies", "matrix format", "mixed-mode order", "network data",
)  # fmt: skip
_NOISE_COLUMNS = 5


@dataclass
class Parts:
    """A file's lines, sorted by kind."""

    options: dict[str, str] = field(default_factory=dict)
    resistance: list[str] = field(default_factory=list)
    keywords: dict[str, str] = field(default_factory=dict)
    data: list[tuple[int, str]] = field(default_factory=list)  # with line numbers
    comments: list[str] = field(default_factory=list)  # field solvers put port impedances here


def sort_lines(text: str) -> Parts:
    parts, keyword = Parts(), ""
    for number, whole in enumerate(text.split("\n"), 1):
        line, _, comment = whole.lower().partition("!")
        line = line.strip()
        if not line:
            if comment and keyword != "noise data":
                parts.comments.append(f"! {whole.partition('!')[2].strip()}")
        elif line.startswith("["):
            name, _, value = line[1:].partition("]")
            name = " ".join(name.split())
            if keyword == "begin information" and name != "end information":
                continue
            keyword = name
            if keyword == "end":
                break
            if keyword in _KEYWORDS:
                parts.keywords[keyword] = value.strip()
            elif keyword not in ("begin information", "end information", "noise data"):
                raise ValueError(f"line {number} has the unknown keyword {quoted(keyword)}.")
        elif keyword in ("begin information", "noise data"):
            continue
        elif line.startswith("#"):
            if not parts.options:  # the standard ignores any later option line
                _parse_options(line, number, parts)
            elif parts.data:
                raise ValueError(f"line {number} starts a second sweep; keep one in a file.")
        elif keyword == "reference" and len(parts.keywords[keyword].split()) < _integer(
            parts, "number of ports"
        ):
            parts.keywords[keyword] += f" {line}"
        else:
            parts.data.append((number, line))
            if parts.comments and parts.comments[-1] != "!":
                parts.comments.append("!")  # ends a block of port impedances
    if not parts.options:
        raise ValueError("there is no option line, such as '# GHz S RI R 50', to give the units.")
    return parts


def _parse_options(line: str, number: int, parts: Parts) -> None:
    """The words of the option line may come in any order, and each has a default."""
    parts.options = {"unit": "ghz", "parameter": "s", "format": "ma"}
    for word in re.sub(r"\br(?=\d)", "r ", line[1:]).split():
        kind = next((kind for kind, words in _OPTIONS.items() if word in words), None)
        if kind:
            parts.options[kind] = word
        elif re.fullmatch(r"\(?[-+\d.][-+\d.,ej]*\)?", word):
            parts.resistance.append(word.replace(",", "."))
        elif word not in ("r", "ohm", "ohms"):
            raise ValueError(
                f"the option line, line {number}, has the unknown word {quoted(word)}."
            )


def count_ports(parts: Parts, path: Path, ports: int | None) -> int:
    suffix = re.search(r"\.[ghsyz](\d+)p(\.txt)?$", path.name.lower())
    ports = _integer(parts, "number of ports") or ports or (int(suffix[1]) if suffix else None)
    if ports is None:
        raise ValueError(
            f"the name does not end in .s1p, .s2p or the like; give {option('ports')}."
        )
    if not 1 <= ports <= MAX_PORTS:
        raise ValueError(f"the number of ports must be from 1 to {MAX_PORTS}, not {ports}.")
    return ports


def _integer(parts: Parts, keyword: str) -> int:
    value = parts.keywords.get(keyword, "0")
    if not value.isdecimal():
        raise ValueError(f"[{keyword}] must be a whole number, not {quoted(value)}.")
    return int(value)


def tidy_text(parts: Parts, ports: int) -> str:
    """The same network as a plain version 2 file, with one line for each frequency."""
    matrix = parts.keywords.get("matrix format", "full")
    order = parts.keywords.get("two-port data order", "21_12")
    if matrix not in ("full", "lower", "upper") or order not in ("12_21", "21_12"):
        raise ValueError("[Matrix Format] or [Two-Port Data Order] has an unknown value.")
    records = _records(parts, ports, 1 + ports * (2 * ports if matrix == "full" else ports + 1))
    if (declared := _integer(parts, "number of frequencies")) not in (0, len(records)):
        raise ValueError(f"the file declares {declared} frequencies but holds {len(records)}.")
    resistance = parts.keywords.get("reference", "").split() or parts.resistance or ["50"]
    if len(resistance) not in (1, ports):
        raise ValueError(f"there are {len(resistance)} reference impedances for {ports} ports.")
    header = [
        "[Version] 2.0",
        "# {unit} s {format} r ".format(**parts.options) + " ".join(resistance),
        f"[Number of Ports] {ports}",
        f"[Matrix Format] {matrix}",
        # Transposing half a matrix, scikit-rf would mirror the half that it has not filled.
        f"[Two-Port Data Order] {order if matrix == 'full' else '12_21'}",
    ]
    if modes := parts.keywords.get("mixed-mode order"):
        named = {int(port) for port in re.findall(r"\d+", modes)}
        if len(modes.split()) != ports or named != set(range(1, ports + 1)):
            raise ValueError(f"[Mixed-Mode Order] does not describe {ports} ports.")
        header.append(f"[Mixed-Mode Order] {modes}")
    return "\n".join([*_port_impedances(parts.comments), *header, *records])


def _port_impedances(comments: list[str]) -> list[str]:
    """Only the comments that carry data, since scikit-rf trips over others that look alike."""
    kept, inside = [], False
    for comment in comments:
        start = re.match(r"! port impedance\s*[-+\d]", comment, re.IGNORECASE)
        inside = bool(start or (inside and re.fullmatch(r"![-+\d.eE\s]+", comment)))
        if inside or "S-parameter uses the" in comment:
            kept.append(comment)
    return kept


def _records(parts: Parts, ports: int, width: int) -> list[str]:
    """The `width` numbers of each frequency, which start on a new line and may span several."""
    records: list[str] = []
    pending: list[str] = []
    previous, noise, number = -math.inf, False, 0
    for number, line in parts.data:
        words = _words(line, number)
        if not pending:
            frequency = float(words[0])
            noise |= ports == 2 and len(words) == _NOISE_COLUMNS and frequency <= previous
            if noise and len(words) == _NOISE_COLUMNS:
                continue
            if not 0 <= frequency < math.inf:
                raise ValueError(f"line {number} has the frequency {frequency}.")
            previous = frequency
        # Values come in pairs, so only a line that starts with a frequency has an odd count.
        misplaced = bool(pending) and len(pending) % 2 == len(words) % 2 == 1
        pending += words
        if noise or misplaced or len(pending) > width:
            raise ValueError(
                f"at line {number}, a frequency does not have the {width} numbers of a "
                f"{ports}-port file. Mend the line, or give {option('ports')}."
            )
        if len(pending) == width:
            records.append(" ".join(pending))
            pending = []
    if pending:
        raise ValueError(
            f"the file is truncated: at line {number}, the last frequency has {len(pending)} of "
            f"its {width} numbers."
        )
    if not records:
        raise ValueError("the file holds no data.")
    return records


def _words(line: str, number: int) -> list[str]:
    """The numbers on a line, with commas understood as decimal marks or as separators."""
    if "," in line or ";" in line:
        separators = "." in line or re.search(r",\s|,\d+,", line)
        line = line.replace(";", " ").replace(",", " " if separators else ".")
    words = line.replace("d", "e").split()  # Fortran writes 1.0D+09
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if numbers and "_" not in line:  # which Python allows within a number
        return words
    raise ValueError(f"line {number} should hold only numbers, but reads {quoted(line)}.")
