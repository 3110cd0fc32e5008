"""LAS files to well logs in SI units."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from jaxinv.io._las_curves import QUANTITIES, candidates, is_unit_of, plain_unit, to_si
from jaxinv.io._las_sections import Item, LasFile, capitals, read_columns, split_sections
from jaxinv.io._messages import listing, option, quoted, reading
from jaxinv.io._text import MEGABYTE, decode, read_bytes

MAX_BYTES = 500 * MEGABYTE
# With either sign, these are common whatever the header declares.
_NULLS = np.array([999, 999.25, 999.9, 999.99, 9999, 9999.25, 9999.9, 9999.99, 99999])

Column = Float64[np.ndarray, " depth"]


@dataclass(frozen=True, eq=False)
class WellLog:
    """A well log in SI units, with NaN in its gaps.

    Attributes:
        name: The well's name, or else the file's.
        depth: Metres, increasing, not always evenly.
        vp: Compressional speed in m/s; all NaN if the file has no sonic curve.
        vs: Shear speed in m/s, or None.
        density: In kg/m³; all NaN if the file has no density curve.
        time: Two-way time in seconds, or None.
        curves: The curve that each field came from, such as `{"vp": "DT"}`. A field that the
            file lacks has no entry.
        rejected: For each field, how many values became gaps because they were impossible or
            were nulls that the header does not declare.
    """

    name: str
    depth: Column
    vp: Column
    vs: Column | None
    density: Column
    time: Column | None
    curves: dict[str, str]
    rejected: dict[str, int]

    def summary(self) -> str:
        """One line on which curves were used and how many values became gaps."""
        return ", ".join(
            f"{field} from {curve}"
            + (f" ({self.rejected[field]:,} values became gaps)" if self.rejected[field] else "")
            for field, curve in self.curves.items()
        )


class _Curve(NamedTuple):
    item: Item
    values: Column  # in SI units
    rejected: int


def read_las(
    path: str | os.PathLike[str],
    *,
    depth: str | None = None,
    sonic: str | None = None,
    shear: str | None = None,
    density: str | None = None,
    time: str | None = None,
    units: Mapping[str, str] | None = None,
    null: float | Sequence[float] = (),
    encoding: str | None = None,
) -> WellLog:
    """Read the speeds and density of a LAS file of version 1.2, 2 or 3.

    Curves are found by their usual names. A log that lacks sonic or density opens with a
    `FileWarning`; one that lacks both is refused.

    Args:
        path: The file, of at most 500 MB.
        depth: The name of the depth curve, such as `"TVD"`; by default the index.
        sonic: The name of the compressional slowness or speed. Curves that share a name are
            `"DT:1"`, `"DT:2"`.
        shear: The name of the shear slowness or speed.
        density: The name of the bulk density.
        time: The name of the time-depth curve: two-way, unless it is described as one-way.
        units: Units by curve name, such as `{"DT": "us/ft"}`, in place of the file's.
        null: Further values that mean no measurement.
        encoding: The text encoding, if it is neither marked, UTF-8 nor Windows-1252.

    Raises:
        ValueError: If the file is damaged, a unit is unknown or does not suit the values, or
            curves are ambiguous. The message names the line or the option.
    """
    path = Path(path)
    chosen = {"depth": depth, "vp": sonic, "vs": shear, "density": density, "time": time}
    with reading(path) as notes:
        las = split_sections(decode(read_bytes(path, MAX_BYTES), encoding).content)
        given = {_named(las, name, "units").name: unit for name, unit in (units or {}).items()}
        las.curves[:] = [_with_unit(las, curve, given) for curve in las.curves]
        offered = {field: _offered(las, field, name) for field, name in chosen.items()}
        columns = read_columns(las, list({item for items in offered.values() for item in items}))
        nulls = np.append(_declared_null(las), null)
        found = {
            field: _best(field, items, columns, nulls) for field, items in offered.items() if items
        }
        if found["depth"].item.name not in given:
            _check_depth_unit(las, found["depth"].item)
        notes += _note_missing(las, found)
        _reject_fast_shear(found)
        notes += _settle_time(found, chosen=time is not None)
        values = _by_depth({field: curve.values for field, curve in found.items()}, notes)
        return WellLog(
            name=_well_name(las) or path.stem,
            depth=values["depth"],
            vp=values.get("vp", np.full_like(values["depth"], np.nan)),
            vs=values.get("vs"),
            density=values.get("density", np.full_like(values["depth"], np.nan)),
            time=values.get("time"),
            curves={field: curve.item.name for field, curve in found.items()},
            rejected={field: curve.rejected for field, curve in found.items()},
        )


def _named(las: LasFile, name: str, keyword: str) -> Item:
    for curve in las.curves:
        if curve.name == capitals(name.strip()):
            return curve
    names = listing(curve.name for curve in las.curves)
    raise ValueError(f"{option(keyword)} names {quoted(name)}, but the curves are {names}.")


def _with_unit(las: LasFile, curve: Item, given: dict[str, str]) -> Item:
    """The curve with the user's unit, or its own, even if a space parts that from the dot."""
    unit = given.get(curve.name, curve.unit)
    if not unit and any(is_unit_of(curve.value, field) for field in QUANTITIES):
        unit = curve.value
    if not unit and curve is las.curves[0] and "STRT" in las.header:
        unit = las.header["STRT"].unit
    return curve._replace(unit=unit)


def _offered(las: LasFile, field: str, name: str | None) -> list[Item]:
    if name is not None:
        return [_named(las, name, QUANTITIES[field].option)]
    usual = candidates(las.curves, field)
    if field == "depth":
        return las.curves[:1] if is_unit_of(las.curves[0].unit, field) or not usual else usual[:1]
    if field == "time":  # TIME may also be the time of day
        return [curve for curve in usual if is_unit_of(curve.unit, field) or curve.name != "TIME"]
    return usual


def _best(field: str, items: list[Item], columns: dict[str, Column], nulls: np.ndarray) -> _Curve:
    """The first curve that has values."""
    curves = (_convert(field, item, columns[item.name], nulls) for item in items)
    first = next(curves)
    best = first
    if np.isnan(first.values).all():
        best = next((curve for curve in curves if not np.isnan(curve.values).all()), first)
    name = best.item.name
    for twin in items:
        if twin.name.partition(":")[0] == name.partition(":")[0] and twin is not best.item:
            other = _convert(field, twin, columns[twin.name], nulls).values
            if not np.isnan(other).all() and not np.array_equal(other, best.values, equal_nan=True):
                raise ValueError(
                    f"two curves share a name; choose {name} or {twin.name} with "
                    f"{option(QUANTITIES[field].option)}."
                )
    return best


def _convert(field: str, item: Item, raw: Column, nulls: np.ndarray) -> _Curve:
    quantity = QUANTITIES[field]
    remedy = (
        f"give its unit ({quantity.usual_units}) with {option('units')}, or choose another curve "
        f"with {option(quantity.option)}."
    )
    if not is_unit_of(item.unit, field):
        fault = f"the unknown unit {quoted(item.unit)}" if item.unit else "no unit"
        raise ValueError(f"the {quantity.option} curve {item.name} has {fault}; {remedy}")
    is_axis = field in ("depth", "time")  # which may be 0 or +999
    present = ~np.isnan(raw) & ~np.isin(raw, nulls[nulls != 0] if is_axis else nulls)
    measured = present & ~np.isin(-raw if is_axis else abs(raw), _NULLS)
    values = to_si(raw, item.unit, field)
    possible = (quantity.possible[0] <= values) & (values <= quantity.possible[1])
    # Counting distinct values keeps a long run of some odd null from outvoting the measurements.
    voting = measured & (raw > 0)
    votes = possible[voting][np.unique(raw[voting], return_index=True)[1]]
    if votes.size and votes.mean() < (0.5 if votes.size >= 10 else 0.1):
        raise ValueError(
            f"most values of {item.name}, such as {raw[voting & ~possible][0]:g}, are impossible "
            f"in {item.unit}. If that is a null, give {option('null')}; otherwise {remedy}"
        )
    kept = measured & possible
    return _Curve(item, np.where(kept, values, np.nan), int(np.sum(present & ~kept)))


def _declared_null(las: LasFile) -> float:
    try:
        # Without a space after the dot, the number is parsed as the unit.
        return float((las.value("NULL") or las.header["NULL"].unit).replace(",", "."))
    except (KeyError, ValueError):
        return np.nan


def _check_depth_unit(las: LasFile, curve: Item) -> None:
    start = las.header["STRT"].unit if "STRT" in las.header else ""
    is_index = curve == las.curves[0]
    if is_index and is_unit_of(start, "depth") and plain_unit(start) != plain_unit(curve.unit):
        raise ValueError(
            f"the depth {curve.name} is in {curve.unit} but STRT is in {start}; say which is "
            f"right with {option('units')}."
        )


def _note_missing(las: LasFile, found: dict[str, _Curve]) -> list[str]:
    if "vp" not in found and "density" not in found:
        raise ValueError(
            f"no sonic or density curve is among {listing(curve.name for curve in las.curves)}; "
            f"name them with {option('sonic')} and {option('density')}."
        )
    notes = []
    for field in {"vp", "density"} - found.keys():
        keyword = QUANTITIES[field].option
        alike = [curve.name for curve in las.curves if is_unit_of(curve.unit, field)]
        hint = f" Curves with such a unit: {listing(alike)}." if alike else ""
        notes.append(
            f"no {keyword} curve was found, so {field} is all gaps; name one with "
            f"{option(keyword)}.{hint}"
        )
    return notes


def _reject_fast_shear(found: dict[str, _Curve]) -> None:
    """The bulk modulus is positive only while vs < vp·√3/2."""
    if "vp" in found and "vs" in found:
        item, vs, rejected = found["vs"]
        fast = vs >= found["vp"].values * np.sqrt(3) / 2
        found["vs"] = _Curve(item, np.where(fast, np.nan, vs), rejected + int(fast.sum()))


def _settle_time(found: dict[str, _Curve], *, chosen: bool) -> list[str]:
    """Make the time two-way, and drop a TIME that may be the logging tool's clock."""
    if "time" not in found:
        return []
    item, time, rejected = found["time"]
    label = f"{item.name} {item.description}".lower()
    one_way = re.search(r"\bowt|(one|1).?way", label)
    stated = chosen or one_way or re.search(r"\btwt|(two|2).?way", label)
    time = 2 * time if one_way else time
    found["time"] = _Curve(item, time, rejected)
    ratio = np.nan  # of the time that the curve takes to the time that the sonic takes
    if "vp" in found:
        taken, expected = np.diff(time), 2 * np.diff(found["depth"].values) / found["vp"].values[1:]
        both = np.isfinite(taken + expected)
        ratio = taken[both].sum() / expected[both].sum() if expected[both].sum() else np.nan
    if not stated and not 0.75 < ratio < 1.33:
        del found["time"]
    elif ratio < 0.6 or ratio > 1.6:
        return [f"{item.name} spans {ratio:.2g} times the two-way time that the sonic gives."]
    return []


def _by_depth(values: dict[str, Column], notes: list[str]) -> dict[str, Column]:
    """The rows in order of depth, one for each."""
    placed = ~np.isnan(values["depth"])
    if not placed.any():
        raise ValueError("no row has a depth.")
    depth, row = np.unique(values["depth"][placed], return_inverse=True)
    steps = np.diff(values["depth"][placed])
    if (steps > 0).any() and (steps < 0).any():
        notes.append("the depths go both up and down; the rows are sorted.")
    merged = {}
    for field, column in values.items():
        column = column[placed]
        known = ~np.isnan(column)
        total = np.bincount(row[known], column[known], depth.size)
        count = np.bincount(row[known], minlength=depth.size)
        merged[field] = total / np.where(count, count, np.nan)
        if not np.allclose(merged[field][row[known]], column[known], rtol=1e-12, atol=0):
            notes.append("some depths are listed twice with different values, which are averaged.")
    return merged | {"depth": depth}


def _well_name(las: LasFile) -> str:
    """Version 1.2 writes the name after the colon."""
    if las.value("VERS").startswith("1") and las.value("WELL").upper() in ("WELL", "WELL NAME"):
        return las.header["WELL"].description
    return las.value("WELL")
