"""What the curves of a LAS file are called, and their units."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from jaxinv.io._las_sections import Item

_FOOT = 0.3048
_LENGTHS = {"m": 1.0, "f": _FOOT, "km": 1e3, "kf": 1e3 * _FOOT, "cm": 0.01, ".1in": 0.00254}
_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_SPEEDS = {f"{z}/{t}": _LENGTHS[z] / _TIMES[t] for z in _LENGTHS for t in _TIMES}
_SLOWNESSES = {f"{t}/{z}": _TIMES[t] / _LENGTHS[z] for z in _LENGTHS for t in _TIMES}
_DENSITIES = {
    **dict.fromkeys(["g/cm3", "g/c3", "g/cc", "g/c", "gcc", "g/ml", "t/m3", "kg/l", "kg/dm3"], 1e3),
    **dict.fromkeys(["kg/m3", "k/m3", "kgm3", "k/m"], 1.0),  # K/M is in the standard's own example
    "lb/f3": 0.45359237 / _FOOT**3,
}
_SPELLINGS = {
    r"[\s^*()\[\]]": "",
    "[µμ]|micro": "u",
    "³": "3",
    "milli": "m",
    "sec(ond)?s?": "s",
    "met(er|re)s?|mtrs?": "m",
    "feet|foot|ft": "f",
    "^(gm|gr|grams?)/": "g/",
    r"^0\.1": ".1",
    "^(us|m|f|km)p(?=[fms]$)": r"\1/",
    "^us(?=[fm]$)": "us/",
    r"^(\w+?)\.?(c?m|f|s)-(?:1|(3))$": r"\1/\2\3",
}


class Quantity(NamedTuple):
    option: str  # the keyword of `read_las` that chooses its curve
    names: str  # the usual ones, best first
    other: str  # words in a description that mark another quantity under a similar name
    units: dict[str, float]
    possible: tuple[float, float]  # in SI
    usual_units: str


QUANTITIES = {
    "depth": Quantity(
        "depth", "DEPT DEPTH MD TDEP DEP TVD", "horizontal", _LENGTHS, (-9e3, 2e4), "m or ft"
    ),
    "vp": Quantity(
        "sonic",
        "DT DTC DTCO DTP DT4P DTCOMP BATC AC SONIC SON DT24 DTLN DTLF DTL DTRP DTTP ACO "
        "VP VELP PVEL P_VEL P_WAVE PWAVE VEL VELOCITY",
        r"^(?!.*compress).*(shear|\bs.wave|stoneley)|matrix|fluid",
        _SPEEDS | _SLOWNESSES,
        (200.0, 9000.0),
        "us/ft, us/m or m/s",
    ),
    "vs": Quantity(
        "shear",
        "DTS DTSM DTSH DTSHEAR DT_S ACS VS VELS SVEL S_VEL VEL_S S_WAVE SWAVE DT2 DT1 DT4S "
        "DTSD DTRS DTTS",
        "stoneley|shale|section",
        _SPEEDS | _SLOWNESSES,
        (50.0, 6000.0),
        "us/ft, us/m or m/s",
    ),
    "density": Quantity(
        "density",
        "RHOB RHOZ DEN DENS DENSITY ZDEN ZDNC RHO RHO8 RHOM DENB BDEN HDEN ROBB SBD2 ALCDLC",
        r"correction\b(?! applied)|matrix|grain|fluid|\bmud\b|porosity",
        _DENSITIES,
        (800.0, 8000.0),
        "g/cm3 or kg/m3",
    ),
    "time": Quantity("time", "TWT TWTT OWT OWTT TIME", "elapsed", _TIMES, (-10.0, 30.0), "ms or s"),
}
# After a usual name, these mark another quantity: DT_MA is the slowness of the matrix.
_OTHER_SUFFIX = r"(S|SH|SHEAR|ST|MA|MAT|G|F|FL|W|MUD|RMS|AVG|VS|ERR|SD|STD|QC|FLAG|COR|CORR)(_|$)"
# These mean one thing, whatever else their description mentions.
_UNMISTAKABLE = ("DTC", "DTCO", "DTS", "DTSM", "RHOB", "RHOZ")
# Dipole tools write shear under these names; other tools number their compressional runs so.
_SHEAR_IF_DESCRIBED = ("DT1", "DT2")


def candidates(curves: list[Item], field: str) -> list[Item]:
    """The curves that may hold `field`, best first: usual names, then such as RHOB_EDIT or DT2."""
    quantity = QUANTITIES[field]
    names = quantity.names.split()
    fitting = [
        curve
        for curve in curves
        if (curve.name in _UNMISTAKABLE or not re.search(quantity.other, curve.description.lower()))
        and (field != "vs" or curve.name[:3] not in _SHEAR_IF_DESCRIBED or _says_shear(curve))
    ]
    exact = [curve for name in names for curve in fitting if curve.name.partition(":")[0] == name]
    suffixed = [
        curve
        for name in names
        for curve in fitting
        if re.fullmatch(rf"{name}(\d|_(?!{_OTHER_SUFFIX})\w+)(:\d+)?", curve.name)
        and is_unit_of(curve.unit, field)
    ]
    return list(dict.fromkeys(exact + suffixed))


def is_unit_of(unit: str, field: str) -> bool:
    return plain_unit(unit) in QUANTITIES[field].units


def plain_unit(unit: str) -> str:
    """One spelling for USEC/FT, µs/ft and US/F."""
    unit = unit.replace("Μ", "u").lower()
    for pattern, plain in _SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    return unit


def to_si(
    values: Float64[np.ndarray, " row"], unit: str, field: str
) -> Float64[np.ndarray, " row"]:
    """`values` in SI units; a slowness becomes a speed."""
    unit = plain_unit(unit)
    with np.errstate(divide="ignore", over="ignore"):
        scaled = values * QUANTITIES[field].units[unit]
        return 1 / scaled if unit in _SLOWNESSES else scaled


def _says_shear(curve: Item) -> bool:
    return "shear" in curve.description.lower()
