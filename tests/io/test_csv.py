import csv

import numpy as np
import pytest

from jaxinv.io._atomic import replacing
from jaxinv.io._csv import write_csv


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_numbers_keep_their_digits_and_sign(tmp_path):
    columns = {
        "x": np.array([-1 / 3, np.nan]),
        "valid": np.array([True, False]),
        "n": [np.int8(2), None],
    }
    write_csv(path := tmp_path / "out.csv", columns)
    assert rows(path) == [["x", "valid", "n"], [repr(-1 / 3), "1", "2"], ["", "0", ""]]
    assert path.read_bytes().startswith(b"x,")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+1", "-1", " @SUM(A1)", "x;=1", 'Côte "N", 1-2']
    write_csv(path := tmp_path / "out.csv", {"=name": names})
    expected = ["'=name", "'=1+1", "'+1", "'-1", "' @SUM(A1)", "x;'=1", names[-1]]
    assert [cell for (cell,) in rows(path)] == expected
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, tmp_path):
    path = saved("out.csv", "old")

    def interrupted():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    with pytest.raises(ValueError, match="equal lengths"):
        write_csv(path, {"a": [1], "b": [1, 2]})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
