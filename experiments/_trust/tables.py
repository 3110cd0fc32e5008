"""The stored rows as the two tables of docs/trust.md."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from experiments._trust.conditions import CONDITIONS
from experiments._trust.scores import Scores

Rows = dict[str, dict[str, Scores]]  # by method, then by condition

# The targets, wherever the model is right or the doubt is declared.
_MOST_SILENT = 0.03
_COVERED = (0.88, 0.99)
_TRUSTED_IF_RIGHT, _TRUSTED_OTHERWISE = 0.8, 0.5

_RIGHT, _FINER = ([n for n, c in CONDITIONS.items() if c.group == group] for group in (1, 2))
_DECLARED = [name for name, condition in CONDITIONS.items() if condition.declared]
_UNDECLARED = [name for name in CONDITIONS if name not in _RIGHT + _FINER + _DECLARED]


def percent(share: float, form: str = ".0f") -> str:
    return "–" if np.isnan(share) else format(100 * share, form)


def with_tables(page: str, rows: Rows) -> str:
    """`page`, with each table anew between its comments `<!-- name -->` and `<!-- end -->`."""
    for name, table in {"promised": _promised(rows), "undeclared": _undeclared(rows)}.items():
        place = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if place is None:
            raise ValueError(f"The page has no <!-- {name} --> followed by <!-- end -->.")
        page = f"{page[: place.start(1)]}\n{table}\n\n{page[place.end(1) :]}"
    return page


def _promised(rows: Rows) -> str:
    lines = []
    for method, found in rows.items():
        right, finer, declared = (
            [found[name] for name in names if name in found]
            for names in (_RIGHT, _FINER, _DECLARED)
        )
        cells = [_error(right), _shares(right, _TRUSTED_IF_RIGHT)]
        for group in finer, declared:
            cells += [_error(group), _shares(group, _TRUSTED_OTHERWISE)]
        lines.append([method, *cells])
    groups = ["right model", "finer earth", "declared doubts"]
    return _markdown([cell for name in groups for cell in (f"{name}: error", "shares")], lines)


def _undeclared(rows: Rows) -> str:
    lines = [
        [method, *(_effect(found.get(name)) for name in _UNDECLARED)]
        for method, found in rows.items()
        if found.keys() & set(_UNDECLARED)
    ]
    return _markdown(_UNDECLARED, lines)


def _error(group: Sequence[Scores]) -> str:
    """Of the row that gains least on its start, or without a start the largest."""
    group = [row for row in group if not np.isnan(row.error)]
    if not group:
        return ""
    row = max(group, key=lambda row: row.error / np.nan_to_num(row.start_error, nan=1.0))
    if np.isnan(row.start_error):
        return _size(row.error)
    return f"{_marked(_size(row.error), row.error > row.start_error)} ({_size(row.start_error)})"


def _shares(group: Sequence[Scores], least_trusted: float) -> str:
    """The worst of each share among the rows."""
    if not group:
        return ""
    trusted, silent = min(row.trusted for row in group), max(row.silent for row in group)
    covered = [row.covered for row in group if not np.isnan(row.covered)] or [np.nan]
    cells = (
        _marked(percent(trusted), trusted < least_trusted),
        "–".join(dict.fromkeys(map(_coverage, (min(covered), max(covered))))),
        _marked(percent(silent, ".1f"), silent > _MOST_SILENT),
    )
    return " / ".join(cells)


def _coverage(share: float) -> str:
    """Bold if `std` is too narrow and italic if too wide, with a digit more if that is hidden."""
    narrow, wide = share < _COVERED[0], share > _COVERED[1]
    hidden = (narrow or wide) and percent(share) in map(percent, _COVERED)
    text = percent(share, ".1f" if hidden else ".0f")
    return f"*{text}*" if wide else _marked(text, narrow)


def _effect(row: Scores | None) -> str:
    if row is None:
        return ""
    if row.trusted < _TRUSTED_OTHERWISE and row.silent <= _MOST_SILENT:
        return "flagged"
    return f"{_marked(percent(row.silent), row.silent > _MOST_SILENT)} ({_size(row.error)})"


def _size(error: float) -> str:
    return np.format_float_positional(100 * error, 2, fractional=False, trim="-")


def _marked(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def _markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    table = [["method", *header], ["---"] * (1 + len(header)), *lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in table)
