"""The wheel, built with and without a compiler, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests import public_api
from tests.test_project import EXTRAS

ROOT = Path(__file__).parents[1]


def install(folder, **variables):
    """Builds a wheel from a copy of the sources, and unpacks it."""
    source = folder / "source"
    ignored = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "jaxinv", source / "jaxinv", ignore=ignored)
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run(
        [sys.executable, "-c", build], cwd=source, env=os.environ | variables, check=True
    )
    (wheel,) = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def backend_in(site, kernel="auto"):
    names = [module.__name__ for module in public_api.modules()]
    light = [name for name in names if name.split(".")[-1] not in ("cli", "io", "plot")]
    script = f"""
import sys, jax, {", ".join(light)}
assert jaxinv.__file__.startswith({str(site)!r}), jaxinv.__file__
assert not {EXTRAS} & set(sys.modules)
assert not jax.config.jax_enable_x64
assert jaxinv.core.lattice.forward([0.5, 0.5]).tolist() == [0.5, 0.375]
print(jaxinv.core.lattice.backend())
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0", "JAXINV_KERNEL": kernel}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    return subprocess.check_output(command, cwd=site, env=environment, text=True).strip()


def test_without_a_compiler_the_wheel_works_and_loads_no_extra(tmp_path):
    site = install(tmp_path, CC="no-such-compiler", CXX="no-such-compiler")
    assert (site / "jaxinv" / "py.typed").exists()
    assert backend_in(site) == "jax"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a compiler")
def test_with_a_compiler_the_wheel_holds_the_kernels(tmp_path):
    site = install(tmp_path)
    assert backend_in(site) in ("avx512", "avx2", "baseline")
    assert [backend_in(site, kernel) for kernel in ("baseline", "off")] == ["baseline", "jax"]
