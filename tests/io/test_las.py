import lasio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv.io import FileWarning, read_las

CURVES = ["DEPT.M : depth", "DT.US/M : sonic", "RHOB.K/M3 : density"]
ROWS = "100.0 500 2000\n100.5 400 2200\n101.0 250 2500\n"
NAN = np.nan


def text(curves=CURVES, rows=ROWS, version="VERS. 2.0 :\nWRAP. NO :", well="NULL. -999.25 :"):
    return "\n".join(["~Version", version, "~Well", well, "~Curve", *curves, "~A", rows])


@pytest.fixture
def read(saved):
    return lambda content, **options: read_las(saved("well.las", content), **options)


def assert_clean(log):
    assert_allclose(log.depth, [100, 100.5, 101])
    assert_allclose(log.vp, [2000, 2500, 4000])
    assert_allclose(log.density, [2000, 2200, 2500])


VERSION_3 = """~Version\nVERS. 3.0 :\nDLM. COMMA :\n~Core_Definition\nTOP.M :\n~Core_Data[1]\n5
~Log_Definition\nDEPT.M : {F}\nROCK. : {S}\nDT.US/M : {F}\nRHOB.K/M3 : {F}
~Log_Data | Log_Definition
100,"sand, fine",500,2000\n100.5,,400,2200\n101,lost interval,250,2500\n~Tops_Data\n1,2\n"""
MICRO = text(["DEPT.m :", "DT.µs/m : durée", "RHOB.kg/m³ :"])
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
WRAP = "VERS. 2.0 :\nWRAP. YES :"
SAME = {
    "clean": text(),
    "version 3": VERSION_3,
    "wrapped": text(version=WRAP, rows="100\n500\n2000\n100.5\n400 2200\n101\n250 2500\n"),
    "wrapped unsaid": text(rows="100\n500 2000\n100.5\n400 2200\n101\n250 2500\n"),
    "unwrapped though said": text(version=WRAP),
    **{code: MICRO.encode(code) for code in ENCODINGS},
    "stray byte in utf-8": b"\xef\xbb\xbf# \xe9\n" + MICRO.encode(),
    "carriage returns": text().replace("\n", "\r") + "\x1a",
    "descending": text(rows="\n".join(ROWS.splitlines()[::-1])),
    "repeated row": text(rows=ROWS + "101.0 250 2500\n"),
    "row without depth": text(rows=ROWS + "-999.25 300 2400\n"),
    "decimal commas": text(rows=ROWS.replace(".", ",")),
    "undeclared commas": text(rows=ROWS.replace(" ", ", ")),
    "comments and titles": text(rows="DEPT DT RHOB\n# run 1\n\n" + ROWS),
    "run-on numbers": text([*CURVES, "SP.MV :"], ROWS.replace("\n", "-999.25\n")),
    "small letters": text().lower(),
    "space before unit": text(["DEPT. M :", "DT. US/M :", "RHOB.K/M3:density: bulk"]),
    "unit only in STRT": text(["DEPT. :", *CURVES[1:]], well="STRT.M 100 :"),
    "suffixes": text(["MD.M :", "DTC_EDIT.US/M :", "RHOB1.K/M3 :"]),
    "empty first choice": text(
        ["DEPT.M :", "DTCO.US/M :", "RHOB.K/M3 :", "DT.US/M :"], ROWS.replace("\n", " -999.25\n")
    ),
    "lookalike curves": text(
        ["DEPT.M :", "BATC.US/M :", "ZDEN.K/M3 :", "DT_MA.US/M :", "RHO.K/M3 : grain density"],
        ROWS.replace("\n", " 180 2650\n"),
    ),
}


@pytest.mark.parametrize("kind", SAME)
def test_ordinary_files_read_as_the_clean_one(read, kind):
    assert_clean(read(SAME[kind]))


@pytest.mark.parametrize(
    ("units", "row"),
    [
        (("FT", "USEC/FT", "G/CC"), "1000 100 2.4"),
        (("F", "US/F", "G/C3"), "1000 100 2.4"),
        (("feet", "uspf", "gm/cm^3"), "1000 100 2.4"),
        ((".1IN", "FT/S", "g.cm-3"), "120000 10000 2.4"),
        (("metres", "km/s", "lb/ft3"), "304.8 3.048 149.8271"),
    ],
)
def test_units_become_si(read, units, row):
    curves = [f"{name} .{unit} :" for name, unit in zip(("DEPT", "DT", "RHOB"), units, strict=True)]
    log = read(text(curves, row))
    assert_allclose([log.depth, log.vp, log.density], [[304.8], [3048], [2400]], rtol=1e-6)


def test_nulls_and_impossible_values_become_counted_gaps(read):
    sonic = ["-999.25", "NULL", "-9999", "999.25", "0", "20", "inf", "777", "500"]
    rows = "".join(f"{index**2} {value} 2000\n" for index, value in enumerate(sonic))
    log = read(text(rows=rows), null=777)
    assert_array_equal(log.depth, np.arange(9) ** 2)
    assert_allclose(log.vp, [NAN] * 8 + [2000])
    assert log.rejected == {"depth": 0, "vp": 5, "density": 0}
    assert log.summary() == "depth from DEPT, vp from DT (5 values became gaps), density from RHOB"


def test_shear_too_fast_for_a_solid_is_a_gap(read):
    log = read(text([*CURVES, "DTS.US/M :"], "1 500 2000 1000\n2 500 2000 510\n"))
    assert_allclose(log.vs, [1000, NAN])
    assert log.rejected["vs"] == 1


TWINS = text([*CURVES, "DT.US/M :"], ROWS.replace("\n", " 300\n"))
SETTLED = {
    "unknown unit": (text().replace("US/M", "TICKS"), "TICKS.*--units", {"units": {"dt": "us/m"}}),
    "no unit": (text().replace("K/M3", ""), "no unit", {"units": {"RHOB": "kg/m3"}}),
    "wrong unit": (text().replace("K/M3", "G/CC"), "impossible", {"units": {"RHOB": "kg/m3"}}),
    "two depth units": (text(well="STRT.FT 100 :"), "STRT is in FT", {"units": {"DEPT": "m"}}),
    "shared name": (TWINS, "DT:1 or DT:2 with sonic=", {"sonic": "DT:1"}),
    "unusual names": (
        text(["Z.M :", "P.US/M :", "D.K/M3 :"]),
        "among Z, P, D.*--density",
        {"sonic": "p", "density": "D"},
    ),
}


@pytest.mark.parametrize("kind", SETTLED)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, kind):
    content, message, options = SETTLED[kind]
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(rows="1 500\n2 400 2200 7\n"), "line 11 has 2 values for the 3 curves"),
        (text(rows=ROWS + "102 3"), "truncated"),
        (text(rows="".join(f"{z} 500 2000.50\n" for z in range(7))[:-5]), "truncated within"),
        (text(version=WRAP, rows="1\n500\n2\n400 2200\n"), "line 14 should hold a depth alone"),
        (text(rows="1 5O0 2000\n"), "line 11 has '5O0'"),
        (text(rows=""), "~ASCII is missing or empty"),
        (text() + text(), "second log"),
        ("depth,dt\n1,2\n", "not a whole LAS file"),
        (b"", "empty"),
        (b"\x1f\x8b\x08", "compressed"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value[:20] if "~V" not in str(value) and isinstance(value, str) else "",
)
def test_damage_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"well.las: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("name", "lost", "kept"), [("RHOB", "density", "vp"), ("DT", "vp", "density")]
)
def test_a_log_without_one_curve_opens_and_says_so(read, name, lost, kept):
    with pytest.warns(FileWarning, match=f"{lost} is all gaps.*such a unit: XX") as caught:
        log = read(text().replace(name, "XX"))
    assert caught[0].filename == __file__
    assert np.isnan(getattr(log, lost)).all()
    assert list(log.curves) == ["depth", kept]


def test_disordered_depths_are_sorted_with_a_warning(read):
    with pytest.warns(FileWarning) as caught:
        log = read(text(rows="101 250 2500\n100 500 1900\n100.5 400 2200\n100 500 2100\n"))
    assert_clean(log)
    assert ["sorted" in str(caught[0].message), "averaged" in str(caught[1].message)] == [True] * 2


@pytest.mark.parametrize(
    ("curve", "times", "expected"),
    [
        ("TWT.S :", (1, 1.1), [1, 1.1]),
        ("OWT.MS :", (500, 550), [1, 1.1]),
        ("TIME.MS :", (1000, 1100), [1, 1.1]),  # agrees with the sonic
        ("TIME.S :", (0, 20), None),  # the tool's clock
        ("TIME.HHMMSS :", (101500, 101520), None),
    ],
)
def test_time_is_two_way_seconds(read, curve, times, expected):
    log = read(text([*CURVES, curve], "0 500 2000 {}\n100 500 2000 {}\n".format(*times)))
    assert log.time is None if expected is None else np.allclose(log.time, expected)


def test_a_chosen_time_that_looks_one_way_warns(read):
    with pytest.warns(FileWarning, match="0.5 times"):
        read(text([*CURVES, "T.MS :"], "0 500 2000 0\n100 500 2000 50\n"), time="T")


@pytest.mark.parametrize(
    ("name", "curves", "slowness"),
    [
        ("alma-3.las", {"vp": "DT4P", "vs": "DT2", "density": "RHOB"}, 1e6),
        ("F03-02.las", {"vp": "DT", "density": "RHOB"}, 304800),
        ("Torosa1Decim.LAS", {"vp": "BATC", "vs": "DTS", "density": "RHOZ"}, 304800),
    ],
)
def test_real_logs_agree_with_lasio(data_dir, name, curves, slowness):
    log, peer = read_las(data_dir / "las" / name), lasio.read(data_dir / "las" / name)
    order = np.argsort(peer.index)
    sonic = peer[curves["vp"]][order]
    assert log.curves == {"depth": "DEPT", **curves}
    assert_array_equal(log.depth, peer.index[order])
    assert_allclose(log.vp, slowness / np.where(sonic > 0, sonic, NAN))
    assert log.rejected["vp"] == np.sum(sonic <= 0)
    assert 2000 < np.nanmedian(log.density) < 2700


def test_real_time_depth_curve(data_dir):
    log = read_las(data_dir / "las/Torosa1_calibrated.LAS", sonic="VEL_CS")
    assert_allclose([log.time[1], log.vp[0], log.density[0]], [2e-4, 1524, 1000])


def test_real_format_samples(data_dir):
    for path in (data_dir / "las-format").glob("*.las"):
        if "utf" in path.name:
            with pytest.warns(FileWarning, match="no density curve"):
                read_las(path)
        log = read_las(path, density="ºᶟᵌᴬń" if "utf" in path.name else None)
        if "wrapped" in path.name:
            assert_allclose(log.density, [2712.646, 2692.7075])
        else:
            assert_allclose([log.vp, log.density], [[1e6 / 123.45] * 3, [2550] * 3])
