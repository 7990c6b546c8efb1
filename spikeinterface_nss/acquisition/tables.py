"""The tables that a live run appends to as it goes. docs/formats.md describes them."""

import csv
import io
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .source import Report

VERSION = 1


class CsvTable:
    """A CSV file, made with its first row. Rows go to the system at once, from any thread."""

    def __init__(self, path: Path, columns: Sequence[str], report: Report) -> None:
        self.path = path
        self.header = [*columns, "version"]
        self.report = report
        self.lock = threading.Lock()
        self.file: io.FileIO | None = None

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        with self.lock:
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            writer.writerows([self.header] * (self.file is None) + [[*row, VERSION] for row in rows])
            try:
                self.file = self.file or io.FileIO(self.path, "a")
                self.file.write(text.getvalue().encode())
            except OSError as error:
                self.report("disk", f"{self.path.name} could not be written: {error.strerror}.")

    def close(self) -> None:
        if self.file:
            self.file.close()
