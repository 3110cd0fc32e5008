import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv.io import FileWarning, _table, read_soundings

AB2, MN2, RHO = np.array([[1.5, 6, 30], [0.5, 2, 10], [1250.5, 98, 7.25]])
FACTOR = 2 * np.pi * AB2 / 1.5  # these are Wenner spacings
BODY = "1.5,0.5,1250.5\n6,2,98\n30,10,7.25\n"
CLEAN = "AB/2,MN/2,rho\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True)), ""])


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(list(row))
    book.save(data := io.BytesIO())
    return data.getvalue()


CELLS = [("AB/2", "MN/2", "rho"), *np.transpose([AB2, MN2, RHO]).tolist()]


@pytest.fixture
def read(saved):
    return lambda content, **options: read_soundings(saved("site.csv", content), **options)


def assert_clean(sounding, scale=1):
    assert_allclose([sounding.ab2, sounding.mn2, sounding.apparent], [AB2, MN2, scale * RHO])


SAME = {
    "clean": CLEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1250", "1.250"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "aligned": "# AB/2 (m)  MN/2 (m)  App. Res. (ohm m)\n" + BODY.replace(",", "   "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "titles and notes": 'Survey "North, 2024\nLat,16.4,Lon,97.6\n,,\n'
    + CLEAN
    + "\nTotal,,1355\nend",
    "rows of bare delimiters": CLEAN + ",,,,,,,,,\n" * 250_000,
    "remark between rows": CLEAN.replace("\n6", "\nrain started\n# 4,1,77\n6"),
    "header on each page": CLEAN.replace("\n30", "\nAB/2,MN/2,rho\n30"),
    "units in their own row": table("AB/2,MN/2,rho\ncm,(m),Ω·m", 100 * AB2, MN2, RHO),
    "units twice": "AB/2 (m),MN/2 (m),rho\nm,m,ohm-m\n" + BODY,
    "title over two lines": '"AB/2\n(m)",MN/2,"Apparent\nresistivity"\n' + BODY,
    "ditto marks": table("AB/2,MN/2,rho,note", AB2, MN2, RHO, ["dry", '"', '"']),
    "spellings": table("Résistivité apparente (ohm.m),mn_2,Half AB [m]", RHO, MN2, AB2),
    "whole spacings": table("AB,MN,ρa", 2 * AB2, 2 * MN2, RHO),
    "feet": table("AB/2 (ft),MN/2,rho (ohm-ft)", *np.array([AB2, MN2, RHO]) / 0.3048),
    "wenner": table("a (m),rhoa", AB2 / 1.5, RHO),
    "wenner by caption": table("Wenner array\nSpacing,rhoa", AB2 / 1.5, RHO),
    "v and i": table("AB/2,MN/2,V (mV),I (A)", AB2, MN2, 200 * RHO / FACTOR, [0.2] * 3),
    "resistance": table("a,K,R", AB2 / 1.5, FACTOR, RHO / FACTOR),
    "unsaved formulas": table("a,V/I,rho", AB2 / 1.5, RHO / FACTOR, ["", 98, ""]),
    "other columns": table(
        "Station,AB/2,MN/2,rho,Error (%),rho_calc", [1, 2, 3], AB2, MN2, *[RHO] * 3
    ),
    "workbook": workbook(Notes=[("by the river",)], Data=[("Survey",), (), *CELLS]),
    "numbers as text": workbook(Data=[line.split(";") for line in EUROPEAN.splitlines()]),
}


@pytest.mark.parametrize("kind", SAME)
def test_ordinary_files_read_as_the_clean_one(read, kind):
    (sounding,) = read(SAME[kind])
    assert sounding.name == "site"
    assert_clean(sounding)


DOUBLED = table("AB/2,MN/2,rho", AB2, MN2, 2 * RHO)
LONG = [np.tile(AB2, 2), np.tile(MN2, 2), np.append(RHO, 2 * RHO)]
SEVERAL = {
    "wide": (table("AB/2,MN/2,SE1,SE2", AB2, MN2, RHO, 2 * RHO), ["SE1", "SE2"]),
    "wide by letter": (table("AB/2,MN/2,A,B", AB2, MN2, RHO, 2 * RHO), ["A", "B"]),
    "wide by compass": (table("AB/2,MN/2,N,S", AB2, MN2, RHO, 2 * RHO), ["N", "S"]),
    "wide, named like titles": (table("L/2,MN/2,SP1,L2", AB2, MN2, RHO, 2 * RHO), ["SP1", "L2"]),
    "wide under one title": (
        table("AB/2,MN/2,Resistivity (ohm m),\n,,North,South", AB2, MN2, RHO, 2 * RHO),
        ["North", "South"],
    ),
    "long": (table("Site,AB/2,MN/2,rho", "AAABBB", *LONG) + "Total,75,25,4067\n", ["A", "B"]),
    "long, named once": (table("VES,AB/2,MN/2,rho", [1, "", "", 2, "", ""], *LONG), ["1", "2"]),
    "long, two names": (table("Site,VES,AB/2,MN/2,rho", "XXXXXX", "111222", *LONG), ["1", "2"]),
    "stacked": (f"North\n{CLEAN}\nSouth\n{DOUBLED}", ["North", "South"]),
    "stacked without names": (CLEAN + DOUBLED.replace("AB/2,MN/2,rho", ""), ["site 1", "site 2"]),
    "side by side": (
        table(
            "North,,,,South\nAB/2,MN/2,rho,,AB/2,MN/2,rho",
            AB2,
            MN2,
            RHO,
            [""] * 3,
            AB2,
            MN2,
            2 * RHO,
        ),
        ["North", "South"],
    ),
    "sheets": (
        workbook(North=CELLS, South=[line.split(",") for line in DOUBLED.splitlines()]),
        ["North", "South"],
    ),
}


@pytest.mark.parametrize("kind", SEVERAL)
def test_several_soundings(read, kind):
    content, names = SEVERAL[kind]
    first, second = read(content)
    assert [first.name, second.name] == names
    assert_clean(first)
    assert_clean(second, 2)


def test_soundings_of_different_lengths(read):
    first, second = read("AB/2,MN/2,S1,S2\n2,1,10,-\n4,1,20,25\n8,1,30\n")
    assert (first.apparent.tolist(), second.ab2.tolist()) == ([10, 20, 30], [4])


def test_mn_written_only_where_it_changes(read):
    (sounding,) = read("AB/2,MN,rho\n2,1,9\n4,,9\n8,,9\n8,4,9\n16,,9\n")
    assert_array_equal(sounding.mn2, [0.5, 0.5, 0.5, 2, 2])


SETTLED = {
    "no readings were found": (BODY, {"columns": "AB/2,MN/2,rho"}),
    "no column gives MN": (table("AB/2,rho", AB2, RHO), {"array": "wenner"}),
    "AB/2 or the Wenner spacing": (table("Spacing,rho", AB2 / 1.5, RHO), {"array": "wenner"}),
    "if a is AB/2": (table("a,MN/2,rho", AB2, MN2, RHO), {"array": "schlumberger"}),
    "resistance or a resistivity": (
        CLEAN.replace("rho", "R"),
        {"columns": ["AB/2", "MN/2", "rho"]},
    ),
    "unknown unit": (CLEAN.replace("AB/2", "AB/2 (yd)"), {"columns": "AB/2,MN/2,rho"}),
    "times the geometric factor": (
        table("AB/2,MN,K,rho", AB2, MN2, FACTOR, RHO),
        {"columns": "AB/2,MN/2,-,rho"},
    ),
    "only one of": (
        table("a,V (mV),I", AB2 / 1.5, RHO / FACTOR, [1] * 3),
        {"columns": "a,V (mV),I (mA)"},
    ),
}


@pytest.mark.parametrize("message", SETTLED)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, message):
    content, options = SETTLED[message]
    with pytest.raises(ValueError, match=f"site.csv: .*{message}.*--{next(iter(options))}"):
        read(content)
    assert_clean(*read(content, **options))


@pytest.mark.parametrize(
    ("content", "thousands", "decimal"),
    [
        ("a;rho\n1;1.250\n2;980\n", ",", "."),
        ('a,rho\n1,"1,250"\n2,980\n', ".", ","),
        (workbook(Data=[("a", "rho"), (1, "1,250"), (2, 980)]), ".", ","),
        ("a\trho\n1\t1.250\n2\t980\n", ",", "."),
    ],
    ids=["semicolons", "commas", "workbook", "tabs"],
)
def test_a_mark_before_three_digits_is_not_guessed(read, content, thousands, decimal):
    with pytest.raises(ValueError, match=r"line 2.*250.*--decimal"):
        read(content)
    assert read(content, decimal=thousands)[0].apparent[0] == 1250
    assert read(content, decimal=decimal)[0].apparent[0] == 1.25


@pytest.mark.parametrize("cell", ["-5", "0", "1O0", "#DIV/0!", "inf"])
def test_an_invalid_reading_is_refused_or_skipped(read, cell):
    content = CLEAN + f"40,10,{cell}\n"
    with pytest.raises(ValueError, match=r"line 5.*--skip-invalid"):
        read(content)
    with pytest.warns(FileWarning, match="line 5"):
        assert_clean(*read(content, skip_invalid=True))


DAMAGED = {
    "line 2 has 5 cells under 3": CLEAN.replace("1.5,0.5", "1,5,0,5"),
    "line 3 has 3 cells under 4": "AB/2,MN/2,S1,S2\n2,1,5,6\n4,7,8\n8,1,5,6\n",
    "line 3 has a reading, but '#REF!'": CLEAN.replace("\n6", "\n#REF!"),
    "line 2 has a reading, but 'about 1'": "Site,a,rho\nX,about 1,5\nX,2,6\n",
    "line 2 has a reading, but '1 m'": "a,rho\n1 m,5 ohm m\n",
    "'MN/2' must be a positive number, but is '' at line 3": CLEAN.replace(",2,", ",,"),
    "less than AB/2, but is not at line 2, 3, 4": "MN/2,AB/2,rho\n" + BODY,
    "a second unit, 'ft'": "a (m),rho\nft,ohm m\n1,5\n",
    "dipole": "a,n,rho\n5,1,10\n5,2,12\n",
    "no apparent resistivity": "AB/2,MN/2,V1,Depth\n2,1,3,4\n",
    "sheet 'Data', line 5.*2024": workbook(Data=[*CELLS, (datetime.date(2024, 5, 1), 1, 9)]),
    "not a readable xlsx": workbook(Data=CELLS)[:-100],
    "save it as xlsx": b"\xd0\xcf\x11\xe0 an old workbook",
    "exceeds the limit": CLEAN + "1," * 3000,
}


@pytest.mark.parametrize("message", DAMAGED)
def test_damage_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(DAMAGED[message])


DOUBTFUL = {
    "no reading is taken from line 5": CLEAN + "40,10,\n",
    "Foo are taken as apparent": CLEAN.replace("rho", "Foo"),
    "taken as ohm m": CLEAN.replace("AB/2", "AB/2 (ft)"),
    "start again at line 5": CLEAN + BODY,
    "'S2' has no readings": "AB/2,MN/2,S1,S2\n" + BODY,
    "'Other' holds numbers": workbook(Data=CELLS, Other=[(1, 2, 3)] * 5),
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_doubts_are_told(read, message):
    with pytest.warns(FileWarning, match=message):
        assert len(read(DOUBTFUL[message])) == 1


def test_a_legacy_code_page(read):
    content = CLEAN.replace("rho", "ВЭЗ 1").encode("cp1251")
    with pytest.warns(FileWarning, match="--encoding"):
        assert_clean(*read(content))
    assert read(content, encoding="cp1251")[0].name == "ВЭЗ 1"


def test_too_many_rows_are_refused(read):
    with pytest.raises(ValueError, match="200,000 rows"):
        read(CLEAN + "6,2,98\n" * 200_001)


def test_choosing_a_sheet(read):
    content = workbook(Good=CELLS, Bad=[*CELLS, (1, 2, 3)])
    assert_clean(*read(content, sheet="Good"))
    with pytest.raises(ValueError, match="the sheets are Sheet, Good, Bad"):
        read(content, sheet="good one")


def test_a_workbook_that_unpacks_beyond_the_limit(read, monkeypatch):
    monkeypatch.setattr(_table, "MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 * 10**6))
    with pytest.raises(ValueError, match="limit of 1 MB"):
        read(data.getvalue())


def test_real_tables(data_dir):
    folder = data_dir / "soundings"
    for path in [*folder.glob("Maw*"), *folder.glob("Aung*")]:
        (sounding,) = read_soundings(path)
        plain = np.loadtxt(path, delimiter=",", skiprows=1).T
        assert sounding.name == path.stem
        assert_array_equal([sounding.ab2, sounding.mn2, sounding.apparent], plain[[0, 1, -1]])
        if len(plain) == 7:  # the crew's own arithmetic checks ours
            (computed,) = read_soundings(path, columns="AB/2,MN/2,K,V (mV),I (mA),-,-")
            assert np.median(abs(computed.apparent / sounding.apparent - 1)) < 1e-3
    plain = np.loadtxt(folder / "ves_gbalo.csv", delimiter=",", skiprows=1, encoding="utf-8").T
    for name in ("ves_gbalo.csv", "ves_gbalo.xlsx"):
        soundings = read_soundings(folder / name)
        assert [sounding.name for sounding in soundings] == ["SE1", "SE2", "SE3", "SE4"]
        assert_array_equal([sounding.apparent for sounding in soundings], plain[2:])
