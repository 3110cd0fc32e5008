import numpy as np
import pytest

from jaxinv import io
from tests.oracles import goupillaud


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.fixture
def las(tmp_path):
    """Two beds of 30 m, with or without a density curve."""

    def write(density=True):
        rows = [
            f"{z} {500 if z < 1030 else 250} {(2.0 if z < 1030 else 2.5) if density else ''}"
            for z in np.arange(1000.25, 1060, 0.5)
        ]
        curves = "DEPT.M :\nDT.US/M :\n" + "RHOB.G/C3 :\n" * density
        path = tmp_path / "well.las"
        path.write_text(
            f"~V\nVERS. 2.0 :\nWRAP. NO :\n~W\n~C\n{curves}~A\n" + "\n".join(rows) + "\n"
        )
        return path

    return write


def test_demo_beats_the_estimate_that_ignores_multiples(jaxinv, tmp_path):
    run = jaxinv("demo", "-o", tmp_path / "demo.csv", "--plot", tmp_path / "demo.png")
    assert run.exit_code == 0, run.output
    columns = table(tmp_path / "demo.csv")
    truth = columns["true_impedance"]
    expected = goupillaud.response(goupillaud.reflectivity(truth))
    np.testing.assert_allclose(columns["trace"], expected, atol=1e-13)
    np.testing.assert_allclose(columns["impedance"], truth, rtol=1e-10)
    assert np.abs(columns["ignoring_multiples"] / truth - 1).max() > 0.3
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_synth_writes_csv_and_segy(jaxinv, las, tmp_path):
    for name in ("out.csv", "out.sgy"):
        run = jaxinv("synth", las(), "-o", tmp_path / name, "--plot", tmp_path / "out.png")
        assert run.exit_code == 0, run.output
    assert "vp from DT, density from RHOB" in run.output
    columns, section = table(tmp_path / "out.csv"), io.read_segy(tmp_path / "out.sgy")
    np.testing.assert_allclose(columns["impedance"][[0, -1]], [4e6, 1e7])
    assert columns["time_s"][columns["trace"].argmax()] == pytest.approx(0.03)
    assert columns["trace"].max() == pytest.approx(6 / 14, rel=0.02)
    assert section.dt == 0.002
    np.testing.assert_allclose(section.traces[0], columns["trace"], atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxinv.io.FileWarning")
def test_synth_estimates_density_only_when_asked(jaxinv, las, tmp_path):
    refused = jaxinv("synth", las(density=False))
    assert refused.exit_code == 1
    assert "--gardner" in refused.output
    jaxinv("synth", las(density=False), "--gardner", "-o", tmp_path / "out.csv")
    assert table(tmp_path / "out.csv")["impedance"][0] == pytest.approx(310 * 2000**1.25)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--dt", "2"], "spans a two-way time"),
        (["--frequency", "400"], "Nyquist"),
        (["-o", "missing/out.csv"], "does not exist"),
    ],
)
def test_bad_input_gets_one_line(jaxinv, las, options, cause):
    run = jaxinv("synth", las(), *options)
    assert run.exit_code != 0
    (line,) = run.output.strip().splitlines()
    assert cause in line
