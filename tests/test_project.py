"""The rules that hold across the whole tree."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import contract, public_api

ROOT = Path(__file__).parents[1]
PHYSICS = {"acoustic", "elastic", "electric", "lateral", "lowfreq"}
MAY_IMPORT = {name: {name, "core"} for name in ["core", "fitting", "io", "plot"]}
MAY_IMPORT |= {name: {name, "core", "fitting"} for name in PHYSICS}
MAY_IMPORT["lateral"].add("acoustic")  # whose answer it returns on a layered medium
MAY_IMPORT["plot"] |= PHYSICS
MAY_IMPORT["cli"] = set(MAY_IMPORT) | {"cli"}
RUNTIME = {"jax", "jaxinv", "jaxtyping", "libdlf", "numpy", "optax"}
EXTRAS = {"click", "lasio", "matplotlib", "openpyxl", "segyio", "skrf", "tqdm"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", sorted(MAY_IMPORT))
def test_imports_point_one_way(package):
    paths = list((ROOT / "jaxinv" / package).rglob("*.py"))
    assert paths
    for path in paths:
        for name in imports(path):
            library, inner, *_ = [*name.split("."), ""]
            assert library in RUNTIME | EXTRAS | sys.stdlib_module_names, f"{path}: {name}"
            if library == "jaxinv" and inner in MAY_IMPORT:
                assert inner in MAY_IMPORT[package], f"{path}: {name}"


def test_lapack_is_reached_through_one_module():
    direct = re.compile(r"\b(?:jnp|scipy|lax)\.linalg(?!\.norm|\.det)")
    paths = (ROOT / "jaxinv").rglob("*.py")
    assert [p.name for p in paths if direct.search(p.read_text(encoding="utf-8"))] == ["_linalg.py"]


def test_physics_is_compiled_by_the_jit_that_works_on_a_mesh():
    plain = re.compile(r"@jax\.jit|jax\.jit\(|partial\(\s*jax\.jit|from jax import .*\bjit\b")
    paths = [p for name in PHYSICS | {"fitting"} for p in (ROOT / "jaxinv" / name).rglob("*.py")]
    assert [p for p in paths if plain.search(p.read_text(encoding="utf-8"))] == []


def test_public_names_and_signatures_are_pinned():
    pinned = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8").splitlines()
    assert list(public_api.lines()) == pinned


def test_every_public_module_is_in_the_reference():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    exporting = {name.rpartition(".")[0] for name in public_api.objects()} - {"jaxinv.cli"}
    assert set(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) | {"jaxinv.core.result"} == exporting


def test_every_forward_invert_and_fit_has_a_row_in_the_table():
    verbs = re.compile(r"jaxinv\.(.*\.(?:forward|invert|fit|find|strip|solve)(?:_\w+)?)")
    wanted = {match[1] for name in public_api.objects() if (match := verbs.fullmatch(name))}
    assert wanted - {re.match(r"[\w.]+", name)[0] for name in contract.names()} == set()


def test_every_experiment_has_a_config():
    experiments = {path.stem for path in (ROOT / "experiments").glob("[!_]*.py")}
    assert experiments == {path.stem for path in (ROOT / "configs").glob("*.toml")}


def test_a_second_run_of_a_command_compiles_nothing(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    stored = []
    for _ in range(2):
        subprocess.run([sys.executable, "-m", "jaxinv", "demo"], env=environment, check=True)
        stored.append({path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-cache")})
    assert stored[0]
    assert stored[1] == stored[0]  # each compilation writes an entry
