"""What holds for all the readers."""

import inspect
import re
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from jaxinv import io
from jaxinv.cli import _reader_options

OPTIONS = {
    io.read_las: _reader_options.las_options,
    io.read_segy: _reader_options.segy_options,
    io.read_touchstone: _reader_options.touchstone_options,
    io.read_soundings: _reader_options.sounding_options,
}


@pytest.mark.parametrize("reader", [io.read_las, io.read_touchstone, io.read_soundings])
def test_a_huge_file_is_refused_by_its_size(tmp_path, reader):
    with (path := tmp_path / "huge").open("wb") as file:
        file.truncate(10**9)  # sparse
    with pytest.raises(ValueError, match=r"limit of \d+ MB"):
        reader(path)


def test_every_option_that_a_message_names_is_on_the_command_line():
    offered = set()
    for reader, decorate in OPTIONS.items():
        flags = {option.opts[0] for option in decorate(lambda: None).__click_params__}
        keywords = inspect.signature(reader).parameters.keys() - {"path", "traces"}
        assert flags == {"--" + keyword.replace("_", "-") for keyword in keywords}
        offered |= keywords
    source = "".join(path.read_text("utf-8") for path in Path(io.__file__).parent.glob("*.py"))
    named = set(re.findall(r"option\('(\w+)'\)", source))
    assert {"dt", "columns"} <= named <= offered


def test_options_arrive_as_the_readers_keywords():
    seen = {}

    @click.command()
    @_reader_options.las_options
    @_reader_options.segy_options
    def command(**keywords):
        seen.update(keywords)

    CliRunner().invoke(command, "--units DT=us/ft --null 0 --t0 0", catch_exceptions=False)
    assert seen["las_keywords"] == {"units": {"DT": "us/ft"}, "null": (0.0,)}
    assert seen["segy_keywords"] == {"t0": 0.0, "allow_truncated": False}
    assert "CURVE=UNIT" in CliRunner().invoke(command, "--units DT").output
