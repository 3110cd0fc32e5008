"""The `jaxinv` command. Needs the `cli` extra."""

import sys

__all__ = ["main"]

_EXTRA = {"click", "lasio", "matplotlib", "openpyxl", "segyio", "skrf", "tqdm"}


def main() -> None:
    """Run the command line."""
    try:
        from jaxinv.cli._app import run

        run()
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA:
            raise
        sys.exit(f"Error: {error.name} is missing. Install the extra: pip install 'jaxinv[cli]'")
