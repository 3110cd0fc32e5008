"""TOML files to dataclasses."""

import dataclasses
import difflib
import os
import tomllib
import types
import typing
from pathlib import Path
from typing import Any, Literal, TypeVar

from jaxinv.io._messages import listing, quoted, reading
from jaxinv.io._text import MEGABYTE, decode, read_bytes

MAX_BYTES = MEGABYTE

Config = TypeVar("Config")


class _WrongType(ValueError):
    pass


def read_config(path: str | os.PathLike[str], schema: type[Config]) -> Config:
    """Read a TOML file whose keys are the fields of the dataclass `schema`.

    Values are checked against the fields' annotations. Arrays become lists or tuples, tables
    dictionaries or dataclasses, and a whole number may stand for a float.
    """
    path = Path(path)
    with reading(path) as notes:
        empty = path.is_file() and path.stat().st_size == 0  # every field may have a default
        text, guessed = ("", False) if empty else decode(read_bytes(path, MAX_BYTES))
        try:
            values = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"this is not valid TOML: {error}.") from None
        except RecursionError:
            raise ValueError("the values are nested too deeply.") from None
        if guessed and not repr(values).isascii():
            notes.append("the file is not UTF-8; its text is read as Windows-1252.")
        return _build(values, schema, "")


def _build(values: dict[str, Any], schema: Any, prefix: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(schema) if field.init}
    if unknown := [key for key in values if key not in fields]:
        close = difflib.get_close_matches(unknown[0].lower(), fields, n=1)
        hint = f"Did you mean {prefix}{close[0]}?" if close else f"The keys are {listing(fields)}."
        raise ValueError(f"unknown key {listing(prefix + key for key in unknown)}. {hint}")
    missing = [
        prefix + name
        for name, field in fields.items()
        if name not in values and field.default is field.default_factory is dataclasses.MISSING
    ]
    if missing:
        raise ValueError(f"missing key {listing(missing)}.")
    hints = typing.get_type_hints(schema)
    return schema(**{key: _convert(values[key], hints[key], prefix + key) for key in values})


def _convert(value: Any, kind: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        # The value's own type goes first, so that 1 stays whole under `float | int`.
        for member in sorted(arguments, key=lambda member: member is not type(value)):
            try:
                return _convert(value, member, key)
            except _WrongType:
                continue
    elif origin is Literal:
        if any(value == choice and type(value) is type(choice) for choice in arguments):
            return value
    elif dataclasses.is_dataclass(kind):
        if isinstance(value, dict):
            return _build(value, kind, f"{key}.")
    elif isinstance(value, list):
        fixed = origin is tuple and arguments and arguments[-1] is not ...
        kinds = arguments if fixed else (arguments or (Any,))[:1] * len(value)
        if (origin is tuple or issubclass(list, origin)) and len(kinds) == len(value):
            items = [_convert(item, kinds[at], f"{key}[{at}]") for at, item in enumerate(value)]
            return tuple(items) if origin is tuple else items
    elif isinstance(value, dict):
        if issubclass(dict, origin):
            inner = arguments[1] if arguments else Any
            return {name: _convert(item, inner, f"{key}.{name}") for name, item in value.items()}
    elif type(value) is kind:
        return value
    elif (type(value), kind) in ((int, float), (str, Path)):
        return kind(value)
    wanted = kind.__name__ if isinstance(kind, type) else str(kind).replace("typing.", "")
    shown = quoted(value) if isinstance(value, str) else quoted(value)[1:-1]
    raise _WrongType(f"the key {key} must be {wanted}, not {shown}.")
