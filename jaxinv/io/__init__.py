"""Files to arrays in SI units. Needs the `cli` extra."""

from jaxinv.io._las import WellLog, read_las
from jaxinv.io._messages import FileWarning
from jaxinv.io._segy import Section, read_segy
from jaxinv.io._soundings import Sounding, read_soundings
from jaxinv.io._touchstone import Sweep, read_touchstone

__all__ = [
    "FileWarning",
    "Section",
    "Sounding",
    "Sweep",
    "WellLog",
    "read_las",
    "read_segy",
    "read_soundings",
    "read_touchstone",
]
