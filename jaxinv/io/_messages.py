"""How the readers speak of a file's faults."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class FileWarning(UserWarning):
    """A file was read, but something in it is missing or had to be mended."""


def option(name: str) -> str:
    """A reader's option, spelled for both Python and the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def quoted(text: object) -> str:
    """A piece of a file, short and free of control characters."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listing(items: Iterable[object], most: int = 30) -> str:
    words = [printable(str(item))[:40] for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def printable(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would obey."""
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


@contextmanager
def reading(path: Path) -> Iterator[list[str]]:
    """Put the file's name before any ValueError, and warn of each note added to the list."""
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        # Above this frame are contextlib, the reader and its caller.
        warnings.warn(f"{path}: {note}", FileWarning, stacklevel=4)
