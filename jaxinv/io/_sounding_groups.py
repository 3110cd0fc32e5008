"""Which rows of a table belong to which sounding, and what each is called."""

from collections import Counter

import numpy as np
from jaxtyping import Float64, Int

from jaxinv.io._sounding_tables import Table
from jaxinv.io._sounding_titles import cell_text

Rows = Int[np.ndarray, " reading"]
Spacings = Float64[np.ndarray, " row"]


def group_rows(
    table: Table, ab2: Spacings, notes: list[str], *, alone: bool
) -> list[tuple[str, Rows]]:
    """The name and rows of each sounding. A table that is `alone` needs no name of its own."""
    columns = [_names(table, column) for column in table.columns("name")]
    columns = [names for names in columns if not _numbers_the_readings(names, ab2)]
    varying = [names for names in columns if len(set(names)) > 1]
    if varying:
        members: dict[str, list[int]] = {}
        for index, parts in enumerate(zip(*varying, strict=True)):
            members.setdefault(" ".join(parts), []).append(index)
        groups = [(name, np.array(rows)) for name, rows in members.items()]
    else:
        # Text or an empty row starts a sounding only if the spacings start again.
        starts, start = {0: table.breaks.get(0, table.caption)}, 0
        spaced = len(table.breaks) > len(ab2) / 3  # then empty rows mean nothing
        for at in sorted(at for at, text in table.breaks.items() if text or not spaced):
            if 0 < at < len(ab2) and _starts_again(ab2[start], ab2[at - 1], ab2[at]):
                starts[at], start = table.breaks[at], at
        if len(starts) == 1:
            starts[0] = columns[-1][0] if columns else "" if alone else starts[0]
        blocks = np.split(np.arange(len(ab2)), list(starts)[1:])
        groups = list(zip(starts.values(), blocks, strict=True))
    for _, rows in groups:
        if (again := _unmarked_restart(ab2[rows])) is not None:
            notes.append(
                f"the spacings start again at line {table.rows[rows[again]].line}, but are read as "
                "one sounding; to part them, put an empty row there."
            )
    return groups


def distinct_names(found: list[tuple[str, str]], stem: str) -> list[str]:
    """For each pair of sheet and name: the name, else with the sheet's, else numbered."""
    several_sheets = len({sheet for sheet, _ in found}) > 1
    uses = Counter(name for _, name in found)
    names = [
        f"{sheet} {name}".strip()
        if several_sheets and (uses[name] > 1 or not name)
        else name or stem
        for sheet, name in found
    ]
    totals, seen = Counter(names), Counter[str]()
    for index, name in enumerate(names):
        while totals[name] > 1 and names[index] in totals:
            seen[name] += 1
            names[index] = f"{name} {seen[name]}"
    return names


def _names(table: Table, column: int) -> list[str]:
    """A name holds until the next one is written."""
    names = [""]
    for row in table.rows:
        names.append(cell_text(row.at(column)) or names[-1])
    return names[1:]


def _numbers_the_readings(names: list[str], ab2: Spacings) -> bool:
    """Whether a column such as "Station" counts the readings instead of naming soundings."""
    one_spacing_each = len(set(zip(names, ab2, strict=True))) == len(set(names)) > 1
    numbers = np.array([float(name) if name.isdecimal() else np.nan for name in names])
    counting = (np.diff(numbers) == 1) & (np.diff(ab2) != 0)
    return one_spacing_each or counting.sum() > 0.7 * len(names)


def _starts_again(first: float, previous: float, spacing: float) -> bool:
    """A return to near the first spacing, and not the short step back where MN changes."""
    if previous > first and spacing < previous / 4:
        return True
    return abs(np.log(spacing / first)) < 0.35 * abs(np.log(previous / first))


def _unmarked_restart(ab2: Spacings) -> int | None:
    """Where an orderly run of spacings falls back to its start, if it does."""
    falls = np.flatnonzero(np.diff(ab2) < 0) + 1
    if len(falls) > len(ab2) / 4:
        return None  # the rows are in no rising order
    again = (int(at) for at in falls if at + 2 < len(ab2) and ab2[at] <= ab2[0] < ab2[at - 1] / 4)
    return next(again, None)
