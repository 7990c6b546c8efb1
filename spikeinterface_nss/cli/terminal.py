"""What the command prints. Users' names are never read as markup."""

import io
import sys
import warnings
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

MAX_LISTED = 8  # files or segments; of more, the first ones and the last are named
#: These say what was wrong with the input or the machine, and are shown without a traceback.
EXPECTED_ERRORS = ValueError, OSError, ImportError, OverflowError, MemoryError
console = Console(markup=False, highlight=False, emoji=False)
_errors = Console(markup=False, highlight=False, emoji=False, stderr=True)


def set_up_streams() -> None:
    for stream in sys.stdout, sys.stderr:  # a Windows pipe or file has a code page that lacks most characters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")


def sentence_of(error: Exception) -> str:
    return " ".join((str(error) or "There is not enough memory.").split())


def plain(value: object) -> str:
    return "".join(character if character.isprintable() else "?" for character in str(value))


def say(message: str) -> None:
    console.print(plain(message), soft_wrap=True)


def say_fields(fields: Iterable[tuple[str, str]]) -> None:
    """A line for each that has any text."""
    for label, text in fields:
        if text:
            say(f"{label + ':':<12} {text}")


def listed(items: list[str]) -> str:
    if len(items) > MAX_LISTED:
        items = [*items[: MAX_LISTED - 2], f"{len(items) - MAX_LISTED + 1} more", items[-1]]
    return ", ".join(items)


def note(message: str) -> None:
    _errors.print(plain(" ".join(message.splitlines())), soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    result = Table(box=None, pad_edge=False)
    for name in header:
        result.add_column(name, justify="right")
    for row in rows:
        result.add_row(
            *(Text(f"{cell:.2f}".replace("nan", "-") if isinstance(cell, float) else plain(cell)) for cell in row)
        )
    return result
