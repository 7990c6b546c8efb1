"""Writes the page of a batch: a row for each recording."""

from pathlib import Path
from typing import Any

from .._version import __version__
from ..storage.container import atomic_write
from .browser import assembled


def write_batch_page(path: Path, title: str, rows: list[dict[str, Any]]) -> None:
    """``rows`` have the columns of batch.csv."""
    contents = {"title": title, "version": __version__, "rows": rows}
    page = assembled("batch.html", ("page.css", "batch.css"), ("plot.js", "batch.js"), contents)
    with atomic_write(path) as file:
        file.write(page.encode())
