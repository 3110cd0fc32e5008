import functools
import json

import jax
import numpy as np
import pytest

from jaxinv import InversionWarning
from jaxinv.core import batching, lattice
from tests.oracles import goupillaud

R = np.random.default_rng(0).uniform(-0.3, 0.3, (11, 12))
RESPONSES = np.array([goupillaud.response(r) for r in R])


def scaled(x, factor=2.0):
    return {"scaled": factor * x, "positive": x.sum() > 0}


def test_chunks_give_what_vmap_gives(capsys):
    spoiled = RESPONSES.copy()
    spoiled[9, 5] = np.nan
    with pytest.warns(InversionWarning, match=r"NON_FINITE in 1 of 11 elements, first at \[9\]"):
        result = batching.map(lattice.strip, spoiled, chunk=4, progress=True)
    assert result.ok.sum() == 10
    np.testing.assert_allclose(result.value, R * result.valid, atol=1e-13)
    assert "11/11" in capsys.readouterr().err


def test_several_arguments_of_any_kind(tmp_path):
    def draw(key, pair, scale):
        return pair["mean"] + scale * jax.random.normal(key)

    keys, means = jax.random.split(jax.random.key(0), 3), {"mean": np.arange(3.0)}
    mapped = batching.map(draw, keys, means, [1.0, 2.0, 3.0], chunk=2, folder=tmp_path)
    np.testing.assert_allclose(mapped, jax.vmap(draw)(keys, means, np.array([1.0, 2.0, 3.0])))


def test_a_folder_resumes_and_redoes_damaged_chunks(tmp_path):
    batching.map(scaled, R, chunk=3, folder=tmp_path)
    (tmp_path / "00000001.npz").unlink()
    (tmp_path / "00000002.npz").write_bytes(b"PK cut short")
    kept = (tmp_path / "00000003.npz").stat().st_ino
    np.testing.assert_array_equal(
        batching.map(scaled, R, chunk=3, folder=tmp_path)["scaled"], 2 * R
    )
    assert (tmp_path / "00000003.npz").stat().st_ino == kept


@pytest.mark.parametrize(
    "earlier",
    [
        lambda x: {"scaled": 2 * x},  # before it gained a leaf
        functools.partial(scaled, factor=2.01),  # before a correction
        lambda x: scaled(x[:2]),
    ],
)
def test_other_results_of_another_release_are_kept_and_not_mixed_in(tmp_path, caplog, earlier):
    batching.map(earlier, R, chunk=3, folder=tmp_path)
    record = json.loads((tmp_path / "batch.json").read_text())
    del record["library_sha256"]
    (tmp_path / "batch.json").write_text(json.dumps(record))
    (tmp_path / "00000000.npz").write_bytes(b"PK cut short")
    (tmp_path / "00000003.npz").unlink()
    stored = {path: path.read_bytes() for path in tmp_path.iterdir()}

    inodes = set()
    for _ in range(2):
        mapped = batching.map(scaled, R, chunk=3, folder=tmp_path)
        np.testing.assert_array_equal(mapped["scaled"], 2 * R)
        inodes.add((tmp_path / "recomputed" / "00000003.npz").stat().st_ino)
    assert len(inodes) == 1
    assert caplog.text.count("another release") == 1
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == stored
    with pytest.raises(ValueError, match="another function"):
        batching.map(functools.partial(scaled, factor=3.0), R, chunk=3, folder=tmp_path)


def test_a_folder_in_format_version_1_opens(tmp_path):
    digest = "f8abbe632510307302f18dedfdaaa01acf68cf5b29c086ba4a468297a0db13fd"
    record = {"format": "jaxinv batch", "version": 1, "chunk": 1, "inputs_sha256": digest}
    (tmp_path / "batch.json").write_text(json.dumps(record))
    for index, value in enumerate([2.0, 99.0]):
        leaves = {"output['scaled']": [value], "output['positive']": [True]}
        np.savez(tmp_path / f"0000000{index}.npz", **leaves)
    assert batching.map(scaled, [1.0, 2.0], chunk=1, folder=tmp_path)["scaled"].tolist() == [2, 99]


@pytest.mark.parametrize(
    ("function", "batch", "chunk", "cause"),
    [
        (scaled, R + 1e-9, 3, "other inputs"),
        (scaled, R, 4, "chunk = 3"),
        (functools.partial(scaled, factor=2.01), R, 3, "another function"),
        (lambda x: scaled(x[:2]), R, 3, "another function"),
    ],
)
def test_the_folder_of_another_run_is_refused(tmp_path, function, batch, chunk, cause):
    batching.map(scaled, R, chunk=3, folder=tmp_path)
    with pytest.raises(ValueError, match=cause):
        batching.map(function, batch, chunk=chunk, folder=tmp_path)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="share a leading axis"):
        batching.map(scaled, R, R[:3])
    with pytest.raises(ValueError, match="chunk must be"):
        batching.map(scaled, R, chunk=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: batching.map(scaled, x))(R)
