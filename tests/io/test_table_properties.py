"""However a table is saved, it is read as it was meant or refused."""

import csv
import io
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxinv.io import FileWarning, read_soundings

READINGS = st.lists(
    st.tuples(st.integers(2, 3000), st.integers(1, 9), st.integers(1000, 10**8)),
    min_size=1,
    max_size=6,
)
TITLES = st.tuples(
    st.sampled_from(["AB/2", "ab2", "AB/2 (m)", " AB / 2 [m]", "AB_2_m"]),
    st.sampled_from(["MN/2", "mn2", "MN/2 (m)"]),
    st.sampled_from(["rho_a", "App. Res. (Ohm m)", "Résistivité", "APPARENT RESISTIVITY"]),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "site.csv"


@pytest.mark.filterwarnings("ignore:.*spacings start again")  # they are in random order
@settings(max_examples=150)
@given(
    readings=READINGS,
    titles=TITLES,
    order=st.permutations(range(3)),
    decimals=st.integers(0, 4),
    mark=st.sampled_from(".,"),
    grouping=st.sampled_from(["", "other", "\xa0", "'"]),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    caption=st.text('xyz é,;."12', max_size=12),
    margin=st.integers(0, 2),
)
def test_any_way_of_saving(
    path, readings, titles, order, decimals, mark, grouping, delimiter, quoting, ending, encoding,
    caption, margin,
):  # fmt: skip
    values = [
        (ab2, mn2 / 10 if decimals else 1, round(rho / 1e3, decimals)) for ab2, mn2, rho in readings
    ]
    grouping = {".": ",", ",": "."}[mark] if grouping == "other" else grouping

    assume((delimiter, grouping) != (",", "."))  # between commas, 1.234 is taken as a decimal

    def spelled(value):
        text = f"{value:_.{decimals if value % 1 else 0}f}"
        return text.replace(".", mark).replace("_", grouping)

    rows = [titles, *([spelled(value) for value in row] for row in values)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([[caption], *([""] * margin + [row[at] for at in order] for row in rows)])
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        (sounding,) = read_soundings(path)
    except ValueError as error:
        if "--decimal" not in str(error):
            raise
        (sounding,) = read_soundings(path, decimal=mark)
    np.testing.assert_allclose(
        np.transpose([sounding.ab2, sounding.mn2, sounding.apparent]), values
    )


PIECES = [
    *',;\t\n"#-. ',
    "\n",
    "AB/2",
    "MN",
    "a",
    "rho",
    "V",
    "I",
    "K",
    "n",
    "Site",
    "(m)",
    "1e999",
    "7",
]


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 70), st.integers(0, 4), st.sampled_from(PIECES)), max_size=5)
)
def test_a_mangled_table_is_refused_or_gives_physical_readings(path, edits):
    text = "Site,AB/2,MN/2,rho\nX,1.5,0.5,120\nX,6,2,98\nY,3,1,7.25\nY,30,10,44\n"
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path.write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FileWarning)
        try:
            soundings = read_soundings(path)
        except ValueError as error:
            message = str(error)
            soundings = []
    if not soundings:
        assert "line" in message or "(--" in message
    assert len({sounding.name for sounding in soundings}) == len(soundings)
    for sounding in soundings:
        assert np.all((sounding.mn2 > 0) & (sounding.mn2 < sounding.ab2) & (sounding.apparent > 0))
        assert np.isfinite([sounding.ab2, sounding.apparent]).all()
