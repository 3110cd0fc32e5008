import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest
from click.testing import CliRunner

from jaxinv.cli._app import app
from jaxinv.core import lattice

# Most tests spend their time compiling, and XLA's older code generator is twice as quick at it.
# An unknown flag aborts XLA, so only a release that is known to have this one gets it.
if jax.__version__.startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)  # tracing makes millions of short-lived objects

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real measurements, which are not part of the project."""
    folder = os.environ.get("JAXINV_TEST_DATA")
    if not folder:
        pytest.skip("JAXINV_TEST_DATA is not set")
    assert Path(folder).is_dir(), f"JAXINV_TEST_DATA names no folder: {folder}"
    return Path(folder).resolve()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    # Thousands of live executables exhaust the memory maps that Linux allows a process.
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _optimise_heavy_tests(request):
    heavy = any(request.node.get_closest_marker(name) for name in ("optimised", "slow"))
    jax.config.update("jax_disable_most_optimizations", not heavy)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(params=["kernel", "jax"], scope="module")
def cpu_path(request):
    """Runs a module's tests on the lattice's CPU kernel, and again on its JAX definition."""
    if request.param == "kernel" and lattice.backend() == "jax":
        pytest.skip("the CPU kernel is not built")
    if request.param == "jax" and os.environ.get("JAXINV_KERNEL") == "baseline":
        pytest.skip("this run is for the baseline kernel")
    with lattice.use_kernel(request.param == "kernel"):
        yield


@pytest.fixture
def jaxinv():
    """Runs the command line in this process: `jaxinv("demo", "-o", path)`."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
