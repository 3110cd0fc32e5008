"""TOML files to dataclasses."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any, TypeVar

Config = TypeVar("Config")


def read_config(path: Path, schema: type[Config]) -> Config:
    """Read a TOML file whose keys are the fields of the dataclass `schema`."""
    fields: Any = schema
    values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    if unknown := values.keys() - {field.name for field in dataclasses.fields(fields)}:
        raise ValueError(f"{path}: unknown key {', '.join(sorted(unknown))}.")
    return schema(**values)
