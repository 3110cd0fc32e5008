"""The columns of a sounding table to spacings and apparent resistivities."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from jaxinv.io._messages import listing, option, quoted
from jaxinv.io._sounding_tables import Table
from jaxinv.io._sounding_titles import SPACINGS
from jaxinv.io._table_numbers import is_blank, is_number, to_number

Column = Float64[np.ndarray, " row"]

# MN/AB for the ideal Schlumberger array. Its error, of the order of the square, is negligible.
_IDEAL_SCHLUMBERGER = 1e-3


class Readings(NamedTuple):
    ab2: Column
    mn2: Column
    apparent: list[tuple[str, Column]]  # each sounding's label, and its values with NaN for none


@dataclass
class Conversion:
    """A table, and the choices under which its cells become SI values."""

    table: Table
    marks: dict[int, str | None]  # the decimal mark of each column, if it is known
    array: str | None
    skip_invalid: bool
    notes: list[str]

    def readings(self) -> Readings:
        ab2, mn2 = self._geometry()
        factor = np.pi * (ab2**2 - mn2**2) / (2 * mn2)
        self._check_factor(factor)
        apparent = [(self.table.titles[at].label, self._apparent(at)) for at in self._soundings()]
        if len(apparent) <= 1:
            label, values = apparent[0] if apparent else ("", np.full_like(ab2, np.nan))
            if np.isnan(values).any():
                computed = factor * self._resistance(np.isnan(values), required=not apparent)
                values = np.where(np.isnan(values), computed, values)
            apparent = [(label, values)]
        empty = np.logical_and.reduce([np.isnan(values) for _, values in apparent])
        if empty.any() and not empty.all():
            self.notes.append(f"no reading is taken from line {self._lines(empty)}.")
        return Readings(ab2, mn2, apparent)

    def _geometry(self) -> tuple[Column, Column]:
        table = self.table
        outer, inner = table.columns(*SPACINGS)[0], self._only("mn2", "mn")
        role = table.titles[outer].role
        spacing = self._positive(outer) * table.titles[outer].scale(self._length_unit())
        if role == "spacing" or (role == "a" and inner is not None):
            # Either word is used for both the Wenner spacing and AB/2.
            role = {"wenner": "a", "schlumberger": "ab2"}.get(self.array or "", role)
            if role == "spacing":
                raise ValueError(
                    f"{quoted(table.titles[outer].text)} may be AB/2 or the Wenner spacing; "
                    f"say which with {option('array')}."
                )
        ab2 = spacing * {"ab2": 1.0, "ab": 0.5, "a": 1.5}[role]
        if inner is not None:
            title = table.titles[inner]
            mn2 = self._filled_down(inner) * title.scale(self._length_unit())
            mn2 = mn2 / 2 if title.role == "mn" else mn2
            if role == "a" and not np.allclose(mn2, ab2 / 3, rtol=0.02):
                raise ValueError(
                    f"MN differs from the Wenner spacing a; if a is AB/2, give {option('array')} "
                    "as schlumberger."
                )
        elif role == "a" or self.array == "wenner" or self._has_wenner_spacing(ab2):
            mn2 = ab2 / 3
        elif self.array == "schlumberger":
            mn2 = ab2 * _IDEAL_SCHLUMBERGER
        else:
            raise ValueError(
                f"no column gives MN/2 or MN; name it with {option('columns')}, or give "
                f"{option('array')} as schlumberger, for a very small MN, or wenner."
            )
        if role == "a":
            self._refuse_dipoles(spacing)
        if (crossed := mn2 >= ab2).any():
            raise ValueError(
                f"MN/2 must be less than AB/2, but is not at line {self._lines(crossed)}. If the "
                f"titles are wrong, give {option('columns')}."
            )
        return ab2, mn2

    def _has_wenner_spacing(self, ab2: Column) -> bool:
        return any(self._equals(at, ab2 / 1.5) for at in self.table.columns("a", "spacing"))

    def _equals(self, column: int, metres: Column) -> bool:
        scale = self.table.titles[column]._replace(role="a").scale(self._length_unit())
        return np.allclose(self._numbers(column) * scale, metres, rtol=0.02)

    def _refuse_dipoles(self, spacing: Column) -> None:
        for column in self.table.columns("n"):
            n = self._numbers(column)
            counts_rows = np.all(np.diff(n) == 1) and np.any(spacing != spacing[0])
            if np.any(n != 1) and not counts_rows:
                raise ValueError(
                    "columns a and n suggest a dipole array; only Schlumberger and Wenner "
                    f"soundings are read. If n is something else, give {option('columns')}."
                )

    def _check_factor(self, factor: Column) -> None:
        """The crew's own geometric factor shows up MN taken for MN/2, or feet for metres."""
        if self.array == "schlumberger" and not self.table.columns("mn2", "mn"):
            return
        for column in self.table.columns("factor"):
            ratio = self._numbers(column) / factor
            if np.isnan(ratio).all():
                continue
            median = np.nanmedian(ratio)
            in_feet = median * self.table.titles[column].scale(self._length_unit())
            if not (0.8 < median < 1.25 or 0.8 < in_feet < 1.25):
                raise ValueError(
                    f"the column {quoted(self.table.titles[column].text)} is {median:.3g} times "
                    "the geometric factor of the spacings. Check MN against MN/2, and the units; "
                    f"give the right titles with {option('columns')}."
                )

    def _soundings(self) -> list[int]:
        """The columns of apparent resistivity. In a wide table their titles are just names."""
        table = self.table
        stated = table.columns("apparent")
        measured = table.columns("voltage", "current", "resistance", "r", "res", "factor")
        if measured or any(not table.titles[at].label for at in stated):
            return stated
        # Beside AB/2 and MN, "A" and "N" are soundings unless they repeat those or count rows.
        if table.columns("ab2", "ab") and table.columns("mn2", "mn"):
            ab2, mn2 = self._geometry()
            geometry = (ab2, ab2 / 1.5, mn2, 2 * mn2)
            for at in table.columns("a", "n"):
                counts = np.isin(np.diff(self._numbers(at)), (0, 1)).sum() >= len(ab2) / 2
                if not (counts or any(self._equals(at, same) for same in geometry)):
                    title = table.titles[at]
                    table.titles[at] = title._replace(role="unknown", label=title.text)
        named = [
            at
            for at in table.columns("unknown")
            if _is_label(table.titles[at].text) or any(is_number(row.at(at)) for row in table.rows)
        ]
        for at in named:
            table.titles[at] = table.titles[at]._replace(role="apparent")
        if odd := [table.titles[at].text for at in named if not _is_label(table.titles[at].text)]:
            self.notes.append(
                f"the columns {listing(odd)} are taken as apparent resistivities; if they are not, "
                f"give {option('columns')}."
            )
        return sorted(stated + named)

    def _apparent(self, column: int) -> Column:
        title = self.table.titles[column]
        if not title.unit and self._length_unit() == "ft":
            self.notes.append(
                f"the spacings are in feet, and {quoted(title.text)} is taken as ohm m; if it is "
                f"in ohm ft, say so with {option('columns')}."
            )
        return self._positive(column, reading=True) * title.scale("ohmm")

    def _resistance(self, rows: np.ndarray, *, required: bool) -> Column:
        """V/I in ohms, for the `rows` that have no apparent resistivity."""
        table = self.table
        voltage, current = self._only("voltage"), self._only("current")
        if voltage is not None and current is not None:
            volts, amperes = table.titles[voltage], table.titles[current]
            if bool(volts.unit) != bool(amperes.unit):
                raise ValueError(
                    f"only one of {quoted(volts.text)} and {quoted(amperes.text)} has a unit; "
                    f"give both with {option('columns')}."
                )
            ratio = self._positive(voltage, rows, reading=True) * volts.scale("mv")
            return ratio / (self._positive(current, rows, reading=True) * amperes.scale("ma"))
        for column in table.columns("resistance", "r", "res"):
            title = table.titles[column]
            beside_factor = title.role == "r" and table.columns("factor")
            if title.role == "resistance" or title.unit or beside_factor:
                return self._positive(column, rows, reading=True) * title.scale("ohm")
            if required:
                raise ValueError(
                    f"{quoted(title.text)} may be a resistance or a resistivity; give its unit, "
                    f"ohm or ohm m, with {option('columns')}."
                )
        if required:
            raise ValueError(
                "no apparent resistivity, resistance, or V and I is among the columns "
                f"{listing(title.text for title in table.titles.values())}; "
                f"name them with {option('columns')}."
            )
        return np.full(len(rows), np.nan)

    def _only(self, *roles: str) -> int | None:
        """The column of the first of `roles` that the table has."""
        for role in roles:
            if len(columns := self.table.columns(role)) > 1:
                raise ValueError(
                    f"there are {len(columns)} columns such as "
                    f"{quoted(self.table.titles[columns[0]].text)}; give {option('columns')}."
                )
            if columns:
                return columns[0]
        return None

    def _length_unit(self) -> str:
        """A spacing without a unit shares that of the others."""
        units = (self.table.titles[at].unit for at in self.table.columns(*SPACINGS, "mn2", "mn"))
        return next(filter(None, units), "m")

    def _filled_down(self, column: int) -> Column:
        """Crews write MN only where it changes. One blank among many values is a slip instead."""
        written = np.array([row.at(column) not in ("", '"', "''") for row in self.table.rows])
        if not written[0] or written.mean() > 0.5:
            return self._positive(column)
        return self._positive(column, written)[written][np.cumsum(written) - 1]

    def _positive(
        self, column: int, rows: np.ndarray | bool = True, *, reading: bool = False
    ) -> Column:
        """A column that must be positive in `rows`. A `reading` may also be blank or skipped."""
        values = self._numbers(column)
        good = np.isfinite(values) & (values > 0)
        bad = ~good & rows
        if reading:
            bad &= [not is_blank(row.at(column)) for row in self.table.rows]
        if bad.any():
            title, row = quoted(self.table.titles[column].text), self.table.rows[bad.argmax()]
            if not (reading and self.skip_invalid):
                remedy = f" Leave such readings out with {option('skip_invalid')}." * reading
                raise ValueError(
                    f"{title} must be a positive number, but is {quoted(row.at(column))} at "
                    f"line {row.line}.{remedy}"
                )
            self.notes.append(f"{title} is not a positive number at line {self._lines(bad)}.")
        return np.where(good, values, np.nan)

    def _numbers(self, column: int) -> Column:
        return np.array(
            [to_number(row.at(column), self.marks[column], row.line) for row in self.table.rows]
        )

    def _lines(self, rows: np.ndarray) -> str:
        return listing((self.table.rows[at].line for at in np.flatnonzero(rows)), 10)


def _is_label(text: str) -> bool:
    """Whether a title is plainly a sounding's name, as SE1, VES-2 and Site B are."""
    return bool(re.search(r"\d|^[A-Z]$|^(ves|sev?|site|sounding|station)\b", text, re.IGNORECASE))
