"""`jaxinv impedance`, on files that segyio writes and reads. One shape keeps compilation short."""

import json
import shutil
import zlib

import numpy as np
import pytest
import segyio

from jaxinv.cli._impedance_job import Job
from jaxinv.io._segy_output import PartialVolume
from tests.oracles import seismic

TRACES, SAMPLES = 10, 120
FAST = ("--ricker", 25, "--noise", 0.02, "--chunk", 4)


def write(path, traces, *, interval=4000, endian="big"):
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.endian = 1, len(traces), endian
    spec.samples = 4 * np.arange(traces.shape[1])
    with segyio.create(path, spec) as file:
        file.bin.update(hdt=interval, dto=0)
        for index, trace in enumerate(traces):
            file.header[index] = {segyio.su.cdp: 100 + index, segyio.su.dt: interval}
            file.trace[index] = trace.astype(np.float32)
    return path


def read(path, **options):
    with segyio.open(path, ignore_geometry=True, **options) as file:
        return file.trace.raw[:], [dict(header) for header in file.header], file.text[0]


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    return np.stack([seismic.rough_log(rng, SAMPLES) for _ in range(TRACES)])


@pytest.fixture
def data(truth):
    return np.stack([seismic.trace(log, multiples=False) for log in truth])


@pytest.fixture
def line(tmp_path, data):
    return write(tmp_path / "line.sgy", data)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.sgy"


@pytest.fixture
def interrupted(jaxinv, line, out, monkeypatch):
    """The folder of a run that stopped after two of its three chunks."""
    compute = Job.compute

    def stop_at_the_third(job, span, *rest):
        if span.start == 8:
            raise KeyboardInterrupt
        return compute(job, span, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "compute", stop_at_the_third)
        assert jaxinv("impedance", line, "-o", out, *FAST).exit_code != 0
    assert not out.exists()
    return out.with_name("out.sgy.partial")


@pytest.mark.parametrize("endian", ["big", "little"])
def test_a_prior_volume_gives_absolute_impedance(jaxinv, tmp_path, out, data, truth, endian):
    line = write(tmp_path / "line.sgy", data, endian=endian)
    prior = write(tmp_path / "prior.sgy", seismic.smoothed(truth))
    assert jaxinv("impedance", line, "-o", out, "--prior", prior, *FAST).exit_code == 0
    values, *headers = read(out, endian=endian)
    assert seismic.error(values, truth) < 0.5 * seismic.error(seismic.smoothed(truth), truth)
    assert headers == list(read(line, endian=endian)[1:])
    assert {path.name for path in tmp_path.iterdir()} == {"line.sgy", "prior.sgy", "out.sgy"}


def test_relative_impedance_dead_traces_and_a_plot(jaxinv, tmp_path, out, data, truth):
    data[2] = 0
    line = write(tmp_path / "line.sgy", data)
    with segyio.open(line, "r+", ignore_geometry=True) as file:
        file.header[7] = {segyio.su.trid: 2}
    run = jaxinv("impedance", line, "-o", out, "--plot", tmp_path / "section.png", *FAST)
    assert "relative impedance" in run.output
    assert "8 traces inverted" in run.output
    assert "2 dead traces" in run.output
    values = read(out)[0]
    np.testing.assert_array_equal(values[[2, 7]], read(line)[0][[2, 7]])
    assert np.corrcoef(values[0], truth[0] / seismic.smoothed(truth[0]))[0, 1] > 0.7
    assert (tmp_path / "section.png").read_bytes().startswith(b"\x89PNG")


def test_a_window_keeps_the_time_axis(jaxinv, tmp_path, out, data):
    line = write(tmp_path / "long.sgy", np.pad(data, ((0, 0), (25, 5)), constant_values=0.3))
    jaxinv("impedance", line, "-o", out, "--window", 0.1, 0.576, *FAST)
    jaxinv("impedance", write(tmp_path / "cut.sgy", data), "-o", tmp_path / "expected.sgy", *FAST)
    expected = np.pad(read(tmp_path / "expected.sgy")[0], ((0, 0), (25, 5)))
    np.testing.assert_array_equal(read(out)[0], expected)


def test_a_well_gives_the_prior(jaxinv, tmp_path, line, out, truth):
    speed = np.repeat(truth[0] / 2300, 20)
    depth = 1000 + np.cumsum(speed * 0.004 / 20 / 2)
    rows = "".join(f"{z:.4f} {1e6 / v:.4f} 2300\n" for z, v in zip(depth, speed, strict=True))
    head = (
        "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -999.25 :\n~C\nDEPT.M :\nDT.US/M :\nRHOB.KG/M3 :\n"
    )
    (tmp_path / "well.las").write_text(f"{head}~A\n{rows}")
    words = ("impedance", line, "-o", out, "--well", tmp_path / "well.las", *FAST)
    assert "give --well-time" in jaxinv(*words).output
    assert "misses the window" in jaxinv(*words, "--well-time", 5).output
    assert jaxinv(*words, "--well-time", 0).exit_code == 0
    values = read(out)[0][0]
    assert seismic.error(values, truth[0]) < 0.6 * seismic.error(
        seismic.smoothed(truth[0]), truth[0]
    )


def test_the_interval_is_never_guessed(jaxinv, tmp_path, out, data):
    line = write(tmp_path / "line.sgy", data, interval=0)
    assert "--dt" in jaxinv("impedance", line, "-o", out, *FAST).output
    assert not out.exists()
    assert jaxinv("impedance", line, "-o", out, "--dt", 0.004, *FAST).exit_code == 0
    assert read(out)[1][0][segyio.su.dt] == 4000


def test_resuming_redoes_only_missing_and_damaged_chunks(jaxinv, line, out, interrupted):
    damaged = interrupted / "00000001.chunk"
    damaged.write_bytes(damaged.read_bytes()[:-1])
    moved = shutil.copy(line, line.with_name("moved.sgy"))
    assert "Resuming: 4 of 10" in jaxinv("impedance", moved, "-o", out, *FAST).output
    assert not interrupted.exists()
    jaxinv("impedance", line, "-o", out.with_name("whole.sgy"), *FAST)
    assert out.read_bytes() == out.with_name("whole.sgy").read_bytes()


def test_another_run_is_refused_until_restarted(jaxinv, line, out, interrupted, data):
    words = ("impedance", line, "-o", out, *FAST)
    assert "unfinished run with --weight 1.0" in jaxinv(*words, "--weight", 2).output
    write(line, data[::-1])
    assert "another input file" in jaxinv(*words).output
    record = interrupted / "progress.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 2}))
    assert "version 2" in jaxinv(*words).output
    record.write_text("{")
    assert "damaged" in jaxinv(*words).output
    assert len(list(interrupted.glob("*.chunk"))) == 2
    (interrupted / "notes.txt").write_text("mine")
    assert jaxinv(*words, "--restart").exit_code == 0
    assert [path.name for path in interrupted.iterdir()] == ["notes.txt"]


def test_version_1_of_the_stored_format_can_be_finished(out):
    """Written out from the manual. Later releases must keep this passing."""
    folder = out.with_name("out.sgy.partial")
    folder.mkdir()
    (folder / "progress.json").write_text(
        '{"format": "jaxinv partial SEG-Y", "version": 1, "jaxinv": "0.1.0", "traces": 3,'
        ' "chunk": 2, "fingerprint": {"weight": 1.0}, "estimates": {"noise": 2.0}}'
    )
    head = f'{{"index": 0, "crc32": {zlib.crc32(b"first")}, "counts": {{"OK": 2}}}}\n'
    (folder / "00000000.chunk").write_bytes(head.encode() + b"first")
    volume = PartialVolume.resume(out, {"weight": 1.0})
    assert (volume.remaining(), volume.span(1), volume.estimates) == (
        [1],
        range(2, 3),
        {"noise": 2},
    )
    volume.write(1, b"second", {"OK": 1})
    assert volume.finish(b"header") == {"OK": 3}
    assert out.read_bytes() == b"headerfirstsecond"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--window", 3, 4), "run from 0 to 0.476 s"),
        (("--window", 0.3, 0.1), "later end"),
        (("--window", 0, "nan"), "finite"),
        (("--ricker", 25, "--phase", 90), "only one"),
        (("--well-trace", 1), "need --well"),
        (("--free-surface", "--window", 0.1, 0.4), "start at 0 s"),
        (("--ricker", 200), "Nyquist"),
    ],
)
def test_bad_options_give_one_line(jaxinv, line, out, words, cause):
    run = jaxinv("impedance", line, "-o", out, *words)
    assert run.exit_code != 0
    assert cause in run.output
    assert run.output.count("\n") == 1
    assert list(out.parent.iterdir()) == [line]


def test_bad_files_are_refused(jaxinv, tmp_path, line, out, data):
    def refusal(path, *words):
        return jaxinv("impedance", path, "-o", out, *words).output

    assert "is an input" in jaxinv("impedance", line, "-o", line).output
    assert "only dead" in refusal(write(tmp_path / "a.sgy", 0 * data))
    assert "--contrast" in refusal(write(tmp_path / "a.sgy", 1e4 * data), *FAST)
    assert "1 or 10 traces" in refusal(line, "--prior", write(tmp_path / "a.sgy", 9 + data[:3]))
    assert "119 samples" in refusal(line, "--prior", write(tmp_path / "a.sgy", 9 + data[:, 1:]))
    assert "positive" in refusal(line, "--prior", write(tmp_path / "a.sgy", data), *FAST)
    assert not out.exists()


def test_torosa_field_trace(jaxinv, data_dir, out):
    las = data_dir / "las" / "Torosa1_calibrated.LAS"
    words = ("-o", out, "--well", las, "--window", 2.46, 2.976)
    assert (
        "tied to the well" in jaxinv("impedance", data_dir / "segy" / "Torosa1.sgy", *words).output
    )
    time, impedance = np.loadtxt(las.read_text().split("~A")[1].splitlines()[1:], usecols=(2, 7)).T
    logs = [np.log(impedance[time // 4 == sample]).mean() for sample in range(615, 745)]
    assert seismic.error(read(out)[0][0, 615:745], np.exp(logs)) < 0.065


@pytest.mark.slow
def test_coupled_chunks_have_no_seams(jaxinv, data_dir, tmp_path):
    line, sections = data_dir / "segy" / "penobscot_xl1155.sgy", []
    for chunk in (50, 601):
        out = tmp_path / f"{chunk}.sgy"
        jaxinv("impedance", line, "-o", out, "--window", 2, 2.6, "--lateral", 3, "--chunk", chunk)
        sections.append(np.log(read(out)[0][:, 500:651]))
    assert np.std(sections[0] - sections[1]) < 0.05 * np.std(sections[1])
