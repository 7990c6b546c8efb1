"""Reads small tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

#: The first of these that divides a table into columns is taken. A space stands for any run of blanks.
DELIMITERS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


class Table(NamedTuple):
    path: Path
    header: list[str]  # as `plain` spells it; empty if there is none
    rows: list[Row]  # each is as wide as the header, at least

    def column(self, *names: str) -> int | None:
        """The place of the first of these that the header has."""
        return next((self.header.index(name) for name in map(plain, names) if name in self.header), None)

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = number_of(cell)
        if value is None:
            raise ValueError(f"Line {row.line} of {self.path} has {cell!r} where a number should be.")
        return value

    def whole_number(self, row: Row, column: int) -> int:
        """A spreadsheet may have marked its thousands."""
        if re.fullmatch(r"[1-9]\d{0,2}([,. '’]\d{3})+", row.cells[column]):
            return int(re.sub(r"\D", "", row.cells[column]))
        value = self.number(row, column)
        if value % 1:
            raise ValueError(f"Line {row.line} of {self.path} has {value:g} where a whole number should be.")
        return int(value)


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.lower())


def number_of(cell: str) -> float | None:
    """With a decimal point or a decimal comma."""
    text = cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", text) else None


def read_named(path: Path, *needed: Sequence[str]) -> Table:
    """A table whose header has one of each of the ``needed`` names. Lines above the header are passed over."""

    def is_header(cells: list[str]) -> bool:
        return all(set(map(plain, names)) & set(map(plain, cells)) for names in needed)

    for rows in _readings(path):
        start = _first(rows, is_header)
        if start is not None:
            return _table(path, rows[start].cells, [row for row in rows[start:] if not is_header(row.cells)])
    raise ValueError(f"{path} has no header with the columns {' and '.join(names[0] for names in needed)}.")


def read_numeric(path: Path) -> Table:
    """A table that begins at its first row with a number. A row just above that, and as wide, is its header."""

    def has_number(cells: list[str]) -> bool:
        return any(number_of(cell) is not None for cell in cells)

    candidates = []
    for rows in _readings(path):
        width = len(rows[-1].cells) if rows and has_number(rows[-1].cells) else 0
        start = _first(rows, lambda cells: has_number(cells) and len(cells) >= width)  # noqa: B023
        if start is not None:
            header = rows[start - 1].cells if start and len(rows[start - 1].cells) >= width else []
            candidates.append((width, _table(path, header, rows[start:])))
    if not candidates:
        raise ValueError(f"{path} holds no numbers.")
    return next((table for width, table in candidates if width > 1), candidates[0][1])


def decoded(data: bytes) -> str:
    """In whatever encoding an editor saved it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def _readings(path: Path) -> list[list[Row]]:
    """The rows that are not empty, by each delimiter."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file.")
    text = decoded(path.read_bytes())
    readings = []
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, _trimmed(cells)) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"{path} is not a table of text: {error}.") from None
        readings.append([row for row in rows if row.cells])
    return readings


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first(rows: list[Row], is_wanted: Callable[[list[str]], bool]) -> int | None:
    return next((index for index, row in enumerate(rows) if is_wanted(row.cells)), None)


def _table(path: Path, header: list[str], rows: list[Row]) -> Table:
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    padded = [Row(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
    return Table(path, list(map(plain, header)), padded)
