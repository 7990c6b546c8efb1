"""The tables that a live run appends to as it goes. docs/formats.md describes them."""

import csv
import io
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .source import NOT_SAVED, Report

VERSION = 1


class CsvTable:
    """A CSV file, made with its first row. Rows go to the system at once, whole or not at all, from any thread."""

    def __init__(self, path: Path, columns: Sequence[str], report: Report) -> None:
        self.path = path
        self.header = _text_of([[*columns, "version"]])
        self.report = report
        self.lock = threading.Lock()
        self.file: io.FileIO | None = None
        self.size = 0
        self.amended: list[tuple[int, int]] = []  # the offset that each had, and the bytes by which it grew

    def add(self, rows: Iterable[Sequence[Any]]) -> int | None:
        """Returns what ``amend`` needs to find the first of them, or None if they could not be written."""
        text = _text_of([*row, VERSION] for row in rows)
        with self.lock:
            try:
                self.file = self.file or io.FileIO(self.path, "r+" if self.size else "w+")
                self._write(self.size, text if self.size else self.header + text)
            except OSError as error:
                self._fail(error, b"", self.size)
                return None
            return self.size - len(text) - sum(growth for _, growth in self.amended)

    def amend(self, offset: int, row: Sequence[Any]) -> None:
        """Replace a recent row. That is seldom needed."""
        with self.lock:
            if self.file is None:
                return
            start = offset + sum(growth for earlier, growth in self.amended if earlier < offset)
            self.file.seek(start)
            old = self.file.read()
            new = _text_of([[*row, VERSION]]) + old.partition(b"\n")[2]
            try:
                self._write(start, new)
                self.file.truncate()
                self.amended.append((offset, len(new) - len(old)))
            except OSError as error:
                self._fail(error, old, start)

    def close(self) -> None:
        """A later row opens it again."""
        with self.lock:
            if self.file:
                self.file.close()
            self.file = None

    def _write(self, start: int, text: bytes) -> None:
        assert self.file
        self.file.seek(start)
        done = 0
        while done < len(text):  # on a full disk the first write is short, and the second fails
            done += self.file.write(text[done:])
        self.size = start + len(text)

    def _fail(self, error: OSError, old: bytes, start: int) -> None:
        """Put back the ``old`` end of the file."""
        self.report(NOT_SAVED, f"Warning: {self.path.name} could not be written: {error.strerror}.")
        if self.file:
            with suppress(OSError):
                self._write(start, old)
                self.file.truncate()


def _text_of(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
