import struct
import tracemalloc

import numpy as np
import pytest
import segyio
from numpy.testing import assert_array_equal

from jaxinv.io import FileWarning, _segy, read_segy
from jaxinv.io._segy import SegyReader

VALUES = np.arange(30.0).reshape(3, 10) - 7
TYPES = {
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}


def segy(values=VALUES, *, code=5, order=">", binary=(), trace=(), each=(), text=b"", dtype=None):
    """A file's bytes. Fields go by their position in the standard; `each` is by trace."""

    def pack(size, fields):
        block = bytearray(size)
        for position, value in fields.items():
            kind, value = value if isinstance(value, tuple) else ("h" if value < 0 else "H", value)
            struct.pack_into(order + kind, block, position - 1, value)
        return bytes(block)

    samples = len(values[0])
    parts = [pack(3600, {3217: 2000, 3221: samples, 3225: code, **dict(binary)}), text]
    for index, row in enumerate(values):
        fields = {115: len(row), 117: 2000, **dict(trace), **dict(each).get(index, {})}
        if code == 7:
            endian = "big" if order == ">" else "little"
            data = b"".join(int(value).to_bytes(3, endian, signed=True) for value in row)
        else:
            data = np.asarray(row).astype(order + (dtype or TYPES[code])).tobytes()
        parts += [pack(240, fields), data]
    return b"".join(parts)


def to_ibm(values, spare=0):
    """IBM words whose fraction starts with `spare` zero digits."""
    exponent = np.floor(np.log2(abs(values)) / 4) + 1 + spare
    fraction = (abs(values) / 16**exponent * 2**24).astype(np.int64)
    return (values < 0) * 2**31 + (exponent.astype(np.int64) + 64) * 2**24 + fraction


def wiggles():
    noise = np.random.default_rng(0).normal(size=(4, 500))
    return 300 * np.array([np.convolve(row, np.hanning(9), "same") for row in noise])


@pytest.fixture
def read(saved):
    return lambda content, **options: read_segy(saved("line.sgy", content), **options)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", [*TYPES, 7])
def test_every_format_in_either_byte_order(read, code, order):
    values = abs(VALUES) if code >= 10 else VALUES
    section = read(segy(values, code=code, order=order))
    assert_array_equal(section.traces, values)
    assert (section.dt, section.t0, section.traces.dtype) == (0.002, 0, np.float64)


@pytest.mark.parametrize("order", "<>")
def test_ibm_floats_need_no_normalising(read, order):
    words = [0xC276A000, 0x41100000, 0x42010000, 0x46000001, 0xC4000280, 0x45000000, 0x7F100000]
    section = read(segy([words], code=1, order=order, dtype="u4"))
    assert_array_equal(section.traces[0], [-118.625, 1, 1, 1, -2.5, 0, 16.0**62])


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_ibm_field_data_are_not_taken_for_ieee(read, share):
    spare = np.random.default_rng(1).random((4, 500)) < share
    section = read(segy(to_ibm(wiggles(), spare), code=1, dtype="u4"))
    np.testing.assert_allclose(section.traces, wiggles(), rtol=1e-4)


@pytest.mark.parametrize("truth", ["float32", "ibm32"])
def test_mislabelled_floats_are_refused(read, truth):
    if truth == "float32":
        content = segy(wiggles(), code=1, dtype="f4")
    else:
        content = segy(to_ibm(wiggles()), code=5, dtype="u4")
    with pytest.raises(ValueError, match=f"look like {truth}.*--sample-format"):
        read(content)
    np.testing.assert_allclose(read(content, sample_format=truth).traces, wiggles(), rtol=1e-5)


REVISION_2 = {3501: ("B", 2)}
SAME = {
    "no samples in file header": segy(binary={3221: 0}),
    "wrong samples in file header": segy(binary={3221: 13}),
    "wrong samples that fill the file": segy(binary={3221: 150}),
    "wrong samples in trace headers": segy(trace={115: 462}),
    "blank trace headers": segy(trace={115: 0, 117: 0}),
    "no interval in file header": segy(binary={3217: 0}),
    "extended text": segy(binary={3505: 2}, text=b"@" * 6400),
    "open-ended text": segy(binary={3505: -1}, text="((SEG: EndText))".ljust(3200).encode("cp037")),
    "revision 2.1": segy(binary={3501: 0x0201, 3509: 1}),
    "rubbish count of text": segy(binary={3505: 16448}),
    "revision 2": segy(
        binary={**REVISION_2, 3217: 0, 3221: 0, 3269: ("I", 10), 3273: ("d", 2e3), 3529: ("i", 1)},
        trace={115: 0, 117: 0},
    )
    + b" " * 3200,
}


@pytest.mark.parametrize("kind", SAME)
def test_ordinary_files_read_as_the_clean_one(read, kind):
    section = read(SAME[kind])
    assert_array_equal(section.traces, VALUES)
    assert section.dt == 0.002


def test_a_stride_of_two_traces_does_not_pass_for_one(read):
    values = np.arange(40.0).reshape(4, 10)
    assert_array_equal(read(segy(values, binary={3221: 80})).traces, values)


SETTLED = {
    "no header gives the sample interval": (segy(binary={3217: 0}, trace={117: 0}), {"dt": 0.002}),
    "disagree on the sample interval": (segy(binary={3217: 4000}), {"dt": 0.002}),
    "0.001 s in trace 3": (segy(each={2: {117: 1000}}), {"dt": 0.002}),
    "differ in recording delay": (segy(each={1: {109: 8}}), {"t0": 0.0}),
    "not a power of ten": (segy(binary={3501: 256}, trace={109: 8, 215: 7}), {"t0": 0.0}),
    "number of samples": (segy(binary={3221: 0}, trace={115: 0}), {"samples": 10}),
    "format code 0": (segy(binary={3225: 0}), {"sample_format": "float32"}),
}


@pytest.mark.parametrize("message", SETTLED)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, message):
    content, options = SETTLED[message]
    with pytest.raises(ValueError, match=f"line.sgy: .*{message}.*{next(iter(options))}="):
        read(content)
    assert_array_equal(read(content, **options).traces, VALUES)


@pytest.mark.parametrize(
    ("fields", "t0"),
    [({109: -100}, -0.1), ({109: 25, 215: -10}, 0.0025), ({109: 3, 215: 100}, 0.3)],
)
def test_recording_delay(read, fields, t0):
    assert read(segy(trace=fields)).t0 == pytest.approx(t0)


def test_dead_traces_do_not_set_the_time_axis(read):
    values = VALUES * [[1], [1], [0]]
    section = read(segy(values, trace={109: 40}, each={0: {29: 2, 109: 0, 117: 1}}))
    assert (section.t0, section.dead.tolist()) == (0.04, [True, False, True])


@pytest.mark.parametrize(
    "content",
    [segy()[:-3], segy()[:-200], segy(binary={**REVISION_2, 3513: ("Q", 3)})[:-280]],
    ids="abc",
)
def test_a_truncated_file(read, content):
    with pytest.raises(ValueError, match=r"truncated after 2 whole traces.*--allow-truncated"):
        read(content)
    with pytest.warns(FileWarning, match="truncated"):
        assert_array_equal(read(content, allow_truncated=True).traces, VALUES[:2])


@pytest.mark.parametrize(
    ("message", "content"),
    [
        ("too short", segy()[:3600]),
        ("no whole trace", segy()[:3850]),
        ("differ in length", segy([VALUES[0], VALUES[1, :6], np.ones(14)])),
        ("format code", b"not seismic " * 400),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(read, message, content):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_fault_that_opening_misses_is_found_on_reading(saved):
    with SegyReader(saved("long.sgy", segy(np.ones((1000, 2)), each={500: {109: 4}}))) as file:
        assert file.read(0, 500).headers.shape == (500, 240)
        with pytest.raises(ValueError, match="trace 501"):
            file.read(500, 2000)


def test_milliseconds_are_not_taken_for_seconds(read):
    with pytest.raises(ValueError, match="in seconds"):
        read(segy(), dt=4)


def test_a_huge_file_is_refused_before_allocating_but_can_be_read_in_parts(saved):
    path = saved("huge.sgy", segy(np.ones((1, 1000))))
    with path.open("r+b") as file:
        file.truncate(3600 + 4240 * (_segy.MAX_VALUES // 1000 + 1))  # sparse
    tracemalloc.start()
    with pytest.raises(ValueError, match="exceed the limit"):
        read_segy(path)
    part = read_segy(path, traces=slice(0, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert part.dead.tolist() == [False, True]


def test_real_files_agree_with_segyio(data_dir):
    paths = sorted((data_dir / "segy").glob("*.sgy"))
    assert len(paths) >= 6
    for path in paths:
        section = read_segy(path)
        endian = "little" if "lsb" in path.name else "big"
        with segyio.open(path, ignore_geometry=True, endian=endian) as peer:
            assert_array_equal(section.traces, peer.trace.raw[:])
            times = section.t0 + section.dt * np.arange(section.traces.shape[1])
            np.testing.assert_allclose(1e3 * times, peer.samples)
