import csv

import numpy as np
import pytest

from tests.oracles import images

AB2 = np.geomspace(1, 300, 20)


@pytest.fixture
def table(tmp_path):
    earths = [[100, 20], [300, 30, 30, 30, 30, 500]]
    curves = [images.apparent(AB2, AB2 / 5, earth, 4.0) for earth in earths]
    path = tmp_path / "site.csv"
    header = "AB/2,MN/2,SE1,SE2"
    np.savetxt(path, np.c_[AB2, AB2 / 5, *curves], delimiter=",", header=header, comments="")
    return path


def test_each_sounding_gets_the_layers_it_needs(jaxinv, table, tmp_path):
    run = jaxinv("sounding", table, "-o", tmp_path / "out.csv", "--plot", tmp_path / "out.png")
    assert run.exit_code == 0
    assert "SE2: 20 readings, 3 layers" in run.stdout
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["sounding"] for row in rows] == ["SE1"] * 2 + ["SE2"] * 3
    found = [[float(row[key]) for row in rows] for key in ("top_m", "resistivity_ohm_m")]
    np.testing.assert_allclose(found, [[0, 4, 0, 4, 20], [100, 20, 300, 30, 500]], 1e-3)
    assert (tmp_path / "out.png").stat().st_size > 0


def test_a_slipped_decimal_point_is_named_and_left_out(jaxinv, tmp_path):
    curve = images.apparent(AB2, AB2 / 5, [300, 30, 30, 30, 30, 500], 4.0)
    curve[11] *= 10
    path, header = tmp_path / "site.csv", "AB/2,MN/2,SE1"
    np.savetxt(path, np.c_[AB2, AB2 / 5, curve], delimiter=",", header=header, comments="")
    run = jaxinv("sounding", path, "-o", tmp_path / "out.csv")
    assert f"blunder: {curve[11]:.4g} ohm m at AB/2 = {AB2[11]:g} m" in run.stdout
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(rows["resistivity_ohm_m"], [300, 30, 500], 2e-3)


@pytest.mark.slow
def test_a_field_workbook_with_shifts_and_ranges(jaxinv, data_dir, tmp_path):
    options = ["--name", "SE3", "--layers", 3, "--shifts", "--ranges", "-o", tmp_path / "out.csv"]
    assert jaxinv("sounding", data_dir / "soundings" / "ves_gbalo.xlsx", *options).exit_code == 0
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert rows["misfit"][0] < 0.15
    assert np.all(rows["resistivity_lower_ohm_m"] < rows["resistivity_ohm_m"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--name", "SE9"], "the file has SE1, SE2"),
        (["--layers", 11], "too few for 11 layers"),
        (["--smooth", "--ranges"], "not for --smooth"),
    ],
)
def test_bad_input_gets_one_line(jaxinv, table, options, cause):
    run = jaxinv("sounding", table, *options)
    assert run.exit_code != 0
    (message,) = run.stderr.splitlines()
    assert cause in message
