import os
from pathlib import Path

import hypothesis
import jax
import pytest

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
