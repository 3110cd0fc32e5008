"""The readers' options, for every command that opens such a file.

Each decorator adds one format's options and passes those given as one dictionary:

    @las_options
    def command(path, las_keywords): read_las(path, **las_keywords)
"""

import functools
from collections.abc import Callable
from typing import Any

import click

from jaxinv.cli._options import POSITIVE
from jaxinv.io._segy_samples import FORMAT_CODES

Command = Callable[..., Any]


def _bundle(argument: str, **options: dict[str, Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(*args: Any, **values: Any) -> Any:
            given = {name: values.pop(f"{argument}_{name}") for name in options}
            keywords = {name: value for name, value in given.items() if value not in (None, ())}
            return command(*args, **values, **{argument: keywords})

        result: Command = gathered
        for name, settings in reversed(options.items()):
            flag = f"--{name.replace('_', '-')}"
            result = click.option(flag, f"{argument}_{name}", **settings)(result)
        return result

    return decorate


def _units(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str] | None:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as CURVE=UNIT, such as DT=us/ft.")
    return dict(pair.split("=", 1) for pair in pairs) or None


def _curve(holding: str) -> dict[str, Any]:
    return {"metavar": "CURVE", "help": f"The LAS curve of {holding}."}


_ENCODING = {"metavar": "NAME", "help": "The text encoding of the input, such as cp1251."}

las_options = _bundle(
    "las_keywords",
    depth=_curve("depth"),
    sonic=_curve("compressional slowness or speed"),
    shear=_curve("shear slowness or speed"),
    density=_curve("bulk density"),
    time=_curve("two-way time"),
    units={
        "metavar": "CURVE=UNIT",
        "multiple": True,
        "callback": _units,
        "help": "The unit of a LAS curve, such as DT=us/ft. May be repeated.",
    },
    null={"type": float, "multiple": True, "help": "A LAS value that means no measurement."},
    encoding=_ENCODING,
)

segy_options = _bundle(
    "segy_keywords",
    dt={"type": POSITIVE, "metavar": "SECONDS", "help": "The sample interval of the SEG-Y input."},
    t0={"type": float, "metavar": "SECONDS", "help": "The time of its first sample."},
    samples={"type": click.IntRange(min=1), "metavar": "N", "help": "Its samples per trace."},
    sample_format={
        "type": click.Choice(list(FORMAT_CODES.values())),
        "metavar": "NAME",
        "help": "Its sample format: ibm32, float32, int16 and so on.",
    },
    byte_order={"type": click.Choice(["big", "little"]), "help": "Its byte order."},
    allow_truncated={"is_flag": True, "help": "Read the whole traces of a file that is cut short."},
)

touchstone_options = _bundle(
    "touchstone_keywords",
    ports={
        "type": click.IntRange(min=1),
        "metavar": "N",
        "help": "How many ports the file has, if its name does not say.",
    },
    reference={"type": POSITIVE, "metavar": "OHMS", "help": "Renormalise to this resistance."},
    encoding=_ENCODING,
)

sounding_options = _bundle(
    "sounding_keywords",
    columns={
        "metavar": "TITLES",
        "help": "The table's columns in order, such as 'AB/2 (ft),MN,-,rho'; '-' skips one.",
    },
    array={
        "type": click.Choice(["schlumberger", "wenner"]),
        "help": "The electrode array, for a table without MN.",
    },
    decimal={"type": click.Choice([".", ","]), "help": "The decimal mark."},
    sheet={"metavar": "NAME", "help": "Read only this sheet of a workbook."},
    skip_invalid={"is_flag": True, "help": "Leave out readings that are not positive numbers."},
    encoding=_ENCODING,
)
