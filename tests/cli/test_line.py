import re

import numpy as np
import pytest

from tests.oracles import telegraph


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def one_port(path, frequency):
    s11 = telegraph.reflection(frequency, [1e-9, 2e-9], [50, 20], 100)
    np.savetxt(path, np.c_[frequency, s11.real, s11.imag], header="Hz S RI R 50")
    return path


@pytest.mark.parametrize("port", [1, 2])
def test_both_sections_of_the_stepped_microstrip(jaxinv, data_dir, tmp_path, port):
    board = data_dir / "touchstone" / "P1-MSL_Stepped_140-P2.s2p"
    run = jaxinv("line", board, "--port", port, "-o", tmp_path / "z.csv")
    table = read(tmp_path / "z.csv")
    assert run.exit_code == 0
    assert table.dtype.names == ("time_s", "impedance_ohm")
    impedance = table["impedance_ohm"]
    np.testing.assert_allclose([impedance.min(), impedance.max()], [25, 84], 0.08)
    assert (impedance.argmin() < impedance.argmax()) == (port == 1)


@pytest.mark.parametrize("end", ["Open", "Short"])
def test_a_measured_open_or_short_is_located(jaxinv, data_dir, tmp_path, end):
    board = data_dir / "touchstone" / f"P1-MSL_{end}_50.s1p"
    options = ["--permittivity", 3.3, "--duration", 6.399e-9, "-o", tmp_path / "z.csv"]
    run = jaxinv("line", board, *options)
    assert (run.exit_code, run.stderr) == (0, "")
    millimetres = re.search(rf"ends in an? {end.lower()} at .*\((.*) mm\)", run.stdout)[1]
    assert 50 < float(millimetres) < 60  # the board and one connector
    table = read(tmp_path / "z.csv")
    np.testing.assert_allclose(table["impedance_ohm"][table["distance_m"] < 0.045], 50, atol=2)


@pytest.mark.slow
def test_the_fitted_100_mm_line_is_flat(jaxinv, data_dir, tmp_path):
    board = data_dir / "touchstone" / "P1-MSL_Thru_100-P2.s2p"
    run = jaxinv("line", board, "--fit", "-o", tmp_path / "z.csv", "--plot", tmp_path / "z.png")
    table = read(tmp_path / "z.csv")
    assert np.ptp(table["impedance_ohm"][abs(table["time_s"] - 0.69e-9) < 0.55e-9]) < 2
    assert 0.012 < float(re.search(r"loss tangent ([\d.]+)", run.stdout)[1]) < 0.022
    assert (tmp_path / "z.png").stat().st_size > 0


@pytest.mark.parametrize(
    ("frequency", "options", "cause"),
    [
        (np.linspace(2e9, 3e9, 51), [], "lacks low frequencies"),
        (np.linspace(1e9, 3e9, 101), [], "lacks low frequencies: it starts at 1 GHz"),
        (np.linspace(0, 3e9, 3), [], "at least 8"),
        (np.linspace(0, 3e9, 51), ["--port", 2], "--port is 2"),
        (np.linspace(0, 3e9, 51), ["--duration", 1], "--duration can be at most"),
        (np.linspace(0, 3e9, 51), ["--skin", 0.1], "need --fit"),
    ],
)
def test_bad_input_gets_one_line(jaxinv, tmp_path, frequency, options, cause):
    run = jaxinv(
        "line", one_port(tmp_path / "a.s1p", frequency), *options, "-o", tmp_path / "z.csv"
    )
    assert run.exit_code != 0
    (message,) = run.stderr.splitlines()
    assert cause in message
    assert not (tmp_path / "z.csv").exists()
