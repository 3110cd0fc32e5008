"""What the title of a column in a sounding table says: its role and its unit."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxinv.io._messages import option, quoted
from jaxinv.io._table import Cell

SPACINGS = ("ab2", "ab", "a", "spacing")
READINGS = ("apparent", "resistance", "voltage", "r", "res")

_METRES = {"m": 1.0, "cm": 0.01, "km": 1e3, "ft": 0.3048}
_OHMS = {"ohm": 1.0, "kohm": 1e3, "v/a": 1.0, "mv/ma": 1.0}
_OHM_METRES = {"ohmm": 1.0, "ohm/m": 1.0, "kohmm": 1e3, "ohmcm": 0.01, "ohmft": 0.3048}
_SCALES = {
    **dict.fromkeys([*SPACINGS, "mn2", "mn", "factor"], _METRES),
    **dict.fromkeys(["resistance", "r", "res"], _OHMS),
    "apparent": _OHM_METRES | {"ohm": 1.0},  # a resistivity is often given loosely in ohms
    "voltage": {"v": 1.0, "mv": 1e-3, "uv": 1e-6},
    "current": {"a": 1.0, "ma": 1e-3, "ua": 1e-6},
}
_UNITS = {unit for scales in _SCALES.values() for unit in scales}
_UNIT_SPELLINGS = {
    r"^in |[\s.·⋅*×_-]": "",
    r"^(k?)[ω?](?=$|m|cm|f)|^[ow](?=m$)": r"\1ohm",  # ? and W are what code pages leave of Ω
    "ohms|omega": "ohm",
    "met(er|re)s?": "m",
    "feet|foot": "ft",
    "milli": "m",
    "micro|μ": "u",
    "volts?": "v",
    "amp(ere)?s?": "a",
}

# Patterns for a whole title, without its unit, spaces and punctuation.
_ROLES = {
    "ab2": r"(ab|c1c2)2|(12|05|half)(ab|c1c2)|abhalf|oa|ao|halfcurrent",
    "ab": r"ab|c1c2",
    "mn2": r"(mn|p1p2)2|(12|05|half)(mn|p1p2)|mnhalf|om|mo|halfpotential",
    "mn": r"mn|p1p2",
    "a": r"a|wennera?|awenner",
    "n": r"n",
    "factor": r"[kg]|(k|g|geom(etric(al)?)?)factork?|factork?|kf|constant",
    "voltage": r"(d|δ|∆|delta)?[vu](mn|p|\d)?"
    r"|(voltage|volts?|potential(difference)?|tension)[vu]?|pd",
    "current": r"i(ab|n|\d)?|(current|courant|intensite|corriente)i?",
    "resistance": r"r?(d|δ|∆|delta)?[vu]i|resistancer?",
    "r": r"r",
    "res": r"res|resist",
    "name": r"(sounding|station|site|ves|sev?|location|sondage|profile)(name|id|no|number)?"
    r"|name|id",
}
_FILLERS = r"\b(electrodes?|spacings?|separation|distance|length|spread|measured|obs(erved)?)\b"
_APPARENT = (
    r"(?<![^\W\d])(ap+(t|arent)? ?res(is|ist)?|res ?ap*|ap+(t|arente?)?|[rp] ?ap*|roa?"
    r"|(ap+(arent)?)? ?(resistivi(ty|te|dade?)|rho|ρ)( ?(a|ap+|s|k))?)(?![^\W\d])"
)
# Columns that are neither geometry nor measured resistivity.
_OTHER = (
    r"(?<![^\W\d])(err(or)?s?|std|stdev|sd|dev(iation)?|sigma|rms|misfit|calc(ulated)?|model(l?ed)?"
    r"|pred(icted)?|fit(ted)?|synth(etic)?|true|layer|log|ln|smooth(ed)?|notes?|remarks?|comments?"
    r"|date|time|depth|thickness|elev(ation)?|alt(itude)?|lat(itude)?|lon(g|gitude)?|easting"
    r"|northing|utm|stacks?|cycles?|charg(e?ability)?|quality|temp(erature)?|valid|weight"
    r"|unnamed|index|serial|conductivity|uncertainty)(?![^\W\d])|%"
    r"|^(x|y|z|q|sp|ip|no|nr|num|number|s ?no?|sl ?no|sr ?no|row|point|reading|)$"
)


class Title(NamedTuple):
    text: str
    role: str  # a key of _ROLES, "spacing", "apparent", "unknown" or "other"
    unit: str  # in plain spelling; "" if none is given
    label: str = ""  # the name of a sounding, if the title has one

    def scale(self, default: str) -> float:
        """What turns the column's values into SI units."""
        scales = _SCALES[self.role]
        if (self.unit or default) not in scales:
            raise ValueError(
                f"the column {quoted(self.text)} has an unknown unit; retitle it with "
                f"{option('columns')}, in one of {', '.join(scales)}."
            )
        return scales[self.unit or default]


@functools.lru_cache(maxsize=4096)
def parse_title(cell: Cell) -> Title:
    text = cell_text(cell)
    name = unicodedata.normalize("NFKC", text).lstrip("# ")
    if role := _role(name):  # before units come off: "Spacing (a)" is not in amperes
        return Title(text, role, "")
    name, unit = _split_unit(name)
    words = _words(name)
    role = _role(name)
    if re.search(_OTHER, words) and not role:
        return Title(text, "other", unit)
    if unit in _OHM_METRES and role not in SPACINGS[:2]:
        return Title(text, "apparent", unit, "" if role in ("r", "res") else _label(name))
    if role:
        return Title(text, role, unit)
    if re.search(_APPARENT, words):
        return Title(text, "apparent", unit, _label(name))
    # A title such as "North (2019)" may be a sounding; "Offset (m)" is not.
    if unit in (*_UNITS, "ms") or "/" in unit or re.search(r"\b(ab|mn)\b", words):
        return Title(text, "other", unit)
    return Title(text, "unknown", "", text)


def cell_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def is_unit(cell: Cell) -> bool:
    return isinstance(cell, str) and plain_unit(cell) in _UNITS


def _role(name: str) -> str:
    words = _words(re.sub(r"^[Ll] ?/ ?2\s*$", "AB/2", name))
    bare = re.sub(_FILLERS, "", words)
    if re.search(r"\b(ab|mn)2?\b", bare):
        bare = re.sub(r"\b(current|potential)\b|\bhalf\b(?=.*2)", "", bare)
    elif bare != words and bare.strip() in ("current", "potential"):
        return ""  # the distance between those electrodes, whole or half
    key = bare.replace(" ", "")
    if not key and re.search("spacing|separation", words):
        return "spacing"
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), "")


def _words(name: str) -> str:
    """In small letters without accents, with single spaces for punctuation."""
    letters = unicodedata.normalize("NFKD", name.lower())
    letters = "".join(char for char in letters if not unicodedata.combining(char))
    return re.sub(r"(?:[^\w%∆]|_)+", " ", letters).strip()


def _split_unit(name: str) -> tuple[str, str]:
    """A unit stands at the end: in brackets, or a known one after a separator."""
    if (unit := plain_unit(name)) in _OHM_METRES:
        return "rho", unit
    if bracketed := re.fullmatch(r"(.*)[(\[{]([^(\[{]*)[)\]}]\W*", name):
        rest, inside = bracketed.groups()
        unit = plain_unit(inside)
        if unit in _UNITS or not (_role(inside) or re.search(_APPARENT, _words(inside))):
            return rest, unit
    for separator in re.finditer(r"[\s_,/.-]+|(?<=2)(?=m|ft)", name):
        if (unit := plain_unit(name[separator.end() :])) in _UNITS - {"a"} or (
            unit == "a" and _role(name[: separator.start()]) == "current"
        ):
            return name[: separator.start()], unit
    return name, ""


def plain_unit(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).lower().strip("()[] ")
    for pattern, plain in _UNIT_SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    return unit


def _label(name: str) -> str:
    """What is left of "App. Res. SE1" or "rho_a north": the name of the sounding."""
    words = re.sub(rf"{_APPARENT}|{_FILLERS}", "", _words(name)).split()
    kept = [word for word in name.replace("_", " ").split() if set(_words(word).split()) & {*words}]
    return " ".join(kept) or (name.strip() if words else "")
