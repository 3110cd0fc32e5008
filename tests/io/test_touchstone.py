import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skrf import network
from skrf.io.touchstone import Touchstone

from jaxinv.io import FileWarning, read_touchstone

S = np.array([[[0.1, 0.2j], [-0.5, -0.25j]], [[0.5j, 0.4], [0.8, -0.1]]])
OPTIONS = "# GHz S RI R 50\n"
FIRST, SECOND = "1 0.1 0 -0.5 0 0 0.2 0 -0.25\n", "2 0 0.5 0.8 0 0.4 0 -0.1 0\n"
CLEAN = OPTIONS + FIRST + SECOND
VERSION_2 = "[Version] 2.0\n" + OPTIONS + "[Number of Ports] 2\n"


def lines(matrices, frequencies=(1, 2), pair=lambda x: (x.real, x.imag)):
    return "".join(
        " ".join(map(str, [frequency, *(part for x in matrix.T.ravel() for part in pair(x))]))
        + "\n"
        for frequency, matrix in zip(frequencies, matrices, strict=True)
    )


@pytest.fixture
def read(saved):
    return lambda text, name="net.s2p", **options: read_touchstone(saved(name, text), **options)


SAME = {
    "clean": CLEAN,
    "defaults": "#\n" + lines(S, pair=lambda x: (abs(x), np.angle(x, deg=True))),
    "decibels": "# khz db\n"
    + lines(S, (1e6, 2e6), lambda x: (20 * np.log10(abs(x)), np.angle(x, 1))),
    "options in any order": "# R 50 RI Hz S ! comment\n" + lines(S, (1e9, 2e9)),
    "utf-16": ("! 25 °C\n" + CLEAN).replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(".", ","),
    "separating commas": OPTIONS + (FIRST + SECOND).replace(" ", ","),
    "descending": OPTIONS + SECOND + FIRST,
    "shared segment ends": CLEAN + SECOND,
    "wrapped": CLEAN.replace(" 0 0.2", "\n0 0.2"),
    "noise data": CLEAN + "2 0.7 0.64 69 0.38\n3 2.7 0.46 -33 0.4\n",
    "comments like data": "! Gamma ray lab\n! Port impedance is nominal\n! Port[7] = x\n" + CLEAN,
    "version 2": VERSION_2
    + "[Two-Port Data Order] 12_21\n[Number of Frequencies] 2\n[Reference]\n50\n50\n"
    + "[Begin Information]\n[Maker] x\n[End Information]\n[Network Data]\n"
    + lines(S.transpose(0, 2, 1))
    + "[Noise Data]\n1 2 3 4 5\n[End]\nsignature",
}


@pytest.mark.parametrize("kind", SAME)
def test_ordinary_files_read_as_the_clean_one(read, kind):
    sweep = read(SAME[kind])
    assert_array_equal(sweep.frequency, [1e9, 2e9])
    assert_allclose(sweep.s, S, atol=1e-14)
    assert_array_equal(sweep.z0, np.full((2, 2), 50.0), strict=True)


@pytest.mark.parametrize("parameter", "zygh")
def test_other_parameters_become_s(read, parameter):
    convert = getattr(network, f"s2{parameter}")
    relative = f"# GHz {parameter} RI R 75\n" + lines(convert(S, 1))
    absolute = VERSION_2.replace(" S ", f" {parameter} ") + "[Reference] 75 20\n"
    assert_allclose(read(relative).s, S, atol=1e-12)
    assert_allclose(read(absolute + lines(convert(S, np.array([[75, 20]] * 2)))).s, S, atol=1e-12)


def test_a_series_resistor_has_h_but_no_z(read):
    sweep = read("# Hz H RI R 50\n0 2 0 -1 0 1 0 0 0\n")
    assert_allclose(sweep.s[0], [[0.5, 0.5], [0.5, 0.5]])


def test_half_a_matrix_is_mirrored(read):
    sweep = read(
        VERSION_2 + "[Two-Port Data Order] 21_12\n[Matrix Format] Upper\n1 .1 0 .2 0 .3 0\n"
    )
    assert_allclose(sweep.s[0], [[0.1, 0.2], [0.2, 0.3]])


def test_three_ports_go_by_rows(read):
    sweep = read(OPTIONS + "1 11 0 12 0 13 0\n21 0 22 0 23 0\n31 0 32 0 33 0\n", "net.S3P")
    assert_array_equal(sweep.s[0, 1], [21, 22, 23])


def test_dc_uneven_steps_and_another_reference(read):
    text = "# MHz S RI R 75\n0 0 0\n1 0.2 0\n10 1 0\n"
    sweep, renormalised = read(text, "load.s1p"), read(text, "load.s1p", reference=50)
    assert_array_equal([sweep.frequency, sweep.z0[:, 0]], [[0, 1e6, 1e7], [75] * 3])
    assert_allclose(renormalised.s[:, 0, 0], [0.2, 62.5 / 162.5, 1], atol=1e-8)
    assert_array_equal(renormalised.z0, 50)


def test_a_name_that_hides_the_ports(read):
    with pytest.raises(ValueError, match="--ports"):
        read(CLEAN, "net.txt")
    assert_allclose(read(CLEAN, "net.txt", ports=2).s, S)


def test_conflicting_repeats_warn(read):
    with pytest.warns(FileWarning, match="listed twice"):
        assert_allclose(read(CLEAN + FIRST.replace("0.1", "0.7")).s, S)


DAMAGED = {
    "no option line": FIRST,
    "holds no data": OPTIONS,
    "truncated: at line 3": CLEAN[:-8],
    "at line 3, a frequency does not have the 9": OPTIONS + "1 0 0\n2 0 0\n3 0 0\n",
    "line 2 should hold only numbers": CLEAN.replace("0.2 ", "O.2 "),
    "1e\\+09 Hz are not finite": CLEAN.replace("0.2 ", "nan "),
    "unknown word 'thz'": CLEAN.replace("GHz", "THz"),
    "must be positive": CLEAN.replace("R 50", "R 0"),
    "line 2 has the frequency -1": OPTIONS + "-" + FIRST,
    "impedances are malformed": CLEAN + "! Port Impedance 50 0 50\n",
    "second sweep": CLEAN + CLEAN,
    "declares 3 frequencies but holds 1": VERSION_2 + "[Number of Frequencies] 3\n" + FIRST,
    "from 1 to 1000": VERSION_2.replace("] 2\n", "] 99999999\n") + FIRST,
}


@pytest.mark.parametrize("message", DAMAGED)
def test_damage_is_named(read, message):
    with pytest.raises(ValueError, match=f"net.s2p: .*{message}"):
        read(DAMAGED[message])


def test_a_pickle_is_not_loaded(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    with pytest.raises(ValueError, match="binary"):
        read(pickle.dumps(Marker()))
    assert not (tmp_path / "ran").exists()


def test_real_files_agree_with_scikit_rf(data_dir):
    paths = [*data_dir.glob("touchstone/format/*"), *data_dir.glob("touchstone/*Step*")]
    assert len(paths) >= 7
    for path in paths:
        sweep, peer = read_touchstone(path), Touchstone(path)
        assert_array_equal(sweep.frequency, peer.f)
        assert_allclose(sweep.s, peer.s, atol=1e-12)
        assert_array_equal(sweep.z0, peer.z0)
