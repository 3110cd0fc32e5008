from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pytest

from jaxinv.io._config import read_config


@dataclass
class Grid:
    shape: tuple[int, int]


@dataclass
class Study:
    noise: float
    sizes: list[int] = field(default_factory=list)
    method: Literal["fast", "plain"] = "fast"
    seed: int | None = None
    folder: Path = Path()
    weights: dict[str, float] = field(default_factory=dict)
    grids: tuple[Grid, ...] = ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_take_the_annotated_types(saved, encoding):
    text = 'noise = 1\r\nseed = 2\nfolder = "é"\nweights.a = 2\n[[grids]]\nshape = [2, 3]\n'
    study = read_config(saved("study.toml", text.encode(encoding)), Study)
    assert study == Study(1.0, seed=2, folder=Path("é"), weights={"a": 2}, grids=(Grid((2, 3)),))
    assert type(study.noise) is float


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noize = 1", "unknown key noize. Did you mean noise"),
        ("", "missing key noise"),
        ("noise = '1'", "noise must be float, not '1'"),
        ("noise = true", "noise must be float, not True"),
        ("noise = 1\nsizes = [1, 2.5]", r"sizes\[1\] must be int, not 2.5"),
        ("noise = 1\nsizes = 3", r"sizes must be list\[int\]"),
        ("noise = 1\nmethod = 'slow'", "method must be .*'plain'"),
        ("noise = 1\nseed = 1.0", r"seed must be int \| None"),
        ("noise = 1\n[[grids]]\nshape = [1]", r"grids\[0\].shape must be tuple"),
        ("noise = 1\n[[grids]]\ncolour = 1", r"unknown key grids\[0\].colour"),
        ("noise = 0,5", "not valid TOML.*line 1"),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(ValueError, match=f"study.toml: .*{message}"):
        read_config(saved("study.toml", text), Study)
