import pytest
from click.testing import CliRunner

from jaxinv.cli._app import app


@pytest.fixture
def jaxinv():
    """Runs the command line in this process: `jaxinv("demo", "-o", path)`."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
